"""The nodal Nehari set, whose minimum is the lowest sign-changing solution."""

import numpy as np

from nmom_fem.manifolds.peaks import PeakManifold
from nmom_fem.manifolds.protocol import Point
from nmom_fem.runtime.parallel import Array


class NodalNehari(PeakManifold):
    """Sign-changing functions whose positive and negative parts are each at their peak."""

    morse_index = 2
    unreachable = (
        "it must take both signs, and the energy must have a maximum along the ray of each part "
        "(assumption A1)"
    )

    def point(self, x: Array) -> Point | None:
        parts = [self._rays.point(part) for part in (np.maximum(x, 0), np.minimum(x, 0))]
        self._inverse_curvature = None
        return self._peak(parts[0].x + parts[1].x) if parts[0] and parts[1] else None

    def span(self, v: Array) -> tuple[Array, Array] | None:
        parts = np.array([np.maximum(v, 0), np.minimum(v, 0)])
        weights = np.array([self._norm(part) for part in parts])
        return (parts / weights[:, None], weights) if weights.min() > 0 else None

    def turning(self, point: Point, rows: Array) -> Array:
        weights = [self._norm(point.x * (row != 0)) for row in rows]
        return (rows != 0) * point.residual / np.array(weights)[:, None]

    def is_intact(self, shares: Array) -> bool:
        return bool(shares.min() > 1e-12)
