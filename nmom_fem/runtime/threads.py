"""One thread a rank, unless the user asks for more."""

import os
import sys

THREAD_COUNTS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def default_to_one_thread() -> None:
    """Keep BLAS from starting a full pool in every rank. Any count set by the user wins."""
    if any(os.environ.get(name) for name in THREAD_COUNTS):
        return
    os.environ.update(dict.fromkeys(THREAD_COUNTS, "1"))
    if "numpy" in sys.modules:
        # A BLAS that is already loaded has read the environment, and must be told directly.
        from threadpoolctl import threadpool_limits

        threadpool_limits(limits=1)
