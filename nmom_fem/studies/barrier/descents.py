"""Go down one side of a saddle, in short steps, to the minimum that lies there."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from nmom_fem.analysis.symmetry.orbits import find_orbit
from nmom_fem.manifolds.anchored import Anchored
from nmom_fem.manifolds.protocol import Point
from nmom_fem.optimize.ascent import find_lowest_mode, relax_across
from nmom_fem.optimize.objective import Objective
from nmom_fem.optimize.stopping import Stopping
from nmom_fem.runtime.parallel import Array, largest
from nmom_fem.solver.descent import Plan, descend
from nmom_fem.solver.run import Run

_STOPPING = Stopping(max_iterations=5_000)
_ACROSS = 1e-5  # the relative gradient that a step along a flat valley leaves across it
_MOST_FLAT_STEPS, _MOST_RESTS = 400, 40
_MOST_KEPT = 64  # states of a trail


@dataclass(frozen=True)
class Waypoint:
    x: Array
    energy: float


class Downhill:
    """One descent, whose `trail` leads from the saddle to where it ended, ever lower.

    A front may rest where the energy is flat, or where the cells hold it. So changes of energy
    within `margin` stop nothing: the descent walks on along its softest mode.
    """

    def __init__(self, run: Run, manifold: Anchored, saddle: Point, margin: float) -> None:
        self.run, self.manifold, self.margin = run, manifold, margin
        self.trail = [Waypoint(saddle.x, saddle.energy)]

    def follow(self, heading: Array, is_known: Callable[[Point], bool]) -> Point | None:
        """Find the minimum that way; None if the energy rises, or falls without bound."""
        point, minimum = self.manifold.point(self.trail[0].x), None
        for _ in range(_MOST_RESTS):
            if point is None or (lower := self._walk(point, heading)) is None:
                return minimum
            descent = descend(self.run, self.manifold, lower, Plan(_STOPPING, watch=self._record))
            if not descent.outcome.is_near_rest:
                return None
            point = minimum = descent.point
            if is_known(minimum):
                return minimum
            heading = point.x - self.trail[0].x
        return None

    def _walk(self, start: Point, heading: Array) -> Point | None:
        """Follow the valley until the energy has left the margin; None unless it has fallen."""
        manifold, symmetries, point = self.manifold, self.run.symmetries, start
        objective = Objective(manifold)
        with closing(objective.preconditioner):
            for step in range(_MOST_FLAT_STEPS):
                orbit = find_orbit(symmetries, manifold, point, symmetries.translations)
                objective.hold(point, orbit)
                if (lowest := find_lowest_mode(objective, point, heading)) is None:
                    return None
                heading = lowest[1]
                stride = min((1 + step) / 6, 0.5) * manifold.stride(point)
                length = stride / largest(manifold.comm, np.abs(heading))
                if (moved := objective.retract(point, length * heading)) is None:
                    return None
                point = relax_across(objective, moved, [heading], _ACROSS)
                if point.energy > start.energy + self.margin:
                    return None
                self._record(point)
                if point.energy < start.energy - self.margin:
                    return manifold.point(point.x)
        return None

    def _record(self, point: Point) -> None:
        if point.energy < self.trail[-1].energy:
            if len(self.trail) == _MOST_KEPT:  # thin out all but the shape of the summit
                del self.trail[_MOST_KEPT // 4 :: 2]
            self.trail.append(Waypoint(point.x, point.energy))
