"""Sizes of cells and of the domain, without compiling a form."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement

import basix
import numpy as np
from dolfinx.mesh import Mesh

from nmom_fem.mesh.cellwise import geometry, has_flat_cells, physical_points, tangents_at
from nmom_fem.mesh.reference import batches
from nmom_fem.mesh.tagged import (
    TaggedMesh,
    cell_sides,
    is_reduced,
    owned_cells,
    true_dimension,
    wall_facets,
)
from nmom_fem.runtime.parallel import Array, total


class Jacobians:
    """The cells' Jacobians at reference points. Results have a shape (..., points or 1, cells)."""

    def __init__(self, mesh: Mesh, points: Array) -> None:
        shape = geometry(mesh)
        self._slopes = shape.basis_gradients(points[:1] if has_flat_cells(mesh) else points)
        self._dofs, self._x = shape.dofs, mesh.geometry.x.reshape(-1)
        self._axes = np.arange(mesh.geometry.dim)[:, None, None]
        self.width = 12 * self._slopes.shape[1] + 3 * self._slopes.shape[2]  # numbers a cell

    def volumes(self, cells: slice) -> Array:
        return _spanned_volume(self._tangents(cells))

    def stiffness(self, cells: slice) -> Array:
        """The upper triangle of |J| (JᵀJ)⁻¹, which turns reference slopes into ∇u·∇v."""
        tangents = self._tangents(cells)
        if len(tangents) == 1:
            return 1 / _spanned_volume(tangents)[None]
        if len(tangents) == 2:
            duals, volumes = [tangents[1], -tangents[0]], _spanned_volume(tangents)
        else:
            duals = [_cross(tangents[k - 2], tangents[k - 1]) for k in range(3)]
            volumes = np.abs(_dot(duals[0], tangents[0]))
        return np.array([_dot(*pair) for pair in combinations_with_replacement(duals, 2)]) / volumes

    def _tangents(self, cells: slice) -> Array:
        nodes = self._x.take(3 * self._dofs[cells].T.astype(np.intp, order="C") + self._axes)
        return self._slopes[:, None] @ nodes


def volume_elements(mesh: Mesh, points: Array) -> Iterator[tuple[slice, Array]]:
    """Blocks of owned cells, with |det J| at reference points: (cells, points or just 1)."""
    jacobians = Jacobians(mesh, points)
    for cells in batches(owned_cells(mesh), jacobians.width):
        elements = jacobians.volumes(cells).T
        if is_reduced(mesh):
            elements = elements * orbit_sizes(mesh, physical_points(mesh, points, cells)[..., 0])
        yield cells, elements


def orbit_sizes(mesh: Mesh, radii: Array) -> Array:
    """The measure of the circles or spheres that points of a reduced mesh stand for."""
    hidden = true_dimension(mesh) - mesh.topology.dim
    return sphere_area(hidden + 1) * radii**hidden


def sphere_area(dimension: int) -> float:
    """The surface area of the unit sphere in ℝᴺ, for N = `dimension`."""
    return 2 * math.exp(dimension / 2 * math.log(math.pi) - math.lgamma(dimension / 2))


def cell_measures(mesh: Mesh) -> Array:
    """The length, area or volume of each owned cell."""
    degree = 0 if has_flat_cells(mesh) else mesh.topology.dim * geometry(mesh).element.degree
    degree += true_dimension(mesh) - mesh.topology.dim
    points, weights = basix.make_quadrature(mesh.basix_cell(), degree)
    blocks = [elements @ weights for _, elements in volume_elements(mesh, points)]
    return np.concatenate([np.empty(0), *blocks])


def _spanned_volume(tangents: Array) -> Array:
    """The length, area or volume spanned by tangents of shape (tangents, coordinates, ...)."""
    first, *others = tangents
    if not others:
        return np.linalg.norm(first, axis=0)
    if len(first) == 2:
        return np.abs(first[0] * others[0][1] - first[1] * others[0][0])
    normal = _cross(first, others[0])
    if len(others) == 1:
        return np.linalg.norm(normal, axis=0)
    return np.abs(_dot(normal, others[1]))


def _cross(a: Array, b: Array) -> Array:
    return np.array([a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2] for k in range(3)])


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("k...,k...->...", a, b)


def measure(mesh: Mesh) -> float:
    """The length, area or volume of the domain. Collective."""
    return float(total(mesh.comm, cell_measures(mesh).sum(keepdims=True))[0])


def bounds(mesh: Mesh) -> tuple[Array, Array]:
    """The lower and upper corners of the mesh's bounding box. Collective."""
    columns = mesh.geometry.x.T
    local = [[column.min(initial=np.inf), column.max(initial=-np.inf)] for column in columns]
    everywhere = np.array(mesh.comm.allgather(local))
    return everywhere[..., 0].min(axis=0), everywhere[..., 1].max(axis=0)


def diameter(mesh: Mesh) -> float:
    """The length of the bounding box's diagonal. Collective."""
    lower, upper = bounds(mesh)
    return float(np.linalg.norm(upper - lower))


@dataclass(frozen=True)
class Wall:
    """This rank's boundary facets, each as one side of a cell."""

    cells: np.ndarray
    sides: np.ndarray
    centres: Array  # (n, 3)
    normals: Array  # (n, 3), of unit length and either sense
    areas: Array


def find_wall(mesh: TaggedMesh) -> Wall:
    cell, dimension = mesh.basix_cell(), mesh.topology.dim
    cells, sides = cell_sides(mesh, wall_facets(mesh))
    centres, normals = np.empty((2, len(cells), 3))
    areas = np.ones(len(cells))
    for side, vertices in enumerate(basix.topology(cell)[dimension - 1]):
        rows, corners = np.flatnonzero(sides == side), basix.geometry(cell)[vertices]
        middle = corners.mean(axis=0)[None]
        centres[rows] = physical_points(mesh, middle, cells[rows])[:, 0]
        tangents = np.moveaxis(tangents_at(mesh, middle, cells[rows])[..., 0], 2, 0)
        normal = np.linalg.pinv(tangents) @ np.asarray(basix.cell.facet_normals(cell))[side]
        normals[rows] = normal / np.linalg.norm(normal, axis=1, keepdims=True)
        edges = (corners[1:dimension] - corners[0]) @ tangents
        areas[rows] = np.sqrt(np.linalg.det(edges @ edges.mT)) / (2 if len(vertices) == 3 else 1)
    if is_reduced(mesh):
        areas *= orbit_sizes(mesh, centres[:, 0])
    return Wall(cells, sides, centres, normals, areas)
