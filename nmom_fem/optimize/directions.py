"""Descent directions. Each says which gradient it needs, and may remember past iterates."""

from typing import Protocol

import numpy as np

from nmom_fem.manifolds.protocol import Gradient, Manifold, Point
from nmom_fem.runtime.parallel import Array, dot, dots, total

_MEMORY, _LARGE_MEMORY, _EARLY_MEMORY = 20, 10, 3  # pairs
_LARGE = 300_000  # unknowns


class Direction(Protocol):
    def gradient(self, point: Point) -> Gradient: ...

    def __call__(self, point: Point, gradient: Gradient) -> Array: ...

    def forget(self) -> bool:
        """Drop the memory after a failed step; False if there was none."""


class Steepest:
    """Minus the Riemannian gradient, from an accurate solve."""

    def __init__(self, manifold: Manifold) -> None:
        self.manifold = manifold

    def gradient(self, point: Point) -> Gradient:
        return self.manifold.gradient(point)

    def __call__(self, point: Point, gradient: Gradient) -> Array:
        return -gradient.vector

    def forget(self) -> bool:
        return False


class LocalMinimax(Steepest):
    """The step v - α ∇E(u) on the unit sphere, seen from u = ‖u‖ v."""

    def gradient(self, point: Point) -> Gradient:
        return self.manifold.free_gradient(point)

    def __call__(self, point: Point, gradient: Gradient) -> Array:
        return -point.norm * gradient.vector


class ConjugateGradients:
    """Preconditioned Polak-Ribière+, with transport by projection."""

    def __init__(self, manifold: Manifold) -> None:
        self.manifold = manifold
        self._last: tuple[Gradient, Array] | None = None

    def gradient(self, point: Point) -> Gradient:
        return self.manifold.preconditioned_gradient(point)

    def __call__(self, point: Point, gradient: Gradient) -> Array:
        direction = -gradient.vector
        if self._last is not None:
            old, previous = self._last
            overlap, slope = dots(
                self.manifold.comm, (point.residual, old.vector), (point.residual, previous)
            )
            weight = max(0.0, (gradient.norm**2 - overlap) / old.norm**2)
            if weight * slope < 0.9 * gradient.norm**2:
                direction += weight * previous
        direction = self.manifold.project(point, direction)
        self._last = gradient, direction
        return direction

    def forget(self) -> bool:
        had_memory, self._last = self._last is not None, None
        return had_memory


class LimitedMemoryBFGS:
    """L-BFGS in the compact form of Byrd, Nocedal and Schnabel, started from the preconditioner.

    It keeps the steps s and the preconditioned changes z = M⁻¹y of the residual r. Products with
    y are differences of products with r, so an iteration needs one reduction and one M⁻¹r.
    On a cone, iterates and residuals are divided by ‖u‖_H, which for p near 1 moves by orders
    of magnitude.
    """

    def __init__(self, manifold: Manifold) -> None:
        self.manifold, self._is_large = manifold, manifold.level.dofs > _LARGE
        self.memory = memory = _LARGE_MEMORY if self._is_large else _MEMORY
        self._seen = 0
        # A spare slot takes the newest pair until its curvature is known.
        self._pairs = np.empty((memory + 1, 2, manifold.level.assembler.size))
        self._with_y = np.zeros((memory + 1, 2, memory + 1))  # [i, s or z, j] · y_j
        self._with_r = np.zeros((memory + 1, 2))
        self._slots: list[int] = []  # oldest first
        self._used = 0
        self._last: tuple[Point, Gradient] | None = None

    def gradient(self, point: Point) -> Gradient:
        return self.manifold.preconditioned_gradient(point)

    def __call__(self, point: Point, gradient: Gradient) -> Array:
        if self._last is not None and self._last[0] is not point:
            self._remember(point, gradient, *self._last)
        self._last = point, gradient
        direction = -gradient.vector
        if self._slots:
            scaling, weights = self._weights()
            direction *= scaling
            direction -= (self._unit(point) * weights[: self._used].ravel()) @ self._rows()
        return self.manifold.project(point, direction)

    def forget(self) -> bool:
        had_memory, self._slots, self._last = bool(self._slots), [], None
        return had_memory

    def _unit(self, point: Point) -> float:
        return point.norm if self.manifold.is_cone else 1.0

    def _rows(self) -> Array:
        return self._pairs[: self._used].reshape(2 * self._used, self._pairs.shape[2])

    def _remember(self, point: Point, gradient: Gradient, old: Point, before: Gradient) -> None:
        slot = min(set(range(self.memory + 1)) - set(self._slots))
        self._used = max(self._used, slot + 1)
        pair, unit, old_unit = self._pairs[slot], self._unit(point), self._unit(old)
        changes = (point.x, old.x), (gradient.vector, before.vector)
        for row, (now, then) in zip(pair, changes, strict=True):
            np.multiply(then, -unit / old_unit, out=row)
            row += now
            row /= unit
        local = np.concatenate(
            [self._rows() @ point.residual / unit, pair @ old.residual / old_unit]
        )
        products = total(self.manifold.comm, local).reshape(-1, 2)
        self._with_r[slot] = products[-1]
        self._with_y[: self._used, :, slot] = products[:-1] - self._with_r[: self._used]
        self._with_r[: self._used] = products[:-1]
        if self._with_y[slot, :, slot].min() > 0:
            self._seen += 1
            # From a coarse start a large problem is usually done in a few steps, and pages of
            # `_pairs` that are never written take no memory.
            is_early = self._is_large and self._seen <= _LARGE_MEMORY
            self._slots = [*self._slots, slot][-(_EARLY_MEMORY if is_early else self.memory) :]

    def _weights(self) -> tuple[float, Array]:
        """γ and c, with H r = γ M⁻¹r + Σ c_i · (s_i, z_i)."""
        slots = self._slots
        sy, zy = (np.triu(self._with_y[:, part][np.ix_(slots, slots)]) for part in (0, 1))
        zy += np.triu(zy, 1).T
        scaling = sy[-1, -1] / zy[-1, -1]
        sr, zr = self._with_r[slots].T
        first = np.linalg.solve(sy, sr)
        second = np.linalg.solve(sy.T, np.diag(sy) * first + scaling * (zy @ first - zr))
        weights = np.zeros_like(self._with_r)
        weights[slots] = np.column_stack([second, -scaling * first])
        return float(scaling), weights


def slope(manifold: Manifold, point: Point, direction: Array) -> float:
    """The derivative of E along the retraction, at a point that lies on its curve."""
    return dot(manifold.comm, point.residual, direction)
