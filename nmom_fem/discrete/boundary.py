"""Where u is held, and at which values."""

from collections.abc import Iterable, Sequence
from numbers import Integral

import numpy as np
from dolfinx import fem, la
from ufl.core.expr import Expr

from nmom_fem.discrete.pointwise import Pointwise
from nmom_fem.discrete.spaces import local_size, scalar_spaces
from nmom_fem.errors import InputError
from nmom_fem.mesh.cellwise import components
from nmom_fem.mesh.change import NotPortableError, SameCells
from nmom_fem.mesh.tagged import (
    TaggedMesh,
    axis_facets,
    boundary_facets,
    cell_facets,
    facets_at_zero,
    tagged,
    wall_facets,
)
from nmom_fem.runtime import internals
from nmom_fem.runtime.parallel import Array, Indices, anywhere

type Where = str | int | Iterable[str | int]


def dirichlet_facets(mesh: TaggedMesh, where: Where) -> Indices:
    """Find the facets that `all`, `none`, or names and numbers select."""
    if isinstance(where, str) and where.strip().lower() in ("all", "none"):
        return wall_facets(mesh) if where.strip().lower() == "all" else np.empty(0, np.int32)
    groups = [mesh.facet_groups[_group_number(mesh, item)] for item in _items(mesh, where)]
    return np.setdiff1d(np.concatenate([np.empty(0, np.int32), *groups]), axis_facets(mesh))


def _items(mesh: TaggedMesh, where: Where) -> list[str | int]:
    if isinstance(where, str):
        return [where] if where in mesh.boundaries else _split_at_commas(mesh, where)
    return list(where) if isinstance(where, Iterable) else [where]


def _split_at_commas(mesh: TaggedMesh, text: str) -> list[str | int]:
    """Split a list of names, taking the longest that fits: a name may have commas of its own."""
    parts, items = text.split(","), []
    while parts:
        runs = range(len(parts), 1, -1)
        count = next((n for n in runs if ",".join(parts[:n]).strip() in mesh.boundaries), 1)
        items.append(",".join(parts[:count]).strip())
        del parts[:count]
    return [*items]


def _group_number(mesh: TaggedMesh, item: str | int) -> int:
    number: object = item
    if isinstance(item, str):
        is_number = item.isdecimal() and len(item) < 20
        number = mesh.boundaries.get(item, int(item) if is_number else None)
    if isinstance(number, Integral) and int(number) in mesh.facet_groups:
        return int(number)
    names = {group: name for name, group in mesh.boundaries.items()}
    known = [f"{names[n]} ({n})" if n in names else str(n) for n in sorted(mesh.facet_groups)]
    offer = f"its boundaries are {', '.join(known)}" if known else "it has no tagged boundaries"
    if number == 0 and "file" in mesh.labels.source:
        offer = f"many formats write 0 for no group, so number the groups from 1; {offer}"
    raise InputError(f"the mesh has no boundary {item!r}: {offer}; 'all' and 'none' always work")


def dofs_on(space: fem.FunctionSpace, facets: Sequence[Indices]) -> Indices:
    """List the local unknowns, ghosts too, on each component's facets."""
    dimension = space.mesh.topology.dim
    space.mesh.topology.create_connectivity(dimension - 1, dimension)
    found = [
        fem.locate_dofs_topological(leaf, dimension - 1, held)
        for leaf, held in zip(scalar_spaces(space), facets, strict=True)
    ]
    return np.unique(np.concatenate(found)).astype(np.int32)


def dofs_on_axis(space: fem.FunctionSpace) -> Indices:
    """List the local unknowns at x = 0, ghosts too."""
    return dofs_on(space, [facets_at_zero(space.mesh)] * len(scalar_spaces(space)))


def read_conditions(
    space: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]
) -> tuple[Indices, fem.Function | None]:
    """Find the held unknowns, and a function with their values unless all are zero."""
    values = fem.Function(space)
    is_held = values.copy()
    for bc in bcs:
        if not isinstance(bc, fem.DirichletBC):
            raise InputError(f"bcs must hold dolfinx DirichletBC objects, not {type(bc).__name__}")
        if not internals.belongs_to(bc, space):
            raise InputError("a boundary condition belongs to another space than V or its parts")
        bc.set(values.x.array)
        is_held.x.array[bc.dof_indices()[0]] = 1
    # A rank may list an unknown that its owner does not.
    values.x.array[:] *= is_held.x.array
    for function in (is_held, values):
        function.x.scatter_reverse(la.InsertMode.add)
        function.x.scatter_forward()
    values.x.array[:] /= np.maximum(is_held.x.array, 1)
    held = np.flatnonzero(is_held.x.array).astype(np.int32)
    return held, values if anywhere(space.mesh.comm, values.x.array.any()) else None


def values_on(space: fem.FunctionSpace, held: Indices, value: Expr) -> Array:
    """Evaluate at the held unknowns a function, or one expression for all components."""
    array, is_held = np.zeros(local_size(space)), np.zeros(local_size(space), bool)
    is_held[held] = True
    if value.ufl_shape:
        array = SameCells(tagged(space.mesh)).function(value, space).x.array
    for part in [] if value.ufl_shape else components(space):
        cells = np.flatnonzero(is_held[part.dofs].any(axis=1))
        (array[part.dofs[cells]],) = Pointwise([value], space.mesh, part.element.points)(cells)
    if anywhere(space.mesh.comm, not np.isfinite(array[held]).all()):
        raise InputError("the boundary value is not finite at a node of the boundary")
    return array[held]


def facets_holding(space: fem.FunctionSpace, held: Indices) -> list[Indices]:
    """Find each component's boundary facets, whose unknowns must be exactly the held ones."""
    mesh = space.mesh
    is_held = np.zeros(local_size(space), bool)
    is_held[held] = True
    facets = cell_facets(mesh)
    cells, sides = np.nonzero(np.isin(facets, boundary_facets(mesh)))
    found = []
    for part in components(space):
        closures = np.array(part.element.entity_closure_dofs[mesh.topology.dim - 1])
        whole = is_held[part.dofs[cells[:, None], closures[sides]]].all(axis=1)
        found.append(np.unique(facets[cells[whole], sides[whole]]))
    if anywhere(mesh.comm, not np.array_equal(dofs_on(space, found), held)):
        raise NotPortableError("a Dirichlet condition does not cover whole boundary facets")
    return found
