"""Finding equal rows of integers, on one rank and across ranks."""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from nmom_fem.mesh.distribution.routing import Route
from nmom_fem.runtime.parallel import Integers, anywhere

_HASH_BASE = 0x9E3779B97F4A7C15  # any large odd number


def number_rows(rows: Integers) -> Integers:
    """Number the distinct rows 0, 1, 2... in their sorted order. No entry may be negative."""
    numbers = np.zeros(len(rows), np.int64)
    for column in rows.T:
        # Columns are packed into one integer, which sorts many times faster than rows do.
        if not _packs_in_int64(numbers, column):
            numbers = _rank_values(numbers)
        values = column if _packs_in_int64(numbers, column) else _rank_values(column)
        numbers = numbers * (values.max(initial=0) + 1) + values
    return _rank_values(numbers)


def find_repeats(comm: MPI.Comm, rows: Integers) -> NDArray[np.bool_]:
    """Which rows equal an earlier one, of this rank or of a lower one."""
    # Sorting hashes is several times quicker, and nearly every file has no repeats.
    powers = np.uint64(_HASH_BASE) ** np.arange(rows.shape[1], dtype=np.uint64)
    hashes = rows.astype(np.uint64) @ powers
    route = _route_equal_rows(comm, rows)
    hashes = np.sort(route.send(hashes))
    if not anywhere(comm, (hashes[1:] == hashes[:-1]).any()):
        return np.zeros(len(rows), bool)
    numbers = number_rows(route.send(rows))
    first = np.full(len(numbers), len(numbers))
    np.minimum.at(first, numbers, np.arange(len(numbers)))
    return route.reply(first[numbers] != np.arange(len(numbers)))


def look_up(
    comm: MPI.Comm, wanted: Integers, rows: Integers, values: Integers
) -> tuple[Integers, int]:
    """Match `wanted` with the `rows` of all ranks, each of which has a value.

    Returns the pairs (index in `wanted`, value), and how many rows no rank wanted.
    """
    asking, offering = _route_equal_rows(comm, wanted), _route_equal_rows(comm, rows)
    asked, offered, values = asking.send(wanted), offering.send(rows), offering.send(values)
    origins = asking.send(np.column_stack(np.broadcast_arrays(comm.rank, np.arange(len(wanted)))))
    numbers = number_rows(np.concatenate([asked, offered]))
    of_asked, of_offered = numbers[: len(asked)], numbers[len(asked) :]
    # Several ranks may want a row, and several rows may be equal: every match is a pair.
    order = np.argsort(of_offered, kind="stable")
    counts = np.bincount(of_offered, minlength=len(numbers))
    starts, matches = (np.cumsum(counts) - counts)[of_asked], counts[of_asked]
    offsets = np.repeat(starts - (np.cumsum(matches) - matches), matches)
    found = values[order[offsets + np.arange(len(offsets))]]
    rank, index = np.repeat(origins, matches, axis=0).T
    counts[of_asked] = 0
    pairs = Route(comm, rank).send(np.column_stack([index, found]))
    return pairs, comm.allreduce(int(counts.sum()))


def _route_equal_rows(comm: MPI.Comm, rows: Integers) -> Route:
    """The route on which equal rows arrive at the same rank."""
    return Route(comm, rows.sum(axis=1) % comm.size)


def _packs_in_int64(numbers: Integers, column: Integers) -> bool:
    return (int(numbers.max(initial=0)) + 1) * (int(column.max(initial=0)) + 1) < 2**63


def _rank_values(values: Integers) -> Integers:
    return np.unique(values, return_inverse=True)[1]
