"""Manifolds on which the retraction maximises E over a small subspace."""

import math
from abc import abstractmethod

import numpy as np

from nmom_fem.levels.level import Level
from nmom_fem.manifolds.nehari import nehari_manifold
from nmom_fem.manifolds.protocol import ENERGY_NOISE, Manifold, Point, Projection
from nmom_fem.runtime.parallel import Array, Linear, dot, total

_LEAST_SLOPE, _MOST_SLOPE = 1e-12, 1e-4  # relative slope left at the peak
_MOST_STEPS, _STEPS_A_HESSIAN = 60, 5


class PeakManifold(Manifold):
    """Points at which E is locally largest within a subspace that depends on the point."""

    # A local peak can vanish; a search that must creep has met such an edge.
    shortest_step = 1e-2

    def __init__(self, level: Level) -> None:
        super().__init__(level)
        self._rays = nehari_manifold(level)
        self._inverse_curvature: Array | None = None  # of the last maximisation, a good guess

    @abstractmethod
    def span(self, v: Array) -> tuple[Array, Array] | None:
        """Find rows of unit H-norm that span the subspace of v, and v's weights in them."""

    @abstractmethod
    def turning(self, point: Point, rows: Array) -> Array:
        """Differentiate the slope along each row, as far as the row turns with the point."""

    @abstractmethod
    def is_intact(self, shares: Array) -> bool:
        """Tell whether these weights, over their norm, still belong to the manifold."""

    def retracted_along(self, point: Point) -> list[Array]:
        spanned = self.span(point.x)
        assert spanned is not None
        return list(spanned[0])

    def retract(self, point: Point, step: Array) -> Point | None:
        tolerance = min(max(1e-3 * self._norm(step) / point.norm, _LEAST_SLOPE), _MOST_SLOPE)
        return self._peak(point.x + step, tolerance)

    def projection(self, point: Point, hessian: Linear) -> Projection:
        rows = np.array(self.retracted_along(point))
        images = np.array([hessian(row) for row in rows]) + self.turning(point, rows)
        duals = np.linalg.solve(total(self.comm, rows @ images.T), images)
        return Projection(
            lambda vector: vector - total(self.comm, duals @ vector) @ rows,
            lambda covector: covector - total(self.comm, rows @ covector) @ duals,
        )

    def _peak(self, v: Array, tolerance: float = 1e-9) -> Point | None:
        """Climb from v by quasi-Newton steps on the weights, so the peak moves continuously."""
        if (spanned := self.span(v)) is None:
            return None
        rows, weights = spanned
        size, inverse = float(np.linalg.norm(weights)), self._inverse_curvature
        self._inverse_curvature = None
        energy, residual = self.functional.energy_and_residual(v)
        slope, reach = total(self.comm, rows @ residual), 0.3
        for count in range(_MOST_STEPS + 4 * len(rows)):
            norm = float(np.linalg.norm(weights))
            if not self.is_intact(weights / norm) or not math.isfinite(energy):
                break
            if np.linalg.norm(slope) <= tolerance * norm:
                self._inverse_curvature = inverse
                return self._finish(weights @ rows, energy, residual, norm / size)
            if inverse is None or count % _STEPS_A_HESSIAN == _STEPS_A_HESSIAN - 1:
                inverse = self._concave_inverse(rows, weights)
            step = inverse @ slope
            step *= min(1, reach * norm / np.linalg.norm(step))
            trial = self.functional.energy_and_residual((weights + step) @ rows)
            new_slope = total(self.comm, rows @ trial[1])
            inverse = _update_inverse(inverse, step, slope - new_slope)
            if trial[0] >= energy - ENERGY_NOISE * norm**2:
                (energy, residual), weights, slope = trial, weights + step, new_slope
            else:
                reach = float(np.linalg.norm(step)) / (2 * norm)
        return None

    def _concave_inverse(self, rows: Array, weights: Array) -> Array:
        """Invert |E″| on the span: Newton's step where E is concave, and uphill where it is not."""
        with self.functional.hessian(weights @ rows) as hessian:
            images = np.array([hessian(row) for row in rows])
        values, axes = np.linalg.eigh(total(self.comm, rows @ images.T))
        return axes / np.maximum(np.abs(values), 1e-3 * np.abs(values).max()) @ axes.T

    def _finish(self, x: Array, energy: float, residual: Array, stretch: float) -> Point | None:
        image = self.riesz.inner(x)
        return self._point(
            x, energy, residual, image, math.sqrt(dot(self.comm, x, image)), stretch=stretch
        )

    def _norm(self, v: Array) -> float:
        return math.sqrt(max(0.0, dot(self.comm, v, self.riesz.inner(v))))


def _update_inverse(inverse: Array, step: Array, change: Array) -> Array:
    curvature = step @ change
    if not curvature > 1e-8 * np.linalg.norm(step) * np.linalg.norm(change):
        return 2 * inverse  # E is not concave here: go faster
    mixer = np.eye(len(step)) - np.outer(step, change) / curvature
    return mixer @ inverse @ mixer.T + np.outer(step, step) / curvature
