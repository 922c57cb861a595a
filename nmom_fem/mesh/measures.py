"""Sizes of cells and of the domain, without compiling a form."""

import basix
import numpy as np
from dolfinx.mesh import Mesh

from nmom_fem.mesh.cellwise import geometry, is_affine
from nmom_fem.mesh.reference import batches
from nmom_fem.mesh.tagged import owned_cells
from nmom_fem.parallel import Array, total


def cell_measures(mesh: Mesh) -> Array:
    """The length, area or volume of each owned cell."""
    shape, dimension = geometry(mesh), mesh.topology.dim
    degree = 0 if is_affine(mesh) else dimension * shape.element.degree
    points, weights = basix.make_quadrature(mesh.basix_cell(), degree)
    slopes = shape.element.tabulate(1, points)[1:, :, :, 0]
    measures = np.empty(owned_cells(mesh))
    coordinates = np.ascontiguousarray(mesh.geometry.x.T[: mesh.geometry.dim])
    for cells in batches(len(measures), 12 * len(weights) + 3 * slopes.shape[2]):
        nodes = np.take(coordinates, shape.dofs[cells].T, axis=1)
        measures[cells] = weights @ _spanned(slopes[:, None] @ nodes)
    return measures


def _spanned(tangents: Array) -> Array:
    """The volume that (tangents, coordinates, ...) span."""
    first, *others = tangents
    if not others:
        return np.linalg.norm(first, axis=0)
    if len(first) == 2:
        return np.abs(first[0] * others[0][1] - first[1] * others[0][0])
    normal = np.cross(first, others[0], axis=0)
    if len(others) == 1:
        return np.linalg.norm(normal, axis=0)
    return np.abs((normal * others[1]).sum(axis=0))


def measure(mesh: Mesh) -> float:
    return float(total(mesh.comm, cell_measures(mesh).sum(keepdims=True))[0])


def bounds(mesh: Mesh) -> tuple[Array, Array]:
    """The corners of the box around all nodes."""
    columns = mesh.geometry.x.T
    local = [[column.min(initial=np.inf), column.max(initial=-np.inf)] for column in columns]
    everywhere = np.array(mesh.comm.allgather(local))
    return everywhere[..., 0].min(axis=0), everywhere[..., 1].max(axis=0)
