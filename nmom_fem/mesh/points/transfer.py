"""Interpolation from one mesh onto another."""

from collections.abc import Sequence

from dolfinx import fem

from nmom_fem.errors import InputError
from nmom_fem.mesh.cellwise import components, distinct_nodes
from nmom_fem.mesh.points.locate import Locator


def interpolate_onto(u: fem.Function, space: fem.FunctionSpace) -> fem.Function:
    """Interpolate `u` into a Lagrange space on any mesh of the same ranks. Collective.

    Nodes outside the mesh of `u` take the values on its boundary nearby.
    """
    return interpolate_all_onto([u], space)[0]


def interpolate_all_onto(
    functions: Sequence[fem.Function], space: fem.FunctionSpace
) -> list[fem.Function]:
    """Interpolate several functions of one space, with one search for the nodes."""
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
