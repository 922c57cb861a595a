"""A manifold that each ray from its origin meets once, or a product of such."""

from abc import abstractmethod

import numpy as np

from nmom_fem.manifolds.protocol import Gradient, Manifold, Point, Projection
from nmom_fem.runtime.parallel import Array, Linear, dot


class Hypersurface(Manifold):
    _normal: tuple[Array, Array] | None = None  # the latest, after the state that it belongs to

    @abstractmethod
    def find_normal(self, point: Point) -> Array:
        """Differentiate the constraint; the tangent space is the kernel of that."""

    def pair(self, covector: Array, vector: Array) -> Array | float:
        """Apply a covector. In a product, each unknown gets the value of its own factor."""
        return dot(self.comm, covector, vector)

    def normal(self, point: Point) -> Array:
        if self._normal is None or self._normal[0] is not point.x:
            self._normal = point.x, self.find_normal(point)
        return self._normal[1]

    def project(self, point: Point, direction: Array) -> Array:
        """Find the tangent vector that retracts to the same point as `direction`.

        Projecting along the ray needs no solve, and keeps the descent, as the residual has no
        part along it.
        """
        ray, normal = self.offset(point), self.normal(point)
        share = self.pair(normal, direction) / self.pair(normal, ray)
        direction -= share * ray
        direction /= np.maximum(1 + share, 0.5)
        return direction

    def projection(self, point: Point, hessian: Linear | None = None) -> Projection:
        ray, normal = self.offset(point), self.normal(point)
        normal = normal / self.pair(normal, ray)
        return Projection(
            lambda vector: vector - self.pair(normal, vector) * ray,
            lambda covector: covector - self.pair(covector, ray) * normal,
        )

    def gradient(self, point: Point, tolerance: float = 1e-10) -> Gradient:
        free, normal = self.free_gradient(point, tolerance).vector, self.normal(point)
        upward = self._normal_vector(point, free, tolerance)
        share = self.pair(point.residual, upward) / self.pair(normal, upward)
        return Gradient.of(self.comm, free - share * upward, point.residual - share * normal)

    def _normal_vector(self, point: Point, free: Array, tolerance: float) -> Array:
        """Find the gradient of the constraint, given that of E."""
        return self.riesz.solve(self.normal(point), tolerance)
