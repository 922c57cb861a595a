"""Smooth interpolation onto a finer mesh of the same square or cube, with no search for points.

Up to degree 2 the nodes of such a mesh form an even grid, so each axis is done on its own.
"""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from nmom_fem.discrete.spaces import degree_of, global_size, owned_size
from nmom_fem.mesh.cellwise import basis, geometry
from nmom_fem.mesh.measures import bounds
from nmom_fem.mesh.refinement import is_lattice
from nmom_fem.mesh.tagged import tagged
from nmom_fem.runtime.parallel import Array, total

LARGEST_SOURCE = 300_000  # unknowns, since every rank holds all of them
_STENCIL = 4  # nodes along an axis


def lies_on_grid(space: fem.FunctionSpace) -> bool:
    mesh = tagged(space.mesh)
    is_box = is_lattice(mesh) and mesh.labels.source["domain"] in ("square", "cube")
    return is_box and space.num_sub_spaces == 0 and degree_of(space) <= 2


def can_spread(source: fem.FunctionSpace, target: fem.FunctionSpace) -> bool:
    if not (lies_on_grid(source) and lies_on_grid(target)):
        return False
    is_smaller = global_size(source) <= min(LARGEST_SOURCE, global_size(target) // 2)
    return is_smaller and _count_steps(source) >= _STENCIL


def spread(
    vectors: Sequence[Array], source: fem.FunctionSpace, target: fem.FunctionSpace
) -> list[Array]:
    """Interpolate from the owned unknowns of one space to those of the other. Collective."""
    comm, dimension = source.mesh.comm, source.mesh.geometry.dim
    old, new = _count_steps(source), _count_steps(target)
    wanted = _number_nodes(target)
    steps = np.unravel_index(wanted, (new + 1,) * dimension)
    spans = [np.arange(each.min(initial=new), each.max(initial=0) + 1) for each in steps]
    if [len(span) for span in spans] != [new + 1] * dimension:
        offsets = tuple(each - each.min(initial=new) for each in steps)
        wanted = np.ravel_multi_index(offsets, [max(len(span), 1) for span in spans])
    given, tables = _number_nodes(source), [_weigh(span * old / new, old) for span in spans]
    spreads = []
    for vector in vectors:
        grid = total(comm, np.bincount(given, vector, (old + 1) ** dimension))
        grid = grid.reshape((old + 1,) * dimension)
        for table in tables:
            grid = np.tensordot(grid, table, (0, 1))
        spreads.append(grid.take(wanted))
    return spreads


def _count_steps(space: fem.FunctionSpace) -> int:
    return tagged(space.mesh).labels.source["cells"] * degree_of(space)


def _number_nodes(space: fem.FunctionSpace) -> np.ndarray:
    """Find the place of each owned unknown in the flattened grid."""
    mesh, steps, shape = space.mesh, _count_steps(space), geometry(space.mesh)
    dimension, (lower, upper) = mesh.geometry.dim, bounds(mesh)
    places = (mesh.geometry.x - lower)[:, :dimension] / (upper - lower)[:dimension]
    corners = np.rint(steps * places) @ (steps + 1.0) ** np.arange(dimension)[::-1]
    table = basis(shape.element, space.element.basix_element.points).T
    numbers = np.zeros(space.dofmap.list.max(initial=-1) + 1, np.intp)
    numbers[space.dofmap.list] = corners.take(shape.dofs) @ table + 0.5
    return numbers[: owned_size(space)]


def _weigh(places: Array, steps: int) -> Array:
    """Tabulate the cubic through the nearest whole numbers: (places, steps + 1)."""
    first = np.clip(places.astype(np.intp) - _STENCIL // 2 + 1, 0, steps + 1 - _STENCIL)
    powers = np.vander(places - first, _STENCIL)
    table = np.zeros((len(places), steps + 1))
    weights = powers @ np.linalg.inv(np.vander(np.arange(_STENCIL)))
    np.put_along_axis(table, first[:, None] + np.arange(_STENCIL), weights, axis=1)
    return table
