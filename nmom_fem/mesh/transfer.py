"""Interpolation from one mesh onto another."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from nmom_fem.errors import InputError
from nmom_fem.mesh.boxtree import Positions
from nmom_fem.mesh.cellwise import Component, components, physical_points
from nmom_fem.mesh.locate import Locator
from nmom_fem.mesh.reference import batches
from nmom_fem.parallel import Array


def interpolate_onto(u: fem.Function, space: fem.FunctionSpace) -> fem.Function:
    """`u` at the nodes of a Lagrange space on any mesh of the same ranks. Collective.

    Nodes outside the mesh of `u` take the values on its boundary nearby.
    """
    parts, given = components(space), len(components(u.function_space))
    if len(parts) != given:
        raise InputError(f"a function with {given} components cannot fill a space of {len(parts)}")
    locator, result = Locator(u.function_space.mesh), fem.Function(space)
    element = None
    for column, part in enumerate(parts):
        if element is None or part.element != element:
            element = part.element
            slots, points = distinct_nodes(space.mesh, part)
            values, _ = locator.evaluate(u, points)
        result.x.array[part.dofs.ravel()[slots]] = values[:, column]
    result.x.scatter_forward()
    return result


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
