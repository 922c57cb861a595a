"""Lagrange functions and geometry seen cell by cell, as plain arrays."""

from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from nmom_fem.mesh.reference import batches, midpoint
from nmom_fem.mesh.tagged import is_whole_space
from nmom_fem.mesh.tensor_products import FactoredTable, is_factored, tabulate_products
from nmom_fem.runtime.parallel import Array, Indices

type Cells = NDArray[np.integer] | slice


@dataclass(frozen=True)
class Component:
    """One scalar field of a space: `array[dofs[cell]]` are the weights of `element`'s basis."""

    element: basix.finite_element.FiniteElement
    dofs: Indices

    def at(self, array: Array, points: Array, cells: Cells = slice(None)) -> Array:
        """Evaluate the field at the same reference points of each cell: (cells, points)."""
        return array[self.dofs[cells]] @ self.table(points)

    def table(self, points: Array, axis: int | None = None) -> Array | FactoredTable:
        """Tabulate (functions, points): their values, or their slopes along a reference axis."""
        if factored := FactoredTable.of(self.element, np.asarray(points), axis):
            return factored
        table = basis(self.element, points) if axis is None else self.basis_gradients(points)[axis]
        return table.T

    def basis_gradients(self, points: Array) -> Array:
        """The basis functions' gradients in the reference cell: (axes, points, functions)."""
        if is_factored(self.element):
            return np.array(
                [tabulate_products(self.element, points, k) for k in np.eye(3, dtype=int)]
            )
        return np.asarray(self.element.tabulate(1, points))[1:, :, :, 0]

    def gradients(self, mesh: Mesh, array: Array, points: Array, cells: Cells) -> Array:
        """Evaluate the field's gradient, tangential on a surface: (cells, points, 3)."""
        weights, at = array[self.dofs[cells]], points[:1] if has_flat_cells(mesh) else points
        duals = _dual_basis(tangents_at(mesh, at, cells))
        gradients = sum(dual * (weights @ self.table(points, k)) for k, dual in enumerate(duals))
        return np.moveaxis(gradients, 0, 2)


def _dual_basis(tangents: Array) -> Array:
    """The gradients of the reference coordinates, shaped as the tangents."""
    first, *others = tangents
    if not others:
        return tangents / (first * first).sum(axis=0)
    third = others[1] if len(others) == 2 else np.cross(first, others[0], axis=0)
    sides = (first, others[0], third)
    faces = np.array([np.cross(sides[k - 2], sides[k - 1], axis=0) for k in range(len(tangents))])
    return faces / (faces[0] * first).sum(axis=0)


def basis(element: basix.finite_element.FiniteElement, points: Array) -> Array:
    """Basis functions at reference points: (points, functions)."""
    if is_factored(element):
        return tabulate_products(element, np.asarray(points), (0, 0, 0))
    return np.asarray(element.tabulate(0, np.ascontiguousarray(points)))[0, :, :, 0]


def components(space: fem.FunctionSpace) -> list[Component]:
    """The scalar fields of a scalar, vector-valued or mixed Lagrange space, in order."""
    if space.num_sub_spaces == 0:
        return [Component(space.element.basix_element, space.dofmap.list)]
    if not hasattr(space, "_components"):  # each subspace takes as long as a small solve
        subspaces = map(space.sub, range(space.num_sub_spaces))
        vars(space)["_components"] = [part for each in subspaces for part in components(each)]
    return list(vars(space)["_components"])


def geometry_element(mesh: Mesh) -> basix.finite_element.FiniteElement:
    domain = mesh.ufl_domain()
    assert domain is not None
    return domain.ufl_coordinate_element().basix_element


def geometry(mesh: Mesh) -> Component:
    """The map from the reference cell; its weights are the rows of `mesh.geometry.x`."""
    return Component(geometry_element(mesh), mesh.geometry.dofmaps[0])


def physical_points(mesh: Mesh, points: Array, cells: Cells = slice(None)) -> Array:
    """Where reference points lie in each cell: (cells, points, 3)."""
    shape = geometry(mesh)
    nodes = mesh.geometry.x.take(shape.dofs[cells].T, axis=0)
    return np.tensordot(basis(shape.element, points), nodes, 1).swapaxes(0, 1)


def distinct_nodes(mesh: Mesh, part: Component) -> tuple[NDArray[np.intp], Array]:
    """Each local node once: its position in `part.dofs.ravel()`, and its coordinates."""
    dofs, width = part.dofs.ravel(), part.element.dim
    slot_of = np.full(dofs.max(initial=-1) + 1, -1, np.intp)
    slot_of[dofs] = np.arange(len(dofs))
    chosen = np.zeros(part.dofs.shape, bool)
    chosen.ravel()[slot_of[slot_of >= 0]] = True
    slots, nodes = np.flatnonzero(chosen), np.asarray(part.element.points, dtype=np.float64)
    if part.element.degree == 1:
        return slots, mesh.geometry.x.take(geometry(mesh).dofs[:, :width].take(slots), axis=0)
    points = [
        physical_points(mesh, nodes, cells)[chosen[cells]]
        for cells in batches(len(chosen), 3 * width)
    ]
    return slots, np.concatenate([np.empty((0, 3)), *points])


def tangents_at(mesh: Mesh, points: Array, cells: Cells) -> Array:
    """The columns of the cells' Jacobians at reference points: (axes, 3, cells, points)."""
    shape = geometry(mesh)
    table = shape.basis_gradients(points)
    nodes = np.ascontiguousarray(np.moveaxis(mesh.geometry.x[shape.dofs[cells]], 2, 0))
    return np.array([nodes @ each.T for each in table])


def with_geometry_degree(mesh: Mesh, degree: int) -> Mesh:
    """A mesh of the same topology, with its own geometry interpolated at `degree`."""
    # Lobatto nodes make the error of a curved wall cancel to order 2 * degree in integrals.
    variant = basix.LagrangeVariant.gll_warped
    element = fem.coordinate_element(mesh.topology.cell_type, degree, variant)
    return fem.interpolate_geometry(mesh, element)


def is_affine(mesh: Mesh) -> bool:
    return geometry_element(mesh).dim == mesh.topology.dim + 1


def has_flat_cells(mesh: Mesh) -> bool:
    """Whether each cell has one Jacobian, as a straight simplex and the whole space's boxes do."""
    return is_affine(mesh) or is_whole_space(mesh)


def squared_slopes(u: fem.Function, cells: Cells) -> Array:
    """Evaluate |∇u|² at the midpoints of these cells."""
    return squared_slopes_at(u, midpoint(u.function_space.mesh.basix_cell())[None], cells)[:, 0]


def squared_slopes_at(u: fem.Function, points: Array, cells: Cells) -> Array:
    """Likewise at any reference points: (cells, points)."""
    mesh, parts = u.function_space.mesh, components(u.function_space)
    gradients = [part.gradients(mesh, u.x.array, points, cells) for part in parts]
    return np.square(gradients).sum(axis=(0, 3))
