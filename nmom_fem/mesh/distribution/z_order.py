"""Partition and order a file's cells along the Z-order (Morton) space-filling curve.

That needs no dual graph, so it is several times quicker than `dolfinx.mesh.create_mesh`.
"""

from typing import Any

import basix
import numpy as np
from dolfinx.mesh import Mesh, create_mesh
from mpi4py import MPI

from nmom_fem.mesh.distribution.in_place import Origin, mesh_in_place
from nmom_fem.mesh.distribution.partition import send_to
from nmom_fem.mesh.distribution.routing import Route, Slab
from nmom_fem.runtime.parallel import Array, Integers, largest, smallest, total

_KEY_BITS = 60  # fit an int64, and divide evenly among 1, 2 or 3 axes
_TABLE_BITS = 10  # interleaved in one look-up


def mesh_in_z_order(comm: MPI.Comm, element: Any, cells: Integers, points: Array) -> Mesh:
    """Build a mesh in Z-order. `cells` refer to the rows of all ranks' `points`. Collective."""
    node_keys = Slab.of(comm, _morton_keys(comm, points))
    keys = _fetch_cell_keys(node_keys, element, cells)
    numbers = np.arange(len(cells)) + sum(comm.allgather(len(cells))[: comm.rank])
    if comm.size > 1:
        route = Route(comm, _splitters(comm, keys).searchsorted(keys))
        keys, numbers, cells = route.send(keys), route.send(numbers), route.send(cells)
    order = np.argsort(keys)
    nodes, rows = _renumber(cells.take(order, axis=0).ravel())
    along = np.argsort(node_keys.fetch(nodes))
    places = np.empty(len(nodes), np.int32)
    places[along] = np.arange(len(nodes))
    nodes, local = nodes[along], places[rows].reshape(cells.shape)
    shared = nodes if comm.size > 1 else np.full(len(nodes), -1)
    origin = Origin(nodes, numbers[order])
    return mesh_in_place(comm, element, local, Slab.of(comm, points).fetch(nodes), shared, origin)


def share_in_z_order(comm: MPI.Comm, element: Any, cells: Integers, points: Array) -> Mesh:
    """Partition cells of any kind in Z-order, and let DOLFINx build the mesh. Collective."""
    owners = np.zeros(len(cells), np.int32)
    if comm.size > 1:
        keys = _fetch_cell_keys(Slab.of(comm, _morton_keys(comm, points)), element, cells)
        owners[:] = _splitters(comm, keys).searchsorted(keys)
    partitioner = send_to(comm, element.cell_type.name, owners)
    # With no limit on the cells at a facet, surfaces may branch, and overlaps do not abort.
    return create_mesh(comm, cells, element, points, partitioner, None)


def _renumber(names: Integers) -> tuple[Integers, Integers]:
    """`np.unique` with its inverse, without sorting where the numbers lie densely."""
    if not 0 < names.max(initial=0) < 4 * len(names):
        return np.unique(names, return_inverse=True)
    is_used = np.zeros(names.max() + 1, bool)
    is_used[names] = True
    return np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[names]


def _fetch_cell_keys(node_keys: Slab, element: Any, cells: Integers) -> Integers:
    corners = cells.T[: len(basix.geometry(element.cell_type))]
    return np.minimum.reduce([node_keys.fetch(corner) for corner in corners])


def _morton_keys(comm: MPI.Comm, points: Array) -> Integers:
    """Each point's position on the curve: the bits of its coordinates, interleaved."""
    dimension = points.shape[1]
    points = np.where(np.isfinite(points), points, 0)  # no cell uses such a node
    lower = np.array([smallest(comm, axis) for axis in points.T])
    width = max(largest(comm, axis) for axis in (points - lower).T) or 1.0
    bits, small = _KEY_BITS // dimension, np.arange(2**_TABLE_BITS)
    spread = sum(((small >> bit) & 1) << (bit * dimension) for bit in range(_TABLE_BITS))
    keys = np.zeros(len(points), np.int64)
    for axis in range(dimension):
        steps = ((points[:, axis] - lower[axis]) / width * (2**bits - 1)).astype(np.int64)
        for shift in range(0, bits, _TABLE_BITS):
            keys |= np.take(spread, (steps >> shift) & small[-1]) << (shift * dimension + axis)
    return keys


def _splitters(comm: MPI.Comm, keys: Integers) -> Integers:
    """The keys that cut the curve into equal shares for the ranks, found by bisection."""
    keys = np.sort(keys)
    wanted = comm.allreduce(len(keys)) * np.arange(1, comm.size) / comm.size
    cuts = np.zeros(comm.size - 1, np.int64)
    for bit in reversed(range(_KEY_BITS)):
        below = total(comm, np.searchsorted(keys, cuts | 1 << bit).astype(float))
        cuts[below < wanted] |= 1 << bit
    return cuts
