"""Load MPI, PETSc and DOLFINx in the order that works, and check that they are the right ones."""

import sys

from nmom_fem.errors import SetupError
from nmom_fem.runtime import signals
from nmom_fem.runtime.advice import HOW_TO_INSTALL, first_line
from nmom_fem.runtime.forms.ufl_leak import release_traversers
from nmom_fem.runtime.job.launcher import check_launcher

DOLFINX_SERIES = "0.11"


def require_stack() -> None:
    """Raise SetupError unless DOLFINx 0.11 with real scalars runs here, under its own launcher.

    Call it before any other import of mpi4py.MPI, petsc4py or dolfinx.
    """
    check_launcher()
    # As it loads, DOLFINx hands the command line to its logger, which takes only UTF-8.
    arguments = sys.argv
    sys.argv = [word.encode(errors="replace").decode() for word in arguments]
    try:
        import dolfinx

        # Imported this way, unlike by petsc4py.init(sys.argv), PETSc sees no command line.
        with signals.kept():
            from petsc4py import PETSc
    except ImportError as error:
        raise SetupError(
            f"DOLFINx {DOLFINX_SERIES} with petsc4py is needed, and cannot be imported "
            f"({first_line(error)}). {HOW_TO_INSTALL}"
        ) from error
    finally:
        sys.argv = arguments
    _check_version(dolfinx.__version__)
    _check_scalars(PETSc.ScalarType.__name__)
    release_traversers()


def require_slepc() -> None:
    """Raise SetupError unless slepc4py is there, as it is in every build that we name."""
    try:
        from slepc4py import SLEPc  # noqa: F401
    except ImportError as error:
        raise SetupError(
            f"Schrödinger dynamics need slepc4py, which cannot be imported ({first_line(error)}). "
            "Install the one that belongs to your PETSc."
        ) from error


def _check_version(version: str) -> None:
    if not f"{version}.".startswith(f"{DOLFINX_SERIES}."):
        raise SetupError(
            f"DOLFINx {DOLFINX_SERIES} is needed, but this is {version}. {HOW_TO_INSTALL}"
        )


def _check_scalars(scalar_type: str) -> None:
    if scalar_type != "float64":
        raise SetupError(
            f"DOLFINx must be built for real float64 scalars, but this build uses {scalar_type}. "
            "With pip, uninstall dolfinx-solver-complex and install dolfinx-solver-real. With "
            "conda, install 'petsc=*=real*'. In the official image, run: source dolfinx-real-mode"
        )
