"""Newton's method, split along the unstable modes of E″ and across them.

Each step goes to the critical point along those modes, and then minimises across them. So it
follows a curved valley, as of a kink that slides, where a straight Newton step would leave it.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise

import numpy as np

from nmom_fem.levels.eigen import (
    Eigenpairs,
    Pencil,
    eigenpairs_until,
    lowest_eigenpairs,
    precise_near_zero,
)
from nmom_fem.manifolds.protocol import Gradient, Point
from nmom_fem.optimize.loop import minimise
from nmom_fem.optimize.objective import Objective
from nmom_fem.optimize.pin import Pin
from nmom_fem.optimize.steps import Step
from nmom_fem.optimize.stopping import Stopping
from nmom_fem.optimize.trust_region import TrustRegion
from nmom_fem.runtime.parallel import Array, Linear, dot, largest, total

_MOST_STEPS, _MOST_STEPS_ACROSS = 200, 12
_FORCING = 0.02  # the share of the last gradient that may be left across the mode
_SOFT, _MOST_MODES = 0.05, 12  # an eigenvalue below which a mode is split off, and how many may be
_BLUR = 20  # the error of an eigenvalue in a curved valley, over the relative gradient
_PATIENCE = 12  # steps, over which the gradient must fall
_LONGEST = 0.7  # the most that a step along them may change u, over its height
_LEAST_SHARE = 1e-4  # of the manifold's stride, at which the steps have met no summit


class _Split:
    """What both methods share. Their norm is the metric's, whichever preconditioner serves."""

    objective: Objective

    def gradient(self, point: Point) -> Gradient:
        return self.objective.manifold.gradient(point, _FORCING)

    def forget(self) -> bool:
        return False


class Ascent(_Split):
    """Climbs to a mountain pass. Calling it gives the step; `accept` is the step rule."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self._steps = objective, 0
        self._mode: Array | None = None
        self._share = 0.5  # of the manifold's stride, that a step may take

    def __call__(self, point: Point, gradient: Gradient) -> Array:
        if (lowest := find_lowest_mode(self.objective, point, self._mode)) is None:
            self._mode = None
            return 0 * point.x
        (bend, self._mode), comm = lowest, self.objective.comm
        slope, height = dot(comm, point.residual, self._mode), largest(comm, np.abs(self._mode))
        longest = self._share * self.objective.manifold.stride(point) / height
        length = min(abs(slope / bend), longest) if bend < 0 else longest
        return math.copysign(length, slope) * self._mode

    def accept(self, point: Point, gradient: Gradient, direction: Array) -> Step | None:
        self._steps, objective = self._steps + 1, self.objective
        if self._mode is None or self._steps > _MOST_STEPS or self._share < _LEAST_SHARE:
            return None
        if (moved := objective.retract(point, direction)) is None:
            return None
        new = relax_across(objective, moved, [self._mode], _FORCING * gradient.norm / point.norm)
        before, after = (dot(objective.comm, each.residual, direction) for each in (point, new))
        taken = largest(objective.comm, np.abs(direction)) / objective.manifold.stride(point)
        has_overshot = after < -before / 2 < 0 and taken > _LEAST_SHARE
        self._share = taken / 2 if has_overshot else min(1.3 * self._share, 0.9)
        return Step(new, taken)


class SplitNewton(_Split):
    """Goes to the nearest root of any index, with all modes that are negative or soft."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self._modes, self._share = objective, list[Array](), _LONGEST
        self._last: Array | None = None  # step
        self._energies, self._norms = list[float](), list[float]()
        self._lowest: list[Array] = []  # those modes, and the next

    def __call__(self, point: Point, gradient: Gradient) -> Array:
        def is_enough(found: Eigenpairs) -> bool:
            return found.values[-1] > _SOFT or len(found.values) > _MOST_MODES

        with _pencil(self.objective, point) as pencil:
            count, guesses = len(self._modes) + 1, [*map(self._onto(point), self._lowest)]
            spare = 1 if guesses else 2
            pairs = eigenpairs_until(pencil, is_enough, count, _to_a_percent, guesses, spare)
        # Far from the root the gradient blurs the values: a front that was held stays so.
        blur, held = _BLUR * gradient.norm / point.norm, len(self._modes)
        bends = [b for k, b in enumerate(pairs.values) if b < _SOFT + blur * (k < held)]
        self._modes, comm = pairs.vectors[: len(bends)], self.objective.comm
        self._lowest = pairs.vectors[: len(bends) + 1]
        if not 0 < len(bends) <= _MOST_MODES:
            self._modes = []
            return 0 * point.x
        bends = [b if b > blur else -abs(b) for b in bends]  # fronts rest at summits
        step = -total(comm, np.array(self._modes) @ point.residual) / bends @ self._modes
        has_turned = self._last is not None and dot(comm, step, self._last) < 0
        self._share = self._share / 2 if has_turned else min(1.5 * self._share, _LONGEST)
        longest, self._last = self._share * largest(comm, np.abs(point.x)), step
        return step * min(1, longest / (largest(comm, np.abs(step)) or 1))

    def accept(self, point: Point, gradient: Gradient, direction: Array) -> Step | None:
        objective, comm = self.objective, self.objective.comm
        self._energies.append(point.energy)
        self._norms.append(gradient.norm)
        is_hopeless = self._wanders() or not self._modes or self._share < _LONGEST / 100
        if is_hopeless or (moved := objective.retract(point, direction)) is None:
            return None
        new = relax_across(objective, moved, self._modes, _FORCING * gradient.norm / point.norm)
        return Step(new, largest(comm, np.abs(direction)) / largest(comm, np.abs(point.x)))

    def _wanders(self) -> bool:
        """Tell whether it neither nears a root nor climbs: the foot of a hill gets ever steeper."""
        energies, norms = self._energies, self._norms
        return (
            len(norms) > _PATIENCE and norms[-1] > norms[-_PATIENCE] and not is_climbing(energies)
        )

    def _onto(self, point: Point) -> Linear:
        return self.objective.manifold.perturbations(point).vector


def is_climbing(energies: Sequence[float]) -> bool:
    """Tell whether iterates have long risen at each step, as when fronts slide to a summit."""
    return len(energies) >= _PATIENCE and all(a < b for a, b in pairwise(energies[-_PATIENCE:]))


def _to_a_percent(values: Array) -> Array:
    """Allow residuals whose squares, over a gap of `_SOFT`, are a hundredth of the values."""
    return np.clip(np.sqrt(0.01 * _SOFT * np.abs(values)), 3e-6, None)


def find_lowest_mode(
    objective: Objective, point: Point, guess: Array | None
) -> tuple[float, Array] | None:
    """Find the least curvature beside the pin, and its direction: of unit length, as the guess."""
    with _pencil(objective, point) as pencil:
        guesses = [] if guess is None else [objective.manifold.perturbations(point).vector(guess)]
        pairs = lowest_eigenpairs(pencil, 1, precise_near_zero, guesses)
    if not pairs.values:
        return None
    mode = pairs.vectors[0]
    is_reversed = guess is not None and dot(objective.comm, pencil.metric(mode), guess) < 0
    return pairs.values[0], -mode if is_reversed else mode


@contextmanager
def _pencil(objective: Objective, point: Point) -> Iterator[Pencil]:
    manifold = objective.manifold
    onto, metric = manifold.perturbations(point), manifold.riesz.inner
    with objective.model(point) as model:
        yield Pencil(
            manifold.level, model.hessian, lambda w: onto.covector(metric(w)), model.precondition
        )


def relax_across(objective: Objective, point: Point, modes: list[Array], tolerance: float) -> Point:
    """Minimise the energy by steps that are H-orthogonal to some modes."""
    manifold, orbit = objective.manifold, list(objective.pin.orbit) if objective.pin else []
    across = Objective(manifold, Pin(manifold, point, modes + orbit, objective.preconditioner))
    across.preconditioner, region = objective.preconditioner, TrustRegion(across)
    stopping = Stopping(max(tolerance, 1e-14), max_iterations=_MOST_STEPS_ACROSS)
    with np.errstate(over="ignore", invalid="ignore"):  # the energy may fall without bound
        outcome = minimise(across, across.pinned(point), (region, region.accept), stopping)
    return objective.remeasured(outcome.point)
