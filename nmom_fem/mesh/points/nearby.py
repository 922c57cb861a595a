"""The few cells of a large mesh that are worth searching for some points."""

import itertools

import numpy as np
from dolfinx.mesh import Mesh
from mpi4py import MPI

from nmom_fem.mesh.cellwise import geometry
from nmom_fem.mesh.measures import bounds
from nmom_fem.mesh.reference import batches
from nmom_fem.mesh.tagged import global_cells, owned_cells
from nmom_fem.runtime.parallel import Array, Indices, largest

_WORTH_CHOOSING = 50_000  # cells; in a smaller mesh all are searched
_MOST_BINS = 4e6  # of a byte each, reduced over the ranks
_MARGIN = 2.0  # on a cell's reach from its first node, for curved sides and for near misses


def find_nearby_cells(mesh: Mesh, points: Array) -> Indices | None:
    """Preselect the owned cells that may hold or touch any rank's points; None means all."""
    if global_cells(mesh) < _WORTH_CHOOSING:
        return None
    dimension, dofs = mesh.geometry.dim, geometry(mesh).dofs[: owned_cells(mesh)]
    reaches = []
    for cells in batches(len(dofs), 3 * dofs.shape[1]):
        nodes = mesh.geometry.x.take(dofs[cells].T, axis=0)
        reaches.append(np.abs(nodes[1:] - nodes[0]).max())
    lower, upper = (corner[:dimension] for corner in bounds(mesh))
    width = max(
        _MARGIN * largest(mesh.comm, np.array(reaches)),
        (upper - lower).max() / _MOST_BINS ** (1 / dimension),
    )
    counts = ((upper - lower) // width).astype(np.intp) + 1

    def bins(places: Array) -> np.ndarray:
        return np.clip((places[:, :dimension] - lower) / width, 0, counts - 1).astype(np.intp)

    is_near, hit = np.zeros(counts, bool), bins(points)
    for offset in itertools.product((-1, 0, 1), repeat=dimension):
        is_near[tuple(np.clip(hit + offset, 0, counts - 1).T)] = True
    mesh.comm.Allreduce(MPI.IN_PLACE, is_near, op=MPI.LOR)
    return np.flatnonzero(is_near[tuple(bins(mesh.geometry.x).T)][dofs[:, 0]]).astype(np.int32)
