"""How cells are shared out among the ranks.

Meshes have no ghost cells, except in 1D: there DOLFINx needs them to tell the point between
two ranks from a boundary, in `exterior_facet_indices` and in `ds`.
"""

from collections.abc import Callable

import numpy as np
from dolfinx import graph
from dolfinx.mesh import GhostMode, create_cell_partitioner
from mpi4py import MPI


def ghost_mode(cell: str) -> GhostMode:
    return GhostMode.shared_facet if cell == "interval" else GhostMode.none


def stay_in_place(comm: MPI.Comm, cell: str) -> Callable | None:
    """A partitioner that leaves each cell on the rank that supplied it."""
    if comm.size == 1:
        return None
    if cell == "interval":
        return create_cell_partitioner(_with_neighbours, GhostMode.shared_facet, 2)

    def here(_comm: MPI.Comm, _parts: int, types: list, cells: list[np.ndarray]) -> object:
        count = len(cells[0]) // _VERTICES[cell]
        return graph.adjacencylist(np.full((count, 1), comm.rank, np.int32))._cpp_object

    return here


_VERTICES = {"triangle": 3, "quadrilateral": 4, "tetrahedron": 4, "hexahedron": 8}


def _with_neighbours(comm: MPI.Comm, _parts: int, dual_graph: object, _ghosting: bool) -> object:
    """Send each cell to its own rank first, then to those of its neighbours."""
    links = graph.AdjacencyList(dual_graph)
    ends = np.cumsum(comm.allgather(links.num_nodes))
    owners = np.searchsorted(ends, links.array, side="right")
    linked = np.repeat(np.arange(links.num_nodes), np.diff(links.offsets))
    foreign = np.unique(np.column_stack([linked, owners])[owners != comm.rank], axis=0)
    cells = np.concatenate([np.arange(links.num_nodes), foreign[:, 0]])
    ranks = np.concatenate([np.full(links.num_nodes, comm.rank), foreign[:, 1]])
    offsets = np.cumsum([0, *np.bincount(cells, minlength=links.num_nodes)], dtype=np.int32)
    destinations = ranks[np.argsort(cells, kind="stable")].astype(np.int32)
    return graph.adjacencylist(destinations, offsets)._cpp_object
