"""Share the cores: one thread a rank unless the user asks for more, and no busy waiting."""

import os
import sys

THREAD_COUNTS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
RESTFUL_WAITING = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "200",
}


def default_to_one_thread() -> None:
    """Keep BLAS from starting a full pool in every rank. Any count set by the user wins."""
    if any(os.environ.get(name) for name in THREAD_COUNTS):
        return
    os.environ.update(dict.fromkeys(THREAD_COUNTS, "1"))
    if "numpy" in sys.modules:
        # A BLAS that is already loaded has read the environment, and must be told directly.
        from threadpoolctl import threadpool_limits

        threadpool_limits(limits=1)


def rest_if_crowded() -> None:
    """With more ranks than cores, have MPICH sleep as it polls. Call it before MPI starts.

    MUMPS waits by polling, and each of its messages would cost a whole time slice.
    """
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 1
    cores = allowed if allowed > 1 else os.cpu_count() or 1  # a bound rank sees one core
    ranks = os.environ.get("MPI_LOCALNRANKS", "")
    if ranks.isdecimal() and int(ranks) > cores:
        for name, value in RESTFUL_WAITING.items():
            os.environ.setdefault(name, value)
