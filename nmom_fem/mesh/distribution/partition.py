"""Partitioners, which assign cells to ranks.

Meshes have no ghost cells, except in 1D: there DOLFINx needs them to tell the point between
two ranks from a boundary, in `exterior_facet_indices` and in `ds`.

No graph partitioner is used. Which one DOLFINx calls depends on its build, and ParMETIS aborts
where a rank has no cells, or only cells that touch no other.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from dolfinx import graph
from dolfinx.mesh import GhostMode, create_cell_partitioner
from mpi4py import MPI

from nmom_fem.mesh.distribution.routing import Slab
from nmom_fem.runtime import internals
from nmom_fem.runtime.parallel import Indices

_VERTICES = {"triangle": 3, "quadrilateral": 4, "tetrahedron": 4, "hexahedron": 8}


def stay_in_place(comm: MPI.Comm, cell: str) -> Callable | None:
    """A partitioner that leaves each cell on the rank that supplied it."""
    return _make_partitioner(comm, cell, lambda count: np.full(count, comm.rank, np.int32))


def send_to(comm: MPI.Comm, cell: str, owners: Indices) -> Callable | None:
    """A partitioner that gives this rank's cell i to the rank `owners[i]`."""
    return _make_partitioner(comm, cell, lambda _: owners)


def _make_partitioner(
    comm: MPI.Comm, cell: str, list_owners: Callable[[int], Indices]
) -> Callable | None:
    if comm.size == 1:
        return None
    if cell == "interval":
        with_ghosts = partial(_add_neighbours, list_owners)
        return create_cell_partitioner(with_ghosts, GhostMode.shared_facet, None)

    def without_ghosts(_comm: MPI.Comm, _parts: int, _types: list, cells: list) -> object:
        owners = list_owners(len(cells[0]) // _VERTICES[cell])
        return internals.adjacency(owners.reshape(-1, 1))

    return without_ghosts


def _add_neighbours(
    list_owners: Callable[[int], Indices],
    comm: MPI.Comm,
    _parts: int,
    dual_graph: object,
    _ghosting: bool,
) -> object:
    """Send each cell to its owner first, then to those of its neighbours."""
    links = graph.AdjacencyList(dual_graph)
    owners = list_owners(links.num_nodes)
    neighbours = Slab.of(comm, owners).fetch(links.array)
    linked = np.repeat(np.arange(links.num_nodes), np.diff(links.offsets))
    foreign = np.unique(np.column_stack([linked, neighbours])[neighbours != owners[linked]], axis=0)
    cells = np.concatenate([np.arange(links.num_nodes), foreign[:, 0]])
    ranks = np.concatenate([owners, foreign[:, 1]])
    offsets = np.cumsum([0, *np.bincount(cells, minlength=links.num_nodes)], dtype=np.int32)
    destinations = ranks[np.argsort(cells, kind="stable")].astype(np.int32)
    return internals.adjacency(destinations, offsets)
