"""The Nehari manifold ⟨E′(u), u⟩ = 0, with the retraction that scales along rays."""

import math

import numpy as np

from nmom_fem.levels.level import Level
from nmom_fem.levels.transfer import Transfer
from nmom_fem.manifolds.hypersurface import Hypersurface
from nmom_fem.manifolds.protocol import Manifold, Point
from nmom_fem.manifolds.ray import RaySearch
from nmom_fem.manifolds.turns import Kind, find_turns, select
from nmom_fem.runtime.parallel import Array, dot, dots

_NEAR_VALLEY = 1.3  # the factor on a summit within which a valley makes the manifold too steep


def nehari_manifold(level: Level) -> "Nehari":
    has_closed_form = level.functional.power is not None and level.metric_is_quadratic_part
    return PowerNehari(level) if has_closed_form else Nehari(level)


class Nehari(Hypersurface):
    """The Nehari manifold of any functional: a ray's scale is the root of a scalar equation."""

    unreachable = (
        "the energy has no maximum along its ray, which breaks assumption A1. A defocusing or "
        "merely quadratic term has none at all, and a saturating one only for wide starts. "
        "There may be no solution but 0; if there are minima, --stable and `barrier` serve"
    )

    def __init__(self, level: Level) -> None:
        super().__init__(level)
        self._find_peak = RaySearch()
        self._edge: tuple[Array, bool] | None = None  # the latest answer, after its state

    def on(self, transfer: Transfer) -> Manifold:
        return nehari_manifold(transfer.target)

    def slope(self, v: Array, scale: float) -> tuple[float, Array]:
        """Find the slope of the energy along the ray of v, and the residual there."""
        if self.base is None:
            residual = self.functional.residual(scale * v)
            return dot(self.comm, residual, v), residual
        residual = self.functional.residual(self.base.x + scale * v)
        return dot(self.comm, residual - self.base.residual, v), residual

    def point(self, x: Array) -> Point | None:
        """Go to the nearest summit of the ray; from beyond a last valley, to the first."""
        if (point := self._nearest_summit(x)) is not None:
            return point
        v = x if self.base is None else x - self.base.x
        summits = select(find_turns(self.level, v, self.base), Kind.SUMMIT)
        return self._nearest_summit(summits[0]) if summits else None

    def retract(self, point: Point, step: Array) -> Point | None:
        return None if self.is_at_edge(point) else self._nearest_summit(point.x + step)

    def is_at_edge(self, point: Point) -> bool:
        if self.functional.power is not None:
            return False
        if self._edge is None or self._edge[0] is not point.x:
            ray = self.offset(point)
            is_blunt = dot(self.comm, self.normal(point), ray) > -(point.norm**2)
            self._edge = point.x, is_blunt and self.slope(ray, _NEAR_VALLEY)[0] > 0
        return self._edge[1]

    def _nearest_summit(self, x: Array) -> Point | None:
        v = x if self.base is None else x - self.base.x
        image = residual = self.riesz.inner(v)
        square = dot(self.comm, v, image)
        if not 0 < square < math.inf:
            return None

        def rise(scale: float) -> float:
            nonlocal residual
            slope, residual = self.slope(v, scale)
            return slope / (scale * square)

        with np.errstate(all="ignore"):
            if (scale := self._find_peak(rise)) is None:
                return None
        x, norm = scale * v + (self.base.x if self.base else 0), scale * math.sqrt(square)
        return self._point(
            x, self.functional.energy(x), residual, scale * image, norm, stretch=scale
        )

    def find_normal(self, point: Point) -> Array:
        return self.functional.hessian_action(point.x, self.offset(point)) + point.residual


class PowerNehari(Nehari):
    """The Nehari manifold of a pure power: b(ρv) = ρ^p b(v), so one assembly gives everything."""

    unreachable = (
        "the energy has no maximum along its ray, which breaks assumption A1. It must lie where g "
        "is positive, not where the term is defocusing, and p must not be so near 1 that ‖u‖_H "
        "leaves the range 1e±147"
    )

    @property
    def _power(self) -> float:
        assert self.functional.power is not None
        return self.functional.power

    def point(self, x: Array) -> Point | None:
        return self._nearest_summit(x)

    def _nearest_summit(self, x: Array) -> Point | None:
        p = self._power
        image, residual = self.riesz.inner(x), self.functional.forcing(x)
        square, nonlinear = dots(self.comm, (x, image), (x, residual))
        if not (0 < square < math.inf and 0 < -nonlinear < math.inf):
            return None
        ratio = -square / nonlinear
        if not abs(math.log(square) / 2 + math.log(ratio) / (p - 1)) < 340:
            return None
        scale = ratio ** (1 / (p - 1))
        norm = scale * math.sqrt(square)
        image *= scale
        residual *= scale * ratio
        residual += image
        return self._point(
            scale * x, (0.5 - 1 / (p + 1)) * norm**2, residual, image, norm, stretch=scale
        )

    def find_normal(self, point: Point) -> Array:
        p = self._power
        return (1 - p) * point.image + (1 + p) * point.residual

    def _normal_vector(self, point: Point, free: Array, tolerance: float) -> Array:
        p = self._power
        return (1 - p) * point.x + (1 + p) * free
