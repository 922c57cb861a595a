"""How large a solution on a branch is: for the diagram, and for the length of a step."""

from typing import Any

import numpy as np

from nmom_fem.discrete.assembly import NEARLY_ZERO
from nmom_fem.discrete.extrema import extrema
from nmom_fem.runtime.parallel import Array, dot
from nmom_fem.solver.evidence import describe_sizes
from nmom_fem.studies.branch.family import ExtendedState, Family


def describe(family: Family, state: ExtendedState) -> dict[str, Any]:
    """Measure the fields that points and events share."""
    manifold = family.at(state.value)
    point, level = manifold.point(state.x), manifold.level
    assert point is not None
    sizes = describe_sizes(level, point, extrema(level.problem.field.profile(point.u)))
    energy = 0.0 if abs(point.energy) < NEARLY_ZERO**1.5 else point.energy  # of the zero solution
    return {"value": float(state.value), "energy": energy, **sizes}


def measure_size(family: Family, state: ExtendedState, direction: Array) -> float:
    """Find the H-norm of a change over which the equation stops being linear, or the state's."""
    functional, comm = family.at(state.value).functional, family.anchor.comm
    own, unit = family.norm(state.x), direction / family.norm(direction)
    at_rest, size = functional.residual(state.x), own or 1.0

    def bend(size: float) -> float:
        with np.errstate(all="ignore"):
            rises = [
                dot(comm, functional.residual(state.x + s * size * unit) - at_rest, unit) / s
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
