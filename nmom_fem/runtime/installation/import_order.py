"""Load MPI before DOLFINx or PETSc, in whatever order a script imports them."""

import sys

_NEED_MPI = ("dolfinx", "petsc4py", "slepc4py")


class _MpiFirst:
    """An import hook that starts MPI just before it is needed, which keeps `--help` quick."""

    def find_spec(self, name: str, *_: object) -> None:
        if name in _NEED_MPI:
            from nmom_fem.runtime.job.launcher import check_launcher

            check_launcher()


def load_mpi_first() -> None:
    sys.meta_path.insert(0, _MpiFirst())  # type: ignore[arg-type]
