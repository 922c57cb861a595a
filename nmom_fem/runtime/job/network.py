"""Choose MPICH's way between nodes. It counts only before MPI starts."""

import os
import re


def spans_nodes() -> bool:
    """According to MPICH's mpirun, or else to srun. Every rank finds the same."""
    if local_ranks := os.environ.get("MPI_LOCALNRANKS"):
        return local_ranks != os.environ.get("PMI_SIZE", local_ranks)
    return os.environ.get("SLURM_STEP_NUM_NODES", "1") != "1"


def avoid_ucx(library_version: str) -> None:
    """Take libfabric where MPICH 5 has that too, unless the user chose.

    Over UCX it loses messages that are received from any source, and PETSc then waits for ever.
    """
    has_both = re.search(r"^MPICH Device:(?=.*ucx)(?=.*ofi)", library_version, re.M)
    if has_both and re.match(r"MPICH Version:\s*5\.", library_version):
        os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")
