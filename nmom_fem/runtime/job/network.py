"""Choose MPICH's network module, which can only be done before MPI starts."""

import os
import re


def spans_nodes() -> bool:
    """Whether MPICH's mpirun, or else srun, reports several nodes. The same on every rank."""
    if local_ranks := os.environ.get("MPI_LOCALNRANKS"):
        return local_ranks != os.environ.get("PMI_SIZE", local_ranks)
    return os.environ.get("SLURM_STEP_NUM_NODES", "1") != "1"


def avoid_ucx(library_version: str) -> None:
    """Select libfabric in place of UCX where MPICH 5 has both, unless the user chose.

    Over UCX it loses messages that are received from any source, and PETSc then waits for ever.
    """
    has_both = re.search(r"^MPICH Device:(?=.*ucx)(?=.*ofi)", library_version, re.M)
    if has_both and re.match(r"MPICH Version:\s*5\.", library_version):
        os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")
