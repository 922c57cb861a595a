"""What the rest of the package may ask of a manifold, and what all of ours share."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from dolfinx import fem

from nmom_fem.discrete.functional import Functional
from nmom_fem.discrete.level import Level, Transfer
from nmom_fem.discrete.riesz import RieszMap
from nmom_fem.manifolds.pin import Pin
from nmom_fem.runtime.parallel import Array, Linear, dot, dots, total

# Energies that agree this well may differ by rounding alone.
_ENERGY_NOISE = 1e-11
_ROUNDING = 1e-15  # of the terms that cancel in u·Au, which are huge on tiny cells
_NEAR_ZERO = 1e-2  # of the energy scale; a smaller energy's relative error is taken against this


@dataclass(frozen=True)
class Point:
    """An iterate, with all that its retraction has computed."""

    u: fem.Function
    x: Array  # the unknowns of u that this rank owns, without boundary values
    energy: float
    residual: Array  # E′(u), less the forces of a constraint and of a pin
    image: Array  # A (u - origin)
    norm: float  # ‖u - origin‖_H
    stretch: float = 1.0  # by how much the retraction scaled its argument
    multiplier: float = 0.0  # μ, where E′(u) = μu
    tilt: float = 0.0  # the energy's slope along the orbit that is pinned


@dataclass(frozen=True)
class Gradient:
    """A gradient in some metric M: `covector` is M times `vector`."""

    vector: Array
    covector: Array
    norm: float


@dataclass(frozen=True)
class Projection:
    """Onto a tangent space, along the directions in which the retraction moves."""

    vector: Linear = lambda vector: vector
    covector: Linear = lambda covector: covector  # the transpose

    def restrict(self, operator: Linear) -> Linear:
        return lambda vector: self.covector(operator(self.vector(vector)))


class Manifold(ABC):
    """A set whose minima are critical points of E."""

    morse_index = 1  # of a minimum
    shortest_step = 1e-20  # that a line search tries, relative to its first
    base: Point | None = None  # the stable solution from which rays start, unless that is 0
    stale_after = 0.07  # a state's relative change that pays for taking the metric anew
    holds_zero = False
    is_cone = True  # whether every multiple of a vector has the same point
    # Why a start may have no point on it.
    unreachable = "its energy is not finite"

    def __init__(self, level: Level) -> None:
        self.level, self.comm, self.functional = level, level.comm, level.functional
        self.pin: Pin | None = None
        self._noise: float | None = None

    @property
    def riesz(self) -> RieszMap:
        return self.level.riesz

    # Geometry

    @abstractmethod
    def point(self, x: Array) -> Point | None:
        """Pull a state onto the manifold; None if it has no image there."""

    def toward(self, direction: Array) -> Point | None:
        """The point that lies that way from the origin."""
        return self.point(direction if self.base is None else self.base.x + direction)

    def offset(self, point: Point) -> Array:
        return point.x if self.base is None else point.x - self.base.x

    def on(self, transfer: Transfer) -> "Manifold":
        """The same manifold on the target level. Raises InputError if it has none."""
        return type(self)(transfer.target)

    def retract(self, point: Point, step: Array) -> Point | None:
        return self.point(point.x + step)

    def project(self, point: Point, direction: Array) -> Array:
        """Make a direction tangent, keeping it one of descent; it may be changed in place."""
        return direction

    @abstractmethod
    def projection(self, point: Point, hessian: Linear) -> Projection:
        """The P for which Pᵀ E″ P is the Hessian of E on the manifold."""

    def retracted_along(self, point: Point) -> list[Array]:
        """The directions in which the retraction moves."""
        return [self.offset(point)]

    # The equation that its minima solve

    def perturbations(self, point: Point) -> Projection:
        """Onto the directions among which the Morse index is counted."""
        return Projection()

    @contextmanager
    def hessian(self, point: Point) -> Iterator[Linear]:
        with self.functional.hessian(point.x) as hessian:
            yield hessian

    def lagrangian(self, functional: Functional, x: Array, point: Point) -> tuple[float, Array]:
        """What is stationary at `point`, and its derivative, at a state of any discretisation."""
        return functional.energy_and_residual(x)

    # Energies

    def energy_scale(self, point: Point) -> float:
        """Positive, and blind to a constant in E: differences are judged against it."""
        return abs(point.energy - (self.base.energy if self.base else self._energy_at_zero))

    @cached_property
    def _energy_at_zero(self) -> float:
        is_power = self.functional.power is not None
        return 0.0 if is_power else self.functional.energy(np.zeros(self.level.assembler.size))

    def error_unit(self, point: Point) -> float:
        """What a relative error is relative to: the energy, unless that is nearly zero."""
        return max(abs(point.energy), _NEAR_ZERO * self.energy_scale(point))

    def energy_change(self, old: Point, new: Point) -> float:
        """E(new) - E(old), by the trapezoid rule where subtraction would leave only rounding."""
        direct = new.energy - old.energy
        noise = self._relative_noise(old) * old.norm**2 + 100 * _ROUNDING * abs(old.energy)
        if abs(direct) > 1e4 * noise:
            return direct
        step = new.x - old.x
        trapezoid = sum(dots(self.comm, (old.residual, step), (new.residual, step))) / 2
        return trapezoid if abs(trapezoid - direct) <= noise else direct

    def _relative_noise(self, point: Point) -> float:
        if self._noise is None:
            cancelling = dot(self.comm, point.x, self.riesz.inner.diagonal() * point.x)
            self._noise = max(_ENERGY_NOISE, _ROUNDING * cancelling / point.norm**2)
        return self._noise

    # Gradients

    @property
    def has_exact_preconditioner(self) -> bool:
        return self.riesz.is_direct

    def free_precondition(self, covector: Array) -> Array:
        return self.riesz.precondition(covector)

    def precondition(self, covector: Array) -> Array:
        return self.free_precondition(self.pin.release(covector) if self.pin else covector)

    def free_gradient(self, point: Point, tolerance: float = 1e-10) -> Gradient:
        """∇E(u) = u - ψ, solved for as a correction so that no digits cancel."""
        return self._gradient(self.riesz.solve(point.residual, tolerance), point.residual)

    def gradient(self, point: Point, tolerance: float = 1e-10) -> Gradient:
        """The Riemannian gradient in the H-inner product."""
        return self.free_gradient(point, tolerance)

    def preconditioned_gradient(self, point: Point) -> Gradient:
        """The gradient in the preconditioner's metric, which vanishes where the true one does."""
        return self._gradient(self.free_precondition(point.residual), point.residual)

    def _gradient(self, vector: Array, covector: Array) -> Gradient:
        return Gradient(vector, covector, math.sqrt(abs(dot(self.comm, vector, covector))))

    # Changes between steps

    def follows_state(self) -> bool:
        """Whether the metric should be taken anew as the state changes."""
        return self.level.problem.is_quasilinear and not self.level.problem.is_steered

    def refresh(self, point: Point, steps: int) -> bool:
        """Suit the metric to a point so many steps into a descent; False if it was suited."""
        if not self.follows_state():
            return False
        if (followed := self.level.followed) is not None:
            change = point.x - followed[0]
            moved, size = dots(
                self.comm, (change, self.riesz.inner(change)), (point.x, point.image)
            )
            if moved <= self.stale_after**2 * size:
                return False
        self.level.follow(point.x, point.multiplier)
        return True

    def focus(self, point: Point) -> None:
        """Suit the metric and the preconditioner to this very point, for its evidence."""
        if self.follows_state():
            self.level.follow(point.x, point.multiplier)

    def hold(self, point: Point, orbit: list[Array]) -> None:
        """Keep further steps H-orthogonal to these directions, or to none."""
        self.pin = None
        if orbit:
            along = self.retracted_along(point)
            moving = np.reshape(along, (len(along), len(point.x)))
            images = np.array([self.riesz.inner(row) for row in (*moving, *orbit)])
            ours, theirs = images[: len(moving)], images[len(moving) :]
            overlaps = total(self.comm, moving @ images.T)
            shares = np.linalg.solve(overlaps[:, : len(moving)], overlaps[:, len(moving) :])
            self.pin = Pin(
                self.comm, np.array(orbit), theirs - shares.T @ ours, self.free_precondition
            )

    def released(self) -> Self:
        """A copy without the pin."""
        free = copy.copy(self)
        free.pin = None
        return free

    def remeasured(self, point: Point) -> Point:
        """The same point, after a change of the metric or of the pin."""
        return self.retract(point, np.zeros_like(point.x)) or point

    def _point(
        self, x: Array, energy: float, residual: Array, image: Array, norm: float, **more: Any
    ) -> Point | None:
        if not (math.isfinite(energy) and 0 < norm < 1e150):
            return None
        assembler = self.level.assembler
        u = assembler.function(assembler.lifted(x))
        x = u.x.array[: len(x)] if assembler.lift is None else x
        point = Point(u, x, energy, residual, image, norm, **more)
        if self.pin is None:
            return point
        return replace(point, residual=self.pin.release(residual), tilt=self.pin.tilt(residual))
