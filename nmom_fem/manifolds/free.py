"""No constraint at all: a minimum is a stable solution."""

import math

from nmom_fem.manifolds.protocol import Manifold, Point, Projection
from nmom_fem.runtime.parallel import Array, Linear, dot


class Free(Manifold):
    morse_index = 0
    holds_zero = True
    is_cone = False

    def point(self, x: Array) -> Point | None:
        energy, residual = self.functional.energy_and_residual(x)
        image = self.riesz.inner(x)
        # A constant boundary value has no H-norm, and the zero solution no size at all.
        norm = self.level.inner_product.norm(x) + 1e-3 * math.sqrt(abs(dot(self.comm, x, image)))
        return self._point(x, energy, residual, image, norm or 1.0)

    def projection(self, point: Point, hessian: Linear) -> Projection:
        return Projection()

    def retracted_along(self, point: Point) -> list[Array]:
        return []

    def energy_scale(self, point: Point) -> float:
        return point.norm**2 / 2
