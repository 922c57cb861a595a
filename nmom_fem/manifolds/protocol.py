"""What the loop needs of a manifold, and what all of ours share."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from dolfinx import fem

from nmom_fem.discrete.level import Level
from nmom_fem.runtime.parallel import Array, Linear, dot, dots

# Energies that agree this well may differ by rounding alone.
_ENERGY_NOISE = 1e-11
_ROUNDING = 1e-15  # of the terms that cancel in u·Au, which are huge on tiny cells


@dataclass(frozen=True)
class Point:
    """An iterate, with all that its retraction has computed."""

    u: fem.Function
    x: Array  # the unknowns of u that this rank owns
    energy: float
    residual: Array  # E′(u)
    image: Array  # A u
    norm: float  # ‖u‖_H
    stretch: float = 1.0  # by how much the retraction scaled its argument


@dataclass(frozen=True)
class Gradient:
    """A gradient in some metric M: `covector` is M times `vector`."""

    vector: Array
    covector: Array
    norm: float


@dataclass(frozen=True)
class Projection:
    """Onto a tangent space, along the directions in which the retraction moves."""

    vector: Linear
    covector: Linear  # the transpose


class Manifold(ABC):
    """A set on which E is stationary along some directions: minima on it are saddles of E."""

    morse_index = 1  # of a minimum
    shortest_step = 1e-20  # that a line search tries, relative to its first

    def __init__(self, level: Level) -> None:
        self.level, self.comm = level, level.comm
        self.riesz, self.functional = level.riesz, level.functional
        self._noise: float | None = None

    @abstractmethod
    def point(self, v: Array) -> Point | None:
        """Pull a vector onto the manifold; None if it has no image there."""

    def on(self, level: Level, carry: Linear) -> "Manifold":
        """The same manifold on another level, to which `carry` takes vectors."""
        return type(self)(level)

    def retract(self, point: Point, step: Array) -> Point | None:
        return self.point(point.x + step)

    def project(self, point: Point, direction: Array) -> Array:
        """Make a direction tangent, keeping it one of descent; it may be changed in place."""
        return direction

    @abstractmethod
    def projection(self, point: Point, hessian: Linear) -> Projection:
        """The P for which Pᵀ E″ P is the Hessian of E on the manifold."""

    def free_gradient(self, point: Point, tolerance: float = 1e-10) -> Gradient:
        """∇E(u) = u - ψ, solved for as a correction so that no digits cancel."""
        return self._gradient(self.riesz.solve(point.residual, tolerance), point.residual)

    def gradient(self, point: Point, tolerance: float = 1e-10) -> Gradient:
        """The Riemannian gradient in the H-inner product."""
        return self.free_gradient(point, tolerance)

    def preconditioned_gradient(self, point: Point) -> Gradient:
        """The gradient in the preconditioner's metric, which vanishes where the true one does."""
        return self._gradient(self.riesz.precondition(point.residual), point.residual)

    def _gradient(self, vector: Array, covector: Array) -> Gradient:
        return Gradient(vector, covector, math.sqrt(abs(dot(self.comm, vector, covector))))

    def energy_change(self, old: Point, new: Point) -> float:
        """E(new) - E(old), by the trapezoid rule where subtraction would leave only rounding."""
        direct = new.energy - old.energy
        if abs(direct) > 1e4 * (noise := self._relative_noise(old) * old.norm**2):
            return direct
        step = new.x - old.x
        trapezoid = sum(dots(self.comm, (old.residual, step), (new.residual, step))) / 2
        return trapezoid if abs(trapezoid - direct) <= noise else direct

    def _relative_noise(self, point: Point) -> float:
        if self._noise is None:
            cancelling = dot(self.comm, point.x, self.riesz.inner.diagonal() * point.x)
            self._noise = max(_ENERGY_NOISE, _ROUNDING * cancelling / point.norm**2)
        return self._noise

    def _point(
        self, x: Array, energy: float, residual: Array, image: Array, norm: float, stretch: float
    ) -> Point | None:
        if not (math.isfinite(energy) and 0 < norm < 1e150):
            return None
        u = self.level.assembler.function(x)
        return Point(u, u.x.array[: len(x)], energy, residual, image, norm, stretch)
