"""The one loop: gradient, test, direction, step."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from nmom_fem.manifolds.protocol import Gradient, Point
from nmom_fem.optimize.directions import Direction
from nmom_fem.optimize.objective import Objective
from nmom_fem.optimize.steps import Step, StepRule
from nmom_fem.optimize.stopping import DEFAULT_TOLERANCE, Stopping
from nmom_fem.runtime.heartbeat import beat
from nmom_fem.runtime.parallel import largest

# At this relative gradient, so many steps without a new low mean that rounding has taken over.
_ROUNDING_FLOOR = 1e-11
_PATIENCE = 200
_NORM_TOLERANCE = 0.2
_STEEP = 1e-3  # a relative gradient that no rounding explains


class Status(StrEnum):
    CONVERGED = "converged"
    MAX_ITERATIONS = "max_iterations"
    STALLED = "stalled"
    DIVERGED = "diverged"
    SADDLE = "saddle"
    MEMORY_LIMIT = "memory_limit"
    ACCURACY_NOT_REACHED = "accuracy_not_reached"
    INTERRUPTED = "interrupted"


@dataclass(frozen=True)
class Iterate:
    iteration: int
    energy: float
    gradient_norm: float
    step: float  # that led here
    reference_energy: float  # C_n


@dataclass(frozen=True)
class Outcome:
    point: Point
    status: Status
    iterations: int
    gradient_norm: float

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def is_near_rest(self) -> bool:
        return self.gradient_norm < _STEEP * self.point.norm

    @property
    def has_run_off(self) -> bool:
        """Whether it ended far from any critical point, and not for want of steps."""
        return not self.is_near_rest and self.status in (Status.DIVERGED, Status.STALLED)

    @property
    def is_usable(self) -> bool:
        """Whether it met the default tolerance, though rounding may have kept it from its own."""
        return self.gradient_norm <= DEFAULT_TOLERANCE * self.point.norm


type Monitor = Callable[[Point, Iterate], None]
# Given an iterate, its number, and whether it has converged: the same point anew, if the
# metric or the pin has been changed.
type Review = Callable[[Point, int, bool], Point | None]


def minimise(
    objective: Objective,
    start: Point,
    parts: tuple[Direction, StepRule],
    stopping: Stopping,
    monitor: Monitor | None = None,
    review: Review | None = None,
) -> Outcome:
    """Iterate from `start` until `stopping` is met or no step can be taken."""
    direction, step_rule = parts
    test = _Test(objective, stopping)
    step, iteration = Step(start, 0.0), 0
    while True:
        point = step.point
        gradient = direction.gradient(point)
        status = test(point, gradient, iteration)
        is_done = status is Status.CONVERGED
        if review and (is_done or not status) and (revised := review(point, iteration, is_done)):
            direction.forget()
            point, test = revised, _Test(objective, stopping)
            gradient = direction.gradient(point)
            status = test(point, gradient, iteration)
        if monitor is None:
            beat(objective.comm, f"{objective.manifold.level.dofs:,} unknowns: step {iteration}")
        else:
            reference = point.energy + step.slack
            monitor(point, Iterate(iteration, point.energy, test.norm, step.length, reference))
        if status is None:
            taken = step_rule(point, gradient, direction(point, gradient))
            if taken is None and direction.forget():
                taken = step_rule(point, gradient, direction(point, gradient))
            if taken is not None:
                step, iteration = taken, iteration + 1
                continue
            status = Status.STALLED
        norm = test.norm if status in (Status.CONVERGED, Status.DIVERGED) else test.true_norm(point)
        return Outcome(point, status, iteration, norm)


class _Test:
    """Decides when to stop. A preconditioner's norm only says when to measure the true one."""

    def __init__(self, objective: Objective, stopping: Stopping) -> None:
        self.objective, self.stopping = objective, stopping
        self.norm = math.inf
        self._calibration = 1.0
        self._lowest = math.inf, 0

    def true_norm(self, point: Point) -> float:
        return self.objective.manifold.gradient(point, _NORM_TOLERANCE).norm

    def __call__(self, point: Point, gradient: Gradient, iteration: int) -> Status | None:
        self.norm = self._calibration * gradient.norm
        if not math.isfinite(self.norm):
            return Status.DIVERGED
        if self._is_small(point) and self._residual_is_small(point):
            if not self.objective.preconditioner.is_exact and gradient.norm > 0:
                self.norm = self.objective.manifold.riesz.dual_norm(
                    gradient.covector, gradient.vector
                )
                self._calibration = self.norm / gradient.norm
            if self._is_small(point):
                return Status.CONVERGED
        self._lowest = min(self._lowest, (self.norm / point.norm, iteration))
        at_floor = self._lowest[0] < _ROUNDING_FLOOR and iteration > self._lowest[1] + _PATIENCE
        if at_floor or self.norm == 0:
            return Status.STALLED
        return Status.MAX_ITERATIONS if iteration >= self.stopping.max_iterations else None

    def _is_small(self, point: Point) -> bool:
        relative, absolute = self.stopping.tol, self.stopping.abs_tol
        return (relative is None or self.norm <= relative * point.norm) and (
            absolute is None or self.norm < absolute
        )

    def _residual_is_small(self, point: Point) -> bool:
        if self.stopping.residual_tol is None:
            return True
        pointwise = self.objective.manifold.level.l2_riesz.solve(point.residual, 1e-4)
        return largest(self.objective.comm, np.abs(pointwise)) < self.stopping.residual_tol
