"""Lagrange spaces: scalar, vector-valued or mixed."""

from functools import cache
from weakref import WeakValueDictionary

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from nmom_fem.errors import InputError
from nmom_fem.mesh.cellwise import components, distinct_nodes
from nmom_fem.runtime.parallel import Array, Indices, anywhere

HIGHEST_DEGREE = 8
_LIVING = WeakValueDictionary[tuple, fem.FunctionSpace]()


def scalar_spaces(space: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    if space.num_sub_spaces == 0:
        return [space]
    return [leaf for i in range(space.num_sub_spaces) for leaf in scalar_spaces(space.sub(i))]


def is_lagrange(space: fem.FunctionSpace) -> bool:
    """Tell whether every component is a Lagrange element, continuous or not."""
    return all(
        not leaf.ufl_element().is_quadrature
        and not leaf.ufl_element().is_real
        and leaf.ufl_element().element_family == basix.ElementFamily.P
        for leaf in scalar_spaces(space)
    )


def require_double_precision(mesh: Mesh) -> None:
    if (kind := mesh.geometry.x.dtype) != np.float64:
        raise InputError(
            f"the mesh must have double-precision coordinates, not {kind}; "
            "create it with dtype=np.float64"
        )


def require_continuous_lagrange(space: fem.FunctionSpace) -> None:
    if not isinstance(space, fem.FunctionSpace):
        raise InputError(f"V must be a dolfinx FunctionSpace, not {type(space).__name__}")
    if not is_lagrange(space) or any(part.element.discontinuous for part in components(space)):
        raise InputError("every component of the space must be a continuous Lagrange element")
    if not all(part.element.interpolation_is_identity for part in components(space)):
        raise InputError("the unknowns of V must be point values: use Lagrange's default variant")
    require_double_precision(space.mesh)


def lagrange_space(mesh: Mesh, degree: int, shape: tuple[int] | None) -> fem.FunctionSpace:
    return shared_space(mesh, _lagrange_element(mesh.basix_cell(), degree, shape))


def shared_space(mesh: Mesh, element: basix.ufl._ElementBase) -> fem.FunctionSpace:
    """Make a space, or share a living one: a branch poses hundreds of problems. Collective."""
    space = _LIVING.get(key := (id(mesh), id(element)))
    if anywhere(mesh.comm, space is None) or space is None:
        space = _LIVING[key] = fem.functionspace(mesh, element)
    return space


def degree_of(space: fem.FunctionSpace) -> int:
    return max(part.element.degree for part in components(space))


def with_degree(space: fem.FunctionSpace, mesh: Mesh, degree: int) -> fem.FunctionSpace:
    """Make the same kind of space on `mesh`; mixed degrees keep their differences."""
    shift = degree - degree_of(space)

    def shifted(element: basix.ufl._ElementBase) -> basix.ufl._ElementBase:
        if element.is_mixed:
            return basix.ufl.mixed_element([shifted(part) for part in element.sub_elements])
        shape = element.reference_value_shape or None
        order = max(1, element.degree + shift)
        return _lagrange_element(mesh.basix_cell(), order, shape)

    return shared_space(mesh, shifted(space.ufl_element()) if shift else space.ufl_element())


@cache  # one of a high degree takes tenths of a second
def _lagrange_element(
    cell: basix.CellType, degree: int, shape: tuple[int, ...] | None
) -> basix.ufl._ElementBase:
    return basix.ufl.element("Lagrange", cell, degree, shape=shape)


def nodal_element(element: basix.ufl._ElementBase) -> basix.ufl._ElementBase:
    """Give an element with the same functions, whose unknowns are point values."""
    if element.is_mixed:
        return basix.ufl.mixed_element([nodal_element(part) for part in element.sub_elements])
    if element.basix_element.interpolation_is_identity:
        return element
    return basix.ufl.element(
        "Lagrange",
        element.cell_type,
        element.degree,
        shape=element.reference_value_shape or None,
        symmetry=element.is_symmetric or None,
        discontinuous=element.discontinuous,
    )


def owned_size(space: fem.FunctionSpace) -> int:
    return space.dofmap.index_map.size_local * space.dofmap.index_map_bs


def global_size(space: fem.FunctionSpace) -> int:
    return space.dofmap.index_map.size_global * space.dofmap.index_map_bs


def local_size(space: fem.FunctionSpace) -> int:
    return owned_size(space) + space.dofmap.index_map.num_ghosts * space.dofmap.index_map_bs


def nodes(space: fem.FunctionSpace) -> tuple[Array, Indices]:
    """Find where each owned unknown lies, (n, 3), and which component it belongs to."""
    points, labels = np.zeros((local_size(space), 3)), np.zeros(local_size(space), np.int32)
    for number, part in enumerate(components(space)):
        slots, places = distinct_nodes(space.mesh, part)
        rows = part.dofs.take(slots)
        points[rows], labels[rows] = places, number
    return points[: owned_size(space)], labels[: owned_size(space)]


def global_numbers(space: fem.FunctionSpace) -> np.ndarray:
    """Number the local unknowns, ghosts too, across the ranks."""
    blocks, size = space.dofmap.index_map, space.dofmap.index_map_bs
    numbers = np.concatenate([np.arange(*blocks.local_range), blocks.ghosts])
    return numbers if size == 1 else (size * numbers[:, None] + np.arange(size)).ravel()


def field_names(count: int) -> list[str]:
    return ["u"] if count == 1 else [f"u{index}" for index in range(count)]


def scalar_space(mesh: Mesh, degree: int, variant: basix.LagrangeVariant) -> fem.FunctionSpace:
    element = basix.ufl.element("Lagrange", mesh.basix_cell(), degree, lagrange_variant=variant)
    return fem.functionspace(mesh, element)
