"""Smooth interpolation between a coarse and a fine mesh of one square or cube, with no search.

Up to degree 2 the nodes of such a mesh form an even grid, so each axis is done on its own.
"""

import math
from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from nmom_fem.discrete.spaces import degree_of, global_size, owned_size
from nmom_fem.mesh.cellwise import basis, geometry
from nmom_fem.mesh.measures import bounds
from nmom_fem.mesh.refinement import is_lattice
from nmom_fem.mesh.tagged import tagged
from nmom_fem.runtime.parallel import Array, total

LARGEST_COARSE = 300_000  # unknowns, since every rank holds all of them
_STENCIL = 4  # nodes along an axis


def lies_on_grid(space: fem.FunctionSpace) -> bool:
    mesh = tagged(space.mesh)
    is_box = is_lattice(mesh) and mesh.labels.source["domain"] in ("square", "cube")
    return is_box and space.num_sub_spaces == 0 and degree_of(space) <= 2


def can_spread(source: fem.FunctionSpace, target: fem.FunctionSpace) -> bool:
    if not (lies_on_grid(source) and lies_on_grid(target)):
        return False
    small, large = sorted(map(global_size, (source, target)))
    return small <= min(LARGEST_COARSE, large // 2) and _count_steps(source) >= _STENCIL


def spread(
    vectors: Sequence[Array], source: fem.FunctionSpace, target: fem.FunctionSpace
) -> list[Array]:
    """Interpolate from the owned unknowns of one space to those of the other. Collective."""
    comm, old, new = source.mesh.comm, _count_steps(source), _count_steps(target)
    given, from_spans = _enclose(source, is_whole=old < new)
    wanted, to_spans = _enclose(target, is_whole=old > new)
    pairs, shape = zip(from_spans, to_spans, strict=True), [len(span) for span in from_spans]
    tables, spreads = [_weigh(to * old / new, old)[:, span] for span, to in pairs], []
    for vector in vectors:
        grid = np.bincount(given, vector, math.prod(shape)).reshape(shape)
        grid = total(comm, grid) if old < new else grid
        for table in tables:
            grid = np.tensordot(grid, table, (0, 1))
        spreads.append((grid if old < new else total(comm, grid)).take(wanted))
    return spreads


def _enclose(space: fem.FunctionSpace, is_whole: bool) -> tuple[np.ndarray, list[np.ndarray]]:
    """Number the owned unknowns in the whole grid or in their cells' box, and list its steps."""
    mesh, last, shape = space.mesh, _count_steps(space), geometry(space.mesh)
    (lower, upper), corners, spans = bounds(mesh), np.zeros(len(mesh.geometry.x)), []
    for axis in range(mesh.geometry.dim):
        steps = np.rint(last * (mesh.geometry.x[:, axis] - lower[axis]) / (upper - lower)[axis])
        first = 0 if is_whole else int(steps.min(initial=last))
        spans.append(np.arange(first, (last if is_whole else int(steps.max(initial=first))) + 1))
        corners = corners * len(spans[-1]) + (steps - first)
    table = basis(shape.element, space.element.basix_element.points).T
    numbers = np.zeros(space.dofmap.list.max(initial=-1) + 1, np.intp)
    numbers[space.dofmap.list] = corners.take(shape.dofs) @ table + 0.5
    return numbers[: owned_size(space)], spans


def _count_steps(space: fem.FunctionSpace) -> int:
    return tagged(space.mesh).labels.source["cells"] * degree_of(space)


def _weigh(places: Array, steps: int) -> Array:
    """Tabulate the cubic through the nearest whole numbers: (places, steps + 1)."""
    first = np.clip(places.astype(np.intp) - _STENCIL // 2 + 1, 0, steps + 1 - _STENCIL)
    powers = np.vander(places - first, _STENCIL)
    table = np.zeros((len(places), steps + 1))
    weights = powers @ np.linalg.inv(np.vander(np.arange(_STENCIL)))
    np.put_along_axis(table, first[:, None] + np.arange(_STENCIL), weights, axis=1)
    return table
