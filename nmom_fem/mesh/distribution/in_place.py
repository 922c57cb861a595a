"""Build a mesh from cells that are already partitioned and ordered.

`dolfinx.mesh.create_mesh` builds the dual graph to partition and reorder the cells, which takes
longer than the whole iteration on a large lattice. This only settles who owns each vertex.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import basix
import dolfinx.cpp
import numpy as np
from dolfinx import fem
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh, create_geometry, to_type
from mpi4py import MPI

from nmom_fem.mesh.distribution.routing import Route
from nmom_fem.runtime import internals
from nmom_fem.runtime.parallel import Array, Indices, Integers


@dataclass(frozen=True)
class Origin:
    """The numbers that a file gave to the rows of `points` and of `cells`."""

    nodes: Integers
    cells: Integers


def mesh_in_place(
    comm: MPI.Comm,
    element: Any,
    cells: Indices,
    points: Array,
    shared_ids: Integers,
    origin: Origin | None = None,
) -> Mesh:
    """Build a mesh of this rank's `cells`, which refer to rows of `points`. Collective.

    A row that another rank may have too has a global id ≥ 0 in `shared_ids`. The geometry's
    `element` has degree 1 or 2; higher ones would need their nodes permuted.
    """
    node_map, places = share_nodes(comm, shared_ids)
    nodes = places[cells]
    vertex_map, vertices = node_map, nodes
    if element.degree > 1:
        corners = cells[:, : len(basix.geometry(element.cell_type))]
        is_corner = np.zeros(len(points), bool)
        is_corner[corners] = True
        vertex_map, vertex_places = share_nodes(comm, shared_ids[is_corner])
        vertices = vertex_places[(np.cumsum(is_corner) - 1)[corners]]
    cell_map = IndexMap(comm, len(cells))
    topology = dolfinx.cpp.mesh.Topology(
        to_type(element.cell_type.name),
        vertex_map,
        cell_map,
        internals.adjacency(np.ascontiguousarray(vertices)),
        origin.cells if origin else np.arange(*cell_map.local_range),
    )
    x = np.empty_like(points)
    x[places] = points
    numbers = np.concatenate([np.arange(*node_map.local_range), node_map.ghosts])
    if origin:
        numbers[places] = origin.nodes
    coordinate_map = fem.coordinate_element(element.basix_element)
    geometry = create_geometry(node_map, nodes, coordinate_map, x, numbers)
    return internals.join_mesh(comm, topology, geometry, element)


def share_nodes(comm: MPI.Comm, ids: Integers) -> tuple[IndexMap, Indices]:
    """Give each node to the lowest rank that has it; returns the map, and each row's index."""
    shared = np.flatnonzero(ids >= 0)
    least = _minimum_by_id(comm, ids[shared])
    owners = least(np.full(len(shared), comm.rank))
    is_ghost = np.zeros(len(ids), bool)
    is_ghost[shared] = owners != comm.rank
    places = np.empty(len(ids), np.int32)
    places[np.argsort(is_ghost, kind="stable")] = np.arange(len(ids))
    owned = len(ids) - int(is_ghost.sum())
    numbers = places[shared].astype(np.int64) + sum(comm.allgather(owned)[: comm.rank])
    foreign = is_ghost[shared]
    ghosts = least(np.where(foreign, np.iinfo(np.int64).max, numbers))[foreign]
    return IndexMap(comm, owned, ghosts, owners[foreign].astype(np.int32), _TAG), places


_TAG = 1207  # any, for the handshake in which owners learn of their ghosts


def _minimum_by_id(comm: MPI.Comm, ids: Integers) -> Callable[[Integers], Integers]:
    """A collective function: for each id, the least value that any rank gives it."""
    route = Route(comm, ids % comm.size)
    distinct, which = np.unique(route.send(ids), return_inverse=True)

    def least(values: Integers) -> Integers:
        found = np.full(len(distinct), np.iinfo(np.int64).max)
        np.minimum.at(found, which, route.send(values))
        return route.reply(found[which])

    return least
