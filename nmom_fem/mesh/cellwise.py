"""Lagrange functions and geometry seen cell by cell, as plain arrays."""

from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from nmom_fem.runtime.parallel import Array, Indices

type Cells = Indices | slice


@dataclass(frozen=True)
class Component:
    """One scalar field of a space: `array[dofs[cell]]` are the weights of `element`'s basis."""

    element: basix.finite_element.FiniteElement
    dofs: Indices

    def at(self, array: Array, points: Array, cells: Cells = slice(None)) -> Array:
        """Values, (cells, points), at the same reference points of each cell."""
        return array[self.dofs[cells]] @ basis(self.element, points).T


def basis(element: basix.finite_element.FiniteElement, points: Array) -> Array:
    """Basis functions at reference points: (points, functions)."""
    return np.asarray(element.tabulate(0, np.ascontiguousarray(points)))[0, :, :, 0]


def components(space: fem.FunctionSpace) -> list[Component]:
    """The scalar fields of a scalar, vector-valued or mixed Lagrange space, in order."""
    if space.num_sub_spaces == 0:
        return [Component(space.element.basix_element, space.dofmap.list)]
    return [part for i in range(space.num_sub_spaces) for part in components(space.sub(i))]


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
    return basis(shape.element, points) @ mesh.geometry.x[shape.dofs[cells]]


def with_geometry_degree(mesh: Mesh, degree: int) -> Mesh:
    """The same topology, with its own copy of the geometry interpolated at `degree`."""
    # Lobatto nodes make the error of a curved wall cancel to order 2 * degree in integrals.
    variant = basix.LagrangeVariant.gll_warped
    element = fem.coordinate_element(mesh.topology.cell_type, degree, variant)
    return fem.interpolate_geometry(mesh, element)


def is_affine(mesh: Mesh) -> bool:
    return geometry_element(mesh).dim == mesh.topology.dim + 1
