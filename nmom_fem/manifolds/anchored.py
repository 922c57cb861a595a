"""The feasible states as seen from one of them, for the saddles between minima."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np

from nmom_fem.levels.functional import Functional
from nmom_fem.levels.level import Level
from nmom_fem.levels.transfer import Transfer
from nmom_fem.manifolds.protocol import Gradient, Manifold, Point, Projection, error_unit
from nmom_fem.manifolds.sphere import feasible_set
from nmom_fem.runtime.parallel import Array, Linear, dot, largest

type FindMinimum = Callable[[Level, Array | None], Point]  # from a guess; may raise InputError

_STRIDE = 0.25  # the most that a step may change u anywhere, over its offset from the anchor


class Anchored(Manifold):
    """Measures states from an anchor, and keeps steps too short to leap over a barrier.

    A nucleus is a small part of a state, which may itself be 0, so only its offset has a meaning.
    Within `nearest`, an offset from the anchor, the lengths stay those of that offset.
    """

    morse_index = 0
    is_cone = False

    def __init__(self, level: Level, anchor: Array, nearest: Array | None = None) -> None:
        super().__init__(level)
        self.anchor, self._feasible = anchor, feasible_set(level)
        self.is_bounded = self._feasible.is_bounded
        self._least = (0.0, 0.0) if nearest is None else self._measure(nearest)

    def point(self, x: Array) -> Point | None:
        if (point := self._feasible.point(x)) is None:
            return None
        norm = max(self._measure(point.x - self.anchor)[0], self._least[0])
        return replace(point, norm=norm or point.norm)

    def stride(self, point: Point) -> float:
        return _STRIDE * max(largest(self.comm, np.abs(point.x - self.anchor)), self._least[1])

    def retract(self, point: Point, step: Array) -> Point | None:
        is_short = largest(self.comm, np.abs(step)) <= self.stride(point)
        return self.point(point.x + step) if is_short else None

    def _measure(self, offset: Array) -> tuple[float, float]:
        square = dot(self.comm, offset, self.riesz.inner(offset))
        return math.sqrt(abs(square)), largest(self.comm, np.abs(offset))

    # The geometry is that of the feasible set.

    def project(self, point: Point, direction: Array) -> Array:
        return self._feasible.project(point, direction)

    def projection(self, point: Point, hessian: Linear) -> Projection:
        return self._feasible.projection(point, hessian)

    def retracted_along(self, point: Point) -> list[Array]:
        return self._feasible.retracted_along(point)

    def perturbations(self, point: Point) -> Projection:
        return self._feasible.perturbations(point)

    def hessian(self, point: Point) -> AbstractContextManager[Linear]:
        return self._feasible.hessian(point)

    def lagrangian(self, functional: Functional, x: Array, point: Point) -> tuple[float, Array]:
        return self._feasible.lagrangian(functional, x, point)

    def gradient(self, point: Point, tolerance: float = 1e-10) -> Gradient:
        return self._feasible.gradient(point, tolerance)

    def energy_scale(self, point: Point) -> float:
        return point.norm**2 / 2


class Passes(Anchored):
    """On it the solutions are mountain passes: maxima along one direction, and minima across it.

    They are measured from the first of the `ends`, which are minima; without any, from 0.
    """

    morse_index = 1
    is_climbed = True

    def __init__(self, level: Level, ends: Sequence[Point], find_minimum: FindMinimum) -> None:
        super().__init__(level, ends[0].x if ends else np.zeros(level.assembler.size))
        self.ends, self._find_minimum = ends, find_minimum

    def on(self, transfer: Transfer) -> Manifold:
        level = transfer.target
        ends = [self._find_minimum(level, transfer.state(end.x)) for end in self.ends]
        return Passes(level, ends, self._find_minimum)

    def energy_scale(self, point: Point) -> float:
        return abs(point.energy - (self.ends[0].energy if self.ends else self._energy_at_zero))

    def error_unit(self, point: Point) -> float:
        """Make the error relative to the barrier too, which may be far less than the energy."""
        return min(error_unit(point.energy, scale := self.energy_scale(point)), scale)
