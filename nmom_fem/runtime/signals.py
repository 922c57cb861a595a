"""Hold SIGINT and SIGTERM back until every rank can stop at the same place."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# A launcher may forward a signal that its ranks already had from the terminal.
_DUPLICATE_SECONDS = 1.0
_received: list[tuple[int, float]] = []


def pending() -> int:
    """The number of the signal that this process was sent, or 0."""
    return _received[0][0] if _received else 0


@contextmanager
def deferred(raise_late: bool = True) -> Iterator[None]:
    """Record a signal instead of acting on it; a later second one ends the process. Nests.

    With `raise_late`, a signal that nothing in the block acted on is raised at its end.
    """
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGTERM) is _record:
        yield
        return
    before = {number: signal.signal(number, _record) for number in _SIGNALS}
    try:
        yield
        late = pending()
    finally:
        _received.clear()
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
    if late and raise_late:
        signal.raise_signal(late)


@contextmanager
def kept() -> Iterator[None]:
    """Keep Python's handlers through a block that replaces them, as starting PETSc does."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    numbers = (*_SIGNALS, signal.SIGPIPE, signal.SIGHUP)
    handlers = {number: signal.getsignal(number) for number in numbers}
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
    try:
        yield
    finally:
        for number, handler in handlers.items():
            if handler is not None:
                signal.signal(number, handler)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _record(number: int, _frame: FrameType | None) -> None:
    if _received and time.monotonic() - _received[0][1] > _DUPLICATE_SECONDS:
        os._exit(128 + number)
    _received.append((number, time.monotonic()))
