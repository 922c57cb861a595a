"""Sending rows of arrays to other ranks, and getting their answers back."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from nmom_fem.runtime.parallel import Integers


class Route:
    """An all-to-all exchange in which row i goes to rank `destinations[i]`. Collective."""

    def __init__(self, comm: MPI.Comm, destinations: NDArray[np.integer]) -> None:
        self._comm = comm
        self._order = np.argsort(destinations, kind="stable")
        self._sent = np.bincount(destinations, minlength=comm.size).astype(np.int64)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    def send(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Send each row to its destination, and return the rows that arrive here."""
        return self._exchange(rows[self._order], self._sent, self._received)

    def reply(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Answer each row that `send` delivered; returns the answers to this rank's rows."""
        arrived = self._exchange(rows, self._received, self._sent)
        answers = np.empty_like(arrived)
        answers[self._order] = arrived
        return answers

    def _exchange(self, rows: NDArray[Any], outgoing: Integers, incoming: Integers) -> NDArray[Any]:
        width = int(np.prod(rows.shape[1:]))
        arrived = np.empty((incoming.sum(), *rows.shape[1:]), rows.dtype)
        self._comm.Alltoallv(
            [np.ascontiguousarray(rows), outgoing * width], [arrived, incoming * width]
        )
        return arrived


@dataclass(frozen=True)
class Slab:
    """This rank's consecutive rows of an array that the ranks share. Its methods are collective."""

    comm: MPI.Comm
    rows: NDArray[Any]
    starts: Integers  # each rank's first row, then the number of rows

    @classmethod
    def of(cls, comm: MPI.Comm, rows: NDArray[Any]) -> Self:
        return cls(comm, rows, np.cumsum([0, *comm.allgather(len(rows))]))

    def request(self, wanted: Integers) -> tuple[Route, Integers]:
        """Ask the owners for rows; returns the route, and the local rows that others want."""
        route = Route(self.comm, np.searchsorted(self.starts, wanted.ravel(), side="right") - 1)
        return route, route.send(wanted.ravel()) - self.starts[self.comm.rank]

    def fetch(self, wanted: Integers) -> NDArray[Any]:
        """Fetch rows by their global numbers. The result's shape starts with that of `wanted`."""
        if self.comm.size == 1:
            return self.rows.take(wanted, axis=0)
        route, asked = self.request(wanted)
        return route.reply(self.rows[asked]).reshape(*wanted.shape, *self.rows.shape[1:])

    def whole(self) -> NDArray[Any]:
        return np.concatenate(self.comm.allgather(self.rows))
