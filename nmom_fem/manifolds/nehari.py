"""The Nehari manifold ⟨E′(u), u⟩ = 0, with the retraction that scales along rays."""

import math

import numpy as np

from nmom_fem.discrete.functional import PowerFunctional
from nmom_fem.discrete.level import Level
from nmom_fem.manifolds.protocol import Gradient, Manifold, Point, Projection
from nmom_fem.manifolds.ray import peak_of_ray
from nmom_fem.runtime.parallel import Array, Linear, dot, dots


def nehari_manifold(level: Level) -> "Nehari":
    return PowerNehari(level) if isinstance(level.functional, PowerFunctional) else Nehari(level)


class Nehari(Manifold):
    """For any functional: the scale is the root of a scalar equation."""

    def __init__(self, level: Level) -> None:
        super().__init__(level)
        self._growth = 2.0  # p - 1 for a pure power; learnt from each root search
        self._normal: tuple[Point, Array] | None = None

    def point(self, v: Array) -> Point | None:
        image = self.riesz.inner(v)
        square = dot(self.comm, v, image)
        if not 0 < square < math.inf:
            return None
        residual = image

        def ratio(scale: float) -> float:
            nonlocal residual
            residual = self.functional.residual(scale * v)
            return 1 - dot(self.comm, residual, v) / (scale * square)

        with np.errstate(all="ignore"):
            if (found := peak_of_ray(ratio, self._growth)) is None:
                return None
        scale, self._growth = found
        x, norm = scale * v, scale * math.sqrt(square)
        return self._point(x, self.functional.energy(x), residual, scale * image, norm, scale)

    def normal(self, point: Point) -> Array:
        """G′(u): the tangent space is its kernel."""
        if self._normal is None or self._normal[0] is not point:
            self._normal = point, self.functional.constraint_gradient(point.x)
        return self._normal[1]

    def project(self, point: Point, direction: Array) -> Array:
        """The tangent vector that retracts to the same point as `direction`.

        Projecting along u rather than ∇G needs no solve, and E′(u) u = 0 keeps the descent.
        """
        share = self._radial_share(point, direction)
        direction -= share * point.x
        direction /= max(1 + share, 0.5)
        return direction

    def _radial_share(self, point: Point, direction: Array) -> float:
        normal = self.normal(point)
        along, across = dots(self.comm, (normal, direction), (normal, point.x))
        return along / across

    def projection(self, point: Point, hessian: Linear) -> Projection:
        normal = self.normal(point)
        normal = normal / dot(self.comm, normal, point.x)
        return Projection(
            lambda vector: vector - dot(self.comm, normal, vector) * point.x,
            lambda covector: covector - dot(self.comm, covector, point.x) * normal,
        )

    def gradient(self, point: Point, tolerance: float = 1e-10) -> Gradient:
        free, normal = self.free_gradient(point, tolerance).vector, self.normal(point)
        upward = self._normal_vector(point, free, tolerance)
        along, across = dots(self.comm, (point.residual, upward), (normal, upward))
        share = along / across
        return self._gradient(free - share * upward, point.residual - share * normal)

    def _normal_vector(self, point: Point, free: Array, tolerance: float) -> Array:
        """∇G(u), given ∇E(u)."""
        return self.riesz.solve(self.normal(point), tolerance)


class PowerNehari(Nehari):
    """For the power family: b(ρv) = ρ^p b(v), so one load assembly gives everything."""

    functional: PowerFunctional

    def point(self, v: Array) -> Point | None:
        p = self.functional.problem.p
        image, load = self.riesz.inner(v), self.functional.load(v)
        square, nonlinear = dots(self.comm, (v, image), (v, load))
        if not (0 < square < math.inf and 0 < nonlinear < math.inf):
            return None
        ratio = square / nonlinear
        if not abs(math.log(square) / 2 + math.log(ratio) / (p - 1)) < 340:
            return None
        scale = ratio ** (1 / (p - 1))
        norm = scale * math.sqrt(square)
        image *= scale
        load *= -scale * ratio
        load += image
        return self._point(scale * v, (0.5 - 1 / (p + 1)) * norm**2, load, image, norm, scale)

    def normal(self, point: Point) -> Array:
        p = self.functional.problem.p
        return (1 - p) * point.image + (1 + p) * point.residual

    def _radial_share(self, point: Point, direction: Array) -> float:
        p = self.functional.problem.p
        along, slope = dots(self.comm, (point.image, direction), (point.residual, direction))
        return (along + slope * (1 + p) / (1 - p)) / point.norm**2

    def _normal_vector(self, point: Point, free: Array, tolerance: float) -> Array:
        p = self.functional.problem.p
        return (1 - p) * point.x + (1 + p) * free
