"""End every rank when one fails, since the others would wait for it for ever."""

import sys
import time
from collections.abc import Callable
from types import TracebackType
from typing import NoReturn


def abort(report: Callable[[], object], status: int) -> NoReturn:
    """Report and kill the job. Higher ranks wait, so that a shared error is reported once."""
    from mpi4py import MPI

    if rank := MPI.COMM_WORLD.rank:
        time.sleep(1 + 0.5 * rank.bit_length())
    report()
    sys.stdout.flush()
    sys.stderr.flush()
    time.sleep(0.2)  # for the launcher to pass the message on
    MPI.COMM_WORLD.Abort(status)


def end_all_ranks_on_uncaught_errors() -> None:
    """Abort the job on an uncaught exception, unless the script has its own exception hook."""
    from mpi4py import MPI

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        stop = getattr(error, "signal", 2 if kind is KeyboardInterrupt else None)
        abort(lambda: sys.__excepthook__(kind, error, trace), 128 + stop if stop else 1)

    if MPI.COMM_WORLD.size > 1 and sys.excepthook is sys.__excepthook__:
        sys.excepthook = hook
