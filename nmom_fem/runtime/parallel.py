"""Reductions, and ways to keep every rank on the same branch."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from nmom_fem.errors import NmomError

type Array = NDArray[np.float64]
type Indices = NDArray[np.int32]  # local to a rank
type Integers = NDArray[np.int64]  # global numbers, and tables
type Linear = Callable[[Array], Array]


def total(comm: MPI.Comm, local: np.ndarray) -> np.ndarray:
    """Sum an array over the ranks, in one reduction."""
    summed = np.array(local, dtype=np.complex128 if np.iscomplexobj(local) else np.float64)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, summed, op=MPI.SUM)
    return summed


def dots(comm: MPI.Comm, *pairs: tuple[Array, Array]) -> list[float]:
    """Euclidean products of distributed vectors, fused into one reduction."""
    local = [float(left.dot(right)) for left, right in pairs]
    return local if comm.size == 1 else total(comm, np.array(local)).tolist()


def dot(comm: MPI.Comm, left: Array, right: Array) -> float:
    return dots(comm, (left, right))[0]


def reduced[T](comm: MPI.Comm, local: T, operation: MPI.Op) -> T:
    """Reduce a Python value; on one rank without pickling it, which a small mesh would feel."""
    return local if comm.size == 1 else comm.allreduce(local, op=operation)


def largest(comm: MPI.Comm, local: Array) -> float:
    return reduced(comm, float(np.max(local, initial=-np.inf)), MPI.MAX)


def smallest(comm: MPI.Comm, local: Array) -> float:
    return reduced(comm, float(np.min(local, initial=np.inf)), MPI.MIN)


def anywhere(comm: MPI.Comm, condition: bool | np.bool_) -> bool:
    """Whether the condition holds on any rank."""
    return reduced(comm, bool(condition), MPI.LOR)


def best_row(comm: MPI.Comm, scores: Array, rows: Array) -> tuple[float, Array]:
    """The highest score on any rank, with its row of `rows`."""
    local: tuple[float, list[float]] = (-np.inf, [0.0] * rows.shape[1])
    if len(scores):
        best = int(np.argmax(scores))
        local = (float(scores[best]), rows[best].tolist())
    score, row = comm.allreduce(local, op=MPI.MAX)
    return score, np.array(row)


@contextmanager
def shared_failure(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank the first NmomError that any rank met in the block.

    The block must hold no collective call.
    """
    failure = None
    try:
        yield
    except NmomError as error:
        failure = error
    failures = [error for error in comm.allgather(failure) if error is not None]
    if failures:
        raise failure or failures[0]


def may_be_alone(comm: MPI.Comm, error: BaseException | None) -> bool:
    """Whether other ranks may not share this error, so that a collective clean-up would hang."""
    return comm.size > 1 and error is not None and not isinstance(error, NmomError)


def on_root[T](comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0 and share its (small) value, or its NmomError."""
    value = None
    with shared_failure(comm):
        if comm.rank == 0:
            value = action()
    return comm.bcast(value)
