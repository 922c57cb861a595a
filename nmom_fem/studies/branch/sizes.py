"""How large a solution on a branch is: for the diagram, and for the length of a step."""

import math
from typing import Any

import numpy as np

from nmom_fem.analysis.extrema import extrema
from nmom_fem.analysis.vortices import find_density
from nmom_fem.runtime.parallel import Array, dot
from nmom_fem.studies.branch.family import Family, Node


def describe(family: Family, node: Node) -> dict[str, Any]:
    """The fields that points and events share."""
    manifold = family.at(node.value)
    point, level = manifold.point(node.x), manifold.level
    assert point is not None
    extremes = extrema(find_density(point.u) if level.problem.is_complex else point.u)
    heights = extremes.max_value, extremes.min_value
    if level.problem.is_complex:
        heights = math.sqrt(heights[0]), math.sqrt(max(heights[1], 0))
    mass = level.functional.l2.squared_norm(level.assembler.lifted(point.x))
    energy = 0.0 if abs(point.energy) < 1e-150 else point.energy
    return {
        "value": float(node.value),
        "energy": energy,
        "max_value": heights[0],
        "min_value": heights[1],
        "mass": mass,
    }


def measure_size(family: Family, node: Node, direction: Array) -> float:
    """The H-norm of a change along which the equation stops being linear, or else of the state."""
    functional, comm = family.at(node.value).functional, family.anchor.comm
    own, unit = family.norm(node.x), direction / family.norm(direction)
    at_rest, size = functional.residual(node.x), own or 1.0

    def bend(size: float) -> float:
        with np.errstate(all="ignore"):
            rises = [
                dot(comm, functional.residual(node.x + s * size * unit) - at_rest, unit) / s
                for s in (1, -1, 1e-3)
            ]
        return max(abs(rise - rises[2]) for rise in rises[:2]) / size

    for _ in range(40):
        if bend(size) < 1 or size <= own:
            break
        size /= 2
    limit = 1e3 * own or 1e12
    while size < limit and bend(1.5 * size) < 1:
        size *= 1.5
    return size if size < limit else own or 1.0
