"""No constraint at all: a minimum is a stable solution."""

import math

import numpy as np

from nmom_fem.manifolds.protocol import Manifold, Point, Projection
from nmom_fem.runtime.parallel import Array, Linear, anywhere, dot

_VANISHED = 1e-5  # of the first iterate's norm


class Free(Manifold):
    morse_index = 0
    holds_zero = True
    is_cone = False

    def point(self, x: Array) -> Point | None:
        with np.errstate(all="ignore"):
            energy, residual = self.functional.energy_and_residual(x)
        image = self.riesz.inner(x)
        # A constant boundary value has no H-norm, and the zero solution no size at all.
        norm = self.level.inner_product.norm(x) + 1e-3 * math.sqrt(abs(dot(self.comm, x, image)))
        return self._point(x, energy, residual, image, norm or 1.0)

    def vanished(self, point: Point, first_norm: float) -> Point | None:
        if point.norm > _VANISHED * first_norm or (zero := self.point(0 * point.x)) is None:
            return None
        is_solution = not anywhere(self.comm, zero.residual.any())
        return zero if is_solution and zero.energy <= point.energy else None

    def projection(self, point: Point, hessian: Linear) -> Projection:
        return Projection()

    def retracted_along(self, point: Point) -> list[Array]:
        return []

    def energy_scale(self, point: Point) -> float:
        return point.norm**2 / 2
