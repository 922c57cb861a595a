"""Sizes of cells and of the domain, without compiling a form."""

from collections.abc import Iterator

import basix
import numpy as np
from dolfinx.mesh import Mesh

from nmom_fem.mesh.cellwise import geometry, is_affine
from nmom_fem.mesh.reference import batches
from nmom_fem.mesh.tagged import owned_cells
from nmom_fem.runtime.parallel import Array, total


def volume_elements(mesh: Mesh, points: Array) -> Iterator[tuple[slice, Array]]:
    """Blocks of owned cells, with |det J| at reference points: (cells, points or just 1)."""
    shape = geometry(mesh)
    slopes = shape.element.tabulate(1, points[:1] if is_affine(mesh) else points)[1:, :, :, 0]
    coordinates = np.ascontiguousarray(mesh.geometry.x.T[: mesh.geometry.dim])
    for cells in batches(owned_cells(mesh), 12 * slopes.shape[1] + 3 * slopes.shape[2]):
        nodes = np.take(coordinates, shape.dofs[cells].T, axis=1)
        yield cells, _spanned(slopes[:, None] @ nodes).T


def cell_measures(mesh: Mesh) -> Array:
    """The length, area or volume of each owned cell."""
    degree = 0 if is_affine(mesh) else mesh.topology.dim * geometry(mesh).element.degree
    points, weights = basix.make_quadrature(mesh.basix_cell(), degree)
    blocks = [elements @ weights for _, elements in volume_elements(mesh, points)]
    return np.concatenate([np.empty(0), *blocks])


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
