"""The doctor's checks. Each returns what it found, or raises SetupError with the remedy."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from nmom_fem.errors import SetupError
from nmom_fem.runtime import machine
from nmom_fem.runtime.advice import HOW_TO_INSTALL_GMSH, first_line
from nmom_fem.runtime.forms.toolchain import require_compiler, require_headers
from nmom_fem.runtime.installation.origin import describe_build
from nmom_fem.runtime.installation.stack import require_stack
from nmom_fem.runtime.job.launcher import (
    OPEN_MPI_PERMISSIONS,
    check_launcher,
    current_launch,
    own_mpirun,
)

_LAUNCH_TIMEOUT = 60  # seconds, for a trial job of two ranks


def compiler() -> str:
    require_compiler()
    return str(shutil.which(machine.compiler_command()[0]))


def headers() -> str:
    require_headers()
    return str(machine.python_header())


def mpi() -> str:
    check_launcher()
    from mpi4py import MPI

    name, version = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, version))}, ranks: {MPI.COMM_WORLD.size}"


def launcher() -> str:
    if (started_by := current_launch().launcher) is not None:
        return f"started by {started_by}"
    mpirun = own_mpirun()
    remedy = "Install the launcher of the MPI library named above, and put it first on PATH."
    if mpirun is None:
        raise SetupError(f"There is no mpirun beside this Python or on PATH. {remedy}")
    if not _starts_two_ranks(mpirun):
        raise SetupError(f"{mpirun} -n 2 does not start one job of two ranks. {remedy}")
    on_path = shutil.which("mpirun")
    if on_path is None or not Path(on_path).samefile(mpirun):
        return f"{mpirun} (not the mpirun on PATH: type it in full, or activate the environment)"
    return mpirun


def _starts_two_ranks(mpirun: str) -> bool:
    program = "from mpi4py import MPI; raise SystemExit(MPI.COMM_WORLD.size != 2)"
    command = [mpirun, "-n", "2", sys.executable, "-c", program]
    nowhere = subprocess.DEVNULL
    # A launcher that sees Slurm asks it for a step, and waits while a shell holds the cores.
    local = {name: value for name, value in os.environ.items() if not name.startswith("SLURM_")}
    environment = OPEN_MPI_PERMISSIONS | local
    with subprocess.Popen(
        command, env=environment, stdin=nowhere, stdout=nowhere, stderr=nowhere
    ) as job:
        try:
            return job.wait(_LAUNCH_TIMEOUT) == 0
        except subprocess.TimeoutExpired:
            job.terminate()  # Unlike a kill, this lets the launcher end its ranks.
            return False


def dolfinx() -> str:
    require_stack()
    from dolfinx import __file__, __version__
    from petsc4py import PETSc

    petsc = ".".join(map(str, PETSc.Sys.getVersion()))
    return f"{__version__}, real scalars, PETSc {petsc}, {describe_build(__file__)}"


def gmsh() -> str:
    try:
        from gmsh import __version__
    except ImportError as error:
        raise SetupError(f"Gmsh is not installed. {HOW_TO_INSTALL_GMSH}") from error
    except OSError as error:
        packages = " ".join(machine.missing_gmsh_packages())
        remedy = (
            f"On Debian and Ubuntu: apt-get install {packages}" if packages else "Reinstall it."
        )
        raise SetupError(f"Gmsh cannot be loaded ({first_line(error)}). {remedy}") from error
    return str(__version__)


def form_cache() -> str:
    import ufl
    from dolfinx.fem import assemble_scalar
    from dolfinx.mesh import create_unit_interval
    from mpi4py import MPI

    from nmom_fem.runtime.forms.form_cache import cache_folder
    from nmom_fem.runtime.forms.jit import compile_form

    folder = cache_folder()
    x = ufl.SpatialCoordinate(create_unit_interval(MPI.COMM_SELF, 2))
    if abs(assemble_scalar(compile_form(2 * x[0] * ufl.dx)) - 1) > 1e-12:
        raise SetupError(f"A compiled form gave a wrong integral. Delete {folder}.")
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return f"{folder} (read-only: new forms go to a temporary folder; XDG_CACHE_HOME moves it)"
    return str(folder)
