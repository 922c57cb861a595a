"""Descent directions. Each says which gradient it needs, and may remember past iterates."""

from typing import Protocol

from nmom_fem.manifolds.protocol import Gradient, Point
from nmom_fem.optimize.objective import Objective
from nmom_fem.runtime.parallel import Array, dot, dots


class Direction(Protocol):
    def gradient(self, point: Point) -> Gradient: ...

    def __call__(self, point: Point, gradient: Gradient) -> Array: ...

    def forget(self) -> bool:
        """Drop the memory after a failed step; False if there was none."""


class Steepest:
    """Minus the Riemannian gradient, from an accurate solve."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective

    def gradient(self, point: Point) -> Gradient:
        return self.objective.manifold.gradient(point)

    def __call__(self, point: Point, gradient: Gradient) -> Array:
        return -gradient.vector

    def forget(self) -> bool:
        return False


class LocalMinimax(Steepest):
    """The step v - α ∇E(u) on the unit sphere, seen from u = ‖u‖ v."""

    def gradient(self, point: Point) -> Gradient:
        return self.objective.manifold.free_gradient(point)

    def __call__(self, point: Point, gradient: Gradient) -> Array:
        return -point.norm * gradient.vector


class ConjugateGradients:
    """Preconditioned Polak-Ribière+, with transport by projection."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self._last: tuple[Gradient, Array] | None = None

    def gradient(self, point: Point) -> Gradient:
        return self.objective.gradient(point)

    def __call__(self, point: Point, gradient: Gradient) -> Array:
        direction = -gradient.vector
        if self._last is not None:
            old, previous = self._last
            overlap, slope = dots(
                self.objective.comm, (point.residual, old.vector), (point.residual, previous)
            )
            weight = max(0.0, (gradient.norm**2 - overlap) / old.norm**2)
            if weight * slope < 0.9 * gradient.norm**2:
                direction += weight * previous
        direction = self.objective.manifold.project(point, direction)
        self._last = gradient, direction
        return direction

    def forget(self) -> bool:
        had_memory, self._last = self._last is not None, None
        return had_memory


def slope(objective: Objective, point: Point, direction: Array) -> float:
    """Differentiate E along the retraction, at a point that lies on its curve."""
    return dot(objective.comm, point.residual, direction)
