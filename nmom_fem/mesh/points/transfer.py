"""Interpolation from one mesh onto another."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from nmom_fem.errors import InputError
from nmom_fem.mesh.cellwise import Component, components, physical_points
from nmom_fem.mesh.points.boxtree import Positions
from nmom_fem.mesh.points.locate import Locator
from nmom_fem.mesh.reference import batches
from nmom_fem.runtime.parallel import Array


def interpolate_onto(u: fem.Function, space: fem.FunctionSpace) -> fem.Function:
    """`u` at the nodes of a Lagrange space on any mesh of the same ranks. Collective.

    Nodes outside the mesh of `u` take the values on its boundary nearby.
    """
    return interpolate_all_onto([u], space)[0]


def interpolate_all_onto(
    functions: Sequence[fem.Function], space: fem.FunctionSpace
) -> list[fem.Function]:
    """The same for several functions of one space, with one search for the nodes."""
    source = functions[0].function_space
    parts, given = components(space), len(components(source))
    if len(parts) != given:
        raise InputError(f"a function with {given} components cannot fill a space of {len(parts)}")
    locator, results = Locator(source.mesh), [fem.Function(space) for _ in functions]
    element = None
    for column, part in enumerate(parts):
        if element is None or part.element != element:
            element = part.element
            slots, points = distinct_nodes(space.mesh, part)
            values, _ = locator.evaluate(functions, points)
        for result, found in zip(results, values.T[column::given], strict=True):
            result.x.array[part.dofs.ravel()[slots]] = found
    for result in results:
        result.x.scatter_forward()
    return results


def distinct_nodes(mesh: Mesh, part: Component) -> tuple[Positions, Array]:
    """Each local node once: its position in `part.dofs.ravel()`, and its coordinates."""
    dofs, width = part.dofs.ravel(), part.element.dim
    slot_of = np.empty(dofs.max(initial=-1) + 1, np.intp)
    slot_of[dofs] = np.arange(len(dofs))
    chosen = np.zeros(part.dofs.shape, bool)
    chosen.ravel()[slot_of[dofs]] = True
    nodes = np.asarray(part.element.points, dtype=np.float64)
    points = [
        physical_points(mesh, nodes, cells)[chosen[cells]]
        for cells in batches(len(chosen), 3 * width)
    ]
    return np.flatnonzero(chosen), np.concatenate([np.empty((0, 3)), *points])
