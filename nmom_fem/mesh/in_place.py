"""A mesh from cells that are already well placed and well ordered.

`dolfinx.mesh.create_mesh` builds the dual graph to partition and reorder the cells, which takes
longer than the whole iteration on a large lattice. This only settles who owns each vertex.
"""

from collections.abc import Callable

import basix.ufl
import dolfinx.cpp
import numpy as np
import ufl
from dolfinx import fem, graph
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh, create_geometry, to_type
from mpi4py import MPI
from numpy.typing import NDArray

from nmom_fem.mesh.routing import Route
from nmom_fem.parallel import Array, Indices

type Names = NDArray[np.int64]


def mesh_in_place(
    comm: MPI.Comm, cell: str, cells: Indices, points: Array, shared_names: Names
) -> Mesh:
    """`cells` refer to rows of `points`. A row that another rank may have too has a name ≥ 0."""
    vertex_map, places = _vertex_map(comm, shared_names)
    cells = places[cells]
    cell_map = IndexMap(comm, len(cells))
    connectivity = graph.adjacencylist(cells)._cpp_object
    topology = dolfinx.cpp.mesh.Topology(
        to_type(cell), vertex_map, cell_map, connectivity, np.arange(*cell_map.local_range)
    )
    x = np.empty_like(points)
    x[places] = points
    numbers = np.concatenate([np.arange(*vertex_map.local_range), vertex_map.ghosts])
    element = basix.ufl.element("Lagrange", cell, 1, shape=(points.shape[1],))
    coordinate_map = fem.coordinate_element(element.basix_element)
    geometry = create_geometry(vertex_map, cells, coordinate_map, x, numbers)
    return Mesh(
        dolfinx.cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object), ufl.Mesh(element)
    )


def _vertex_map(comm: MPI.Comm, names: Names) -> tuple[IndexMap, Indices]:
    """The lowest rank that has a vertex owns it. Returns each row's place: owned ones first."""
    shared = np.flatnonzero(names >= 0)
    least = _least_by_name(comm, names[shared])
    owners = least(np.full(len(shared), comm.rank))
    is_ghost = np.zeros(len(names), bool)
    is_ghost[shared] = owners != comm.rank
    places = np.empty(len(names), np.int32)
    places[np.argsort(is_ghost, kind="stable")] = np.arange(len(names))
    owned = len(names) - int(is_ghost.sum())
    numbers = places[shared].astype(np.int64) + sum(comm.allgather(owned)[: comm.rank])
    foreign = is_ghost[shared]
    ghosts = least(np.where(foreign, np.iinfo(np.int64).max, numbers))[foreign]
    return IndexMap(comm, owned, ghosts, owners[foreign].astype(np.int32), _TAG), places


_TAG = 1207  # any, for the handshake in which owners learn of their ghosts


def _least_by_name(comm: MPI.Comm, names: Names) -> Callable[[Names], Names]:
    """A collective function: for each name, the least value that any rank gives it."""
    route = Route(comm, names % comm.size)
    distinct, which = np.unique(route.send(names), return_inverse=True)

    def least(values: Names) -> Names:
        found = np.full(len(distinct), np.iinfo(np.int64).max)
        np.minimum.at(found, which, route.send(values))
        return route.reply(found[which])

    return least
