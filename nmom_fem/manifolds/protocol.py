"""What the rest of the package may ask of a manifold, and what all of ours share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from nmom_fem.discrete.riesz import RieszMap
from nmom_fem.levels.functional import Functional
from nmom_fem.levels.level import Level
from nmom_fem.levels.transfer import Transfer
from nmom_fem.problem.constraints import Multipliers
from nmom_fem.runtime.parallel import Array, Linear, dot

ENERGY_NOISE = 1e-11  # of ‖u‖²: energies that agree this well may differ by rounding alone
_NEAR_ZERO = 1e-2  # of its scale; a smaller value's relative error is taken against this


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
    multipliers: Multipliers = (0.0,)  # μ, where E′(u) = μu in each group of components


@dataclass(frozen=True)
class Gradient:
    """A gradient in some metric M: `covector` is M times `vector`."""

    vector: Array
    covector: Array
    norm: float

    @classmethod
    def of(cls, comm: MPI.Comm, vector: Array, covector: Array) -> Self:
        return cls(vector, covector, math.sqrt(abs(dot(comm, vector, covector))))


@dataclass(frozen=True)
class Projection:
    """A projection onto a tangent space, along the directions in which the retraction moves."""

    vector: Linear = lambda vector: vector
    covector: Linear = lambda covector: covector  # the transpose


class Manifold(ABC):
    """A set whose minima are critical points of E."""

    morse_index = 1  # of a minimum
    shortest_step = 1e-20  # that a line search tries, relative to its first
    base: Point | None = None  # the stable solution from which rays start, unless that is 0
    ends: Sequence[Point] = ()  # the minima from which its saddles' barriers are taken
    is_climbed = False  # whether its solutions are passes on it, rather than minima
    is_bounded = False
    holds_zero = False
    is_cone = True  # whether every multiple of a vector has the same point
    # Why a start may have no point on it.
    unreachable = "its energy is not finite"

    def __init__(self, level: Level) -> None:
        self.level, self.comm, self.functional = level, level.comm, level.functional

    @property
    def riesz(self) -> RieszMap:
        return self.level.riesz

    @abstractmethod
    def point(self, x: Array) -> Point | None:
        """Pull a state onto the manifold; None if it has no image there."""

    def toward(self, direction: Array) -> Point | None:
        """Find the point that lies that way from the origin."""
        return self.point(direction if self.base is None else self.base.x + direction)

    def offset(self, point: Point) -> Array:
        return point.x if self.base is None else point.x - self.base.x

    def on(self, transfer: Transfer) -> "Manifold":
        """Make the same manifold on the target level. Raises InputError if it has none."""
        return type(self)(transfer.target)

    def retract(self, point: Point, step: Array) -> Point | None:
        return self.point(point.x + step)

    def is_at_edge(self, point: Point) -> bool:
        """Tell whether the manifold ends beside a point, so that no step leaves it."""
        return False

    def vanished(self, point: Point, first_norm: float) -> Point | None:
        """Give u = 0 if iterates have come close to it, where no relative tolerance is ever met."""
        return None

    def stride(self, point: Point) -> float:
        """Give the most that a step from this point may change any unknown."""
        return math.inf

    def project(self, point: Point, direction: Array) -> Array:
        """Make a direction tangent, keeping it one of descent; it may be changed in place."""
        return direction

    @abstractmethod
    def projection(self, point: Point, hessian: Linear) -> Projection:
        """Make the P for which Pᵀ E″ P is the Hessian of E on the manifold."""

    def retracted_along(self, point: Point) -> list[Array]:
        """List the directions in which the retraction moves."""
        return [self.offset(point)]

    # The equation that its minima solve

    def perturbations(self, point: Point) -> Projection:
        """Project onto the directions among which the Morse index is counted."""
        return Projection()

    def hessian(self, point: Point) -> AbstractContextManager[Linear]:
        return self.functional.hessian(point.x)

    def lagrangian(self, functional: Functional, x: Array, point: Point) -> tuple[float, Array]:
        """Evaluate what is stationary at `point`, and its derivative, on any discretisation."""
        return functional.energy_and_residual(x)

    # Energies

    def energy_scale(self, point: Point) -> float:
        """Give the size that energies are compared by: positive, and blind to a constant in E."""
        return abs(point.energy - (self.base.energy if self.base else self._energy_at_zero))

    def error_unit(self, point: Point) -> float:
        """Give what the error of a point's energy is relative to."""
        return error_unit(point.energy, self.energy_scale(point))

    @cached_property
    def _energy_at_zero(self) -> float:
        is_power = self.functional.power is not None
        return 0.0 if is_power else self.functional.energy(np.zeros(self.level.assembler.size))

    # Gradients in the level's metric

    def free_gradient(self, point: Point, tolerance: float = 1e-10) -> Gradient:
        """Find ∇E(u) = u - ψ, as a correction so that no digits cancel."""
        vector = self.riesz.solve(point.residual, tolerance)
        return Gradient.of(self.comm, vector, point.residual)

    def gradient(self, point: Point, tolerance: float = 1e-10) -> Gradient:
        """Find the Riemannian gradient."""
        return self.free_gradient(point, tolerance)

    def _point(
        self, x: Array, energy: float, residual: Array, image: Array, norm: float, **more: Any
    ) -> Point | None:
        if not (math.isfinite(energy) and 0 < norm < 1e150):
            return None
        assembler = self.level.assembler
        u = assembler.function(assembler.lifted(x))
        x = u.x.array[: len(x)] if assembler.lift is None else x
        return Point(u, x, energy, residual, image, norm, **more)


def error_unit(value: float, scale: float) -> float:
    """Give what the error of a value is relative to: itself, unless it is nearly zero."""
    return max(abs(value), _NEAR_ZERO * scale)
