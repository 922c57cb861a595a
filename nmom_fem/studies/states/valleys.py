"""Walk along a valley of the energy, as a front slides, to the next places where it is level."""

from collections.abc import Iterator
from contextlib import closing

import numpy as np

from nmom_fem.manifolds.protocol import Manifold, Point
from nmom_fem.optimize.ascent import relax_across
from nmom_fem.optimize.objective import Objective
from nmom_fem.runtime.parallel import Array, dot, largest

_STRIDE = 0.3  # the most that a step changes u, over its height
_ACROSS = 1e-3  # the relative gradient that is left across the valley
_MOST_STEPS = 60


def walk(
    manifold: Manifold, start: Point, heading: Array, held: list[Array], ceiling: float
) -> Iterator[Point]:
    """Yield the points below a ceiling where the energy turns. Those modes are `held` still."""
    objective, comm, point = Objective(manifold), manifold.comm, start
    stride, was_rising = _STRIDE * largest(comm, np.abs(start.x)), None
    with closing(objective.preconditioner):
        for _ in range(_MOST_STEPS):
            step = stride / largest(comm, np.abs(heading)) * heading
            if (moved := objective.retract(point, step)) is None:
                return
            last, point = point, relax_across(objective, moved, [heading, *held], _ACROSS)
            is_rising = dot(comm, point.residual, heading) > 0
            if was_rising not in (None, is_rising):
                yield min(last, point, key=lambda each: manifold.gradient(each, 0.1).norm)
            was_rising, heading = is_rising, point.x - last.x
            has_collapsed = largest(comm, np.abs(heading)) > 3 * stride  # the front has gone
            if has_collapsed:
                yield point
            if has_collapsed or point.energy > ceiling:
                return
