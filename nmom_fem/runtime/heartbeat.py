"""Lets a long loop deep in the package show progress and answer signals, through its run."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from mpi4py import MPI

type Listener = Callable[[str], None]

_current = ContextVar[tuple[MPI.Comm, Listener] | None]("listener", default=None)


@contextmanager
def listening(comm: MPI.Comm, listener: Listener) -> Iterator[None]:
    """Pass the beats in the block to `listener`, unless an outer one has them already."""
    token = _current.set(_current.get() or (comm, listener))
    try:
        yield
    finally:
        _current.reset(token)


def beat(comm: MPI.Comm, doing: str) -> None:
    """Say what goes on. Collective; raises Stopped if any rank was signalled."""
    if (current := _current.get()) and current[0].Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
        current[1](doing)
