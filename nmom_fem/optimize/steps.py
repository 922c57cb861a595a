"""Step rules: how far to go along a direction."""

from dataclasses import dataclass
from typing import Protocol

from nmom_fem.manifolds.protocol import Gradient, Point
from nmom_fem.optimize.directions import slope
from nmom_fem.optimize.method_choice import LineSearchConstants
from nmom_fem.optimize.objective import Objective
from nmom_fem.runtime.parallel import Array, dots

_MOST_ADJUSTMENTS = 8


@dataclass(frozen=True)
class Step:
    point: Point
    length: float
    slack: float = 0.0  # C_n - E(u_n)


class StepRule(Protocol):
    def __call__(self, point: Point, gradient: Gradient, direction: Array) -> Step | None: ...


class TrialStep(Protocol):
    def __call__(self, point: Point, gradient: Gradient) -> float: ...


@dataclass(frozen=True)
class FixedTrial:
    length: float

    def __call__(self, point: Point, gradient: Gradient) -> float:
        return self.length


class BarzilaiBorwein:
    """The paper's alternating trial steps; `on_sphere` measures them between unit vectors."""

    def __init__(
        self, objective: Objective, constants: LineSearchConstants, on_sphere: bool = False
    ) -> None:
        self.comm, self.constants, self.on_sphere = objective.comm, constants, on_sphere
        self._last: tuple[Point, Gradient] | None = None
        self._count = -1

    def __call__(self, point: Point, gradient: Gradient) -> float:
        last, self._last = self._last, (point, gradient)
        self._count += 1
        if last is None:
            return 1.0
        old, before = last
        now, then = (point.norm, old.norm) if self.on_sphere else (1.0, 1.0)
        w, aw = point.x / now - old.x / then, point.image / now - old.image / then
        y, ay = gradient.vector - before.vector, gradient.covector - before.covector
        ww, wy, yy = dots(self.comm, (w, aw), (w, ay), (y, ay))
        above, below = (ww, abs(wy)) if self._count % 2 == 0 else (abs(wy), yy)
        length = above / below if below > 0 else self.constants.alpha_max
        return min(max(self.constants.alpha_min, length), self.constants.alpha_max)


@dataclass(frozen=True)
class Unchecked:
    """Takes the trial step, whatever it does to the energy."""

    objective: Objective
    trial: TrialStep

    def __call__(self, point: Point, gradient: Gradient, direction: Array) -> Step | None:
        length = self.trial(point, gradient)
        new = self.objective.retract(point, length * direction)
        return None if new is None else Step(new, length)


class NonmonotoneArmijo:
    """The paper's backtracking against the running average C_n of the energies.

    It tracks C_n - E(u_n) rather than C_n, so the test stays sharp below the rounding of E.
    With `flatness`, an accepted step is adjusted until the slope has shrunk by that factor.
    """

    def __init__(
        self,
        objective: Objective,
        trial: TrialStep,
        constants: LineSearchConstants,
        flatness: float | None = None,
    ) -> None:
        self.objective, self.trial, self.constants = objective, trial, constants
        self.flatness = flatness
        self._slack, self._weight = 0.0, 1.0

    def __call__(self, point: Point, gradient: Gradient, direction: Array) -> Step | None:
        descent = slope(self.objective, point, direction)
        if not descent < 0:
            return None
        length = first = self.trial(point, gradient)
        while (found := self._attempt(point, direction, length, descent)) is None:
            length *= self.constants.beta
            if length < self.objective.manifold.shortest_step * first:
                return None
        if self.flatness is not None and length == first:
            found, length = self._flatten(point, direction, descent, found, length)
        new, change = found
        carried = self.constants.rho * self._weight
        self._weight = carried + 1
        self._slack = carried * (self._slack - change) / self._weight
        return Step(new, length, self._slack)

    def _attempt(
        self, point: Point, direction: Array, length: float, descent: float
    ) -> tuple[Point, float] | None:
        new = self.objective.retract(point, direction if length == 1 else length * direction)
        if new is None:
            return None
        change = self.objective.energy_change(point, new)
        enough = change <= self._slack + self.constants.sigma * length * descent
        return (new, change) if enough else None

    def _flatten(
        self,
        point: Point,
        direction: Array,
        descent: float,
        found: tuple[Point, float],
        length: float,
    ) -> tuple[tuple[Point, float], float]:
        """Secant steps on the slope, each kept only if it lowers the energy."""
        assert self.flatness is not None
        for _ in range(_MOST_ADJUSTMENTS):
            left = found[0].stretch * slope(self.objective, found[0], direction) / descent
            if abs(left) <= self.flatness:
                break
            better = length / max(1 - left, 0.1)
            again = self._attempt(point, direction, better, descent)
            if again is None or again[1] >= found[1]:
                break
            found, length = again, better
        return found, length
