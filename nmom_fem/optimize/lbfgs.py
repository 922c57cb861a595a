"""The default direction, and what it learns of the Hessian for the next discretisation."""

from collections.abc import Sequence

import numpy as np

from nmom_fem.manifolds.protocol import Gradient, Point
from nmom_fem.optimize.objective import Objective
from nmom_fem.runtime.parallel import Array, total

_MEMORY, _LARGE_MEMORY = 20, 10  # pairs
_LARGE = 300_000  # unknowns
_UPPER = np.triu(np.ones((_MEMORY, _MEMORY), bool))
# By how much a mode's step exceeds the preconditioner's: worth carrying, and still to be trusted.
_SOFT, _SOFTEST = 0.25, 8.0
_MOST_SOFT_MODES = 6


class LimitedMemoryBFGS:
    """L-BFGS in the compact form of Byrd, Nocedal and Schnabel.

    It starts from B = M⁻¹ + Σ w wᵀ, the preconditioner with some `soft_modes` w, and keeps the
    steps s and the changes z = By of the residual r. Products with y are differences of products
    with r, so an iteration needs one reduction and one M⁻¹r. On a cone, iterates and residuals
    are divided by ‖u‖_H, which for p near 1 moves by orders of magnitude.
    """

    def __init__(self, objective: Objective, soft_modes: Sequence[Array] = ()) -> None:
        self.objective, size = objective, objective.manifold.level.assembler.size
        self.memory = memory = _LARGE_MEMORY if objective.manifold.level.dofs > _LARGE else _MEMORY
        self._modes = np.reshape(soft_modes, (len(soft_modes), size))
        # A spare slot takes the newest pair until its curvature is known.
        self._pairs = np.empty((memory + 1, 2, size))
        self._with_y = np.zeros((memory + 1, 2, memory + 1))  # [i, s or z, j] · y_j
        self._with_r = np.zeros((memory + 1, 2))
        self._slots: list[int] = []  # oldest first
        self._used = 0
        self._last: tuple[Point, Array] | None = None  # with its Br

    def gradient(self, point: Point) -> Gradient:
        return self.objective.gradient(point)

    def __call__(self, point: Point, gradient: Gradient) -> Array:
        vector = gradient.vector
        if len(self._modes):
            vector = vector + total(self.objective.comm, self._modes @ point.residual) @ self._modes
        if self._last is not None and self._last[0] is not point:
            self._remember(point, vector, *self._last)
        self._last = point, vector
        if not self._slots:
            return self.objective.manifold.project(point, -vector)
        slots, weights = self._slots, np.zeros((self._used, 2))
        scaling = self._with_y[slots[-1], 0, slots[-1]] / self._with_y[slots[-1], 1, slots[-1]]
        weights[slots] = self._weigh(self._with_r[slots], scaling)
        direction = (-self._unit(point) * weights.ravel()) @ self._rows()
        direction -= scaling * vector
        return self.objective.manifold.project(point, direction)

    def forget(self) -> bool:
        had_memory = bool(self._slots or len(self._modes))
        self._slots, self._last, self._modes = [], None, self._modes[:0]
        return had_memory

    def list_soft_modes(self) -> list[Array]:
        """Find the few w for which M⁻¹ + Σ w wᵀ is nearest to the learnt inverse Hessian."""
        comm, given, count = self.objective.comm, len(self._modes), 2 * len(self._slots)
        if not count:
            return list(self._modes)
        rows = np.vstack([self._modes, *(self._pairs[slot] for slot in self._slots)])
        gram = total(
            comm, np.array([rows @ self.objective.manifold.riesz.inner(row) for row in rows])
        )
        update, lengths = np.eye(len(rows)), np.sqrt(np.abs(gram.diagonal()))
        update[given:, given:] = [self._weigh(e.reshape(-1, 2), 1.0).ravel() for e in np.eye(count)]
        if not (np.isfinite(gram + update).all() and lengths.all()):
            return []
        spread, axes = np.linalg.eigh(gram / np.outer(lengths, lengths))
        kept = spread > 1e-8
        basis = axes[:, kept] / np.sqrt(spread[kept]) / lengths[:, None]
        gains, mixes = np.linalg.eigh(basis.T @ gram @ update @ gram @ basis)
        weights = (basis @ mixes * np.sqrt(np.clip(gains, 0, _SOFTEST))).T[gains > _SOFT]
        return list(comm.bcast(weights[-_MOST_SOFT_MODES:]) @ rows)

    def _unit(self, point: Point) -> float:
        return point.norm if self.objective.manifold.is_cone else 1.0

    def _rows(self) -> Array:
        return self._pairs[: self._used].reshape(2 * self._used, self._pairs.shape[2])

    def _remember(self, point: Point, vector: Array, old: Point, before: Array) -> None:
        slot = min(set(range(self.memory + 1)) - set(self._slots))
        self._used = max(self._used, slot + 1)
        pair, unit, old_unit = self._pairs[slot], self._unit(point), self._unit(old)
        for row, now, then in zip(pair, (point.x, vector), (old.x, before), strict=True):
            np.multiply(then, -unit / old_unit, out=row)
            row += now
            row *= 1 / unit
        local = np.concatenate(
            [self._rows() @ point.residual / unit, pair @ old.residual / old_unit]
        )
        products = total(self.objective.comm, local).reshape(-1, 2)
        self._with_r[slot] = products[-1]
        self._with_y[: self._used, :, slot] = products[:-1] - self._with_r[: self._used]
        self._with_r[: self._used] = products[:-1]
        if self._with_y[slot, :, slot].min() > 0:
            self._slots = [*self._slots, slot][-self.memory :]

    def _weigh(self, products: Array, scaling: float) -> Array:
        """Find the c with H r = scaling Br + Σ c_i · (s_i, z_i), given each (s_i·r, z_i·r)."""
        slots = np.array(self._slots)
        block, is_upper = self._with_y[slots][..., slots], _UPPER[: len(slots), : len(slots)]
        sy, zy = np.where(is_upper, block[:, 0], 0), np.where(is_upper, block[:, 1], block[:, 1].T)
        first = np.linalg.solve(sy, products[:, 0])
        pull = sy.diagonal() * first + scaling * (zy @ first - products[:, 1])
        return np.array([np.linalg.solve(sy.T, pull), -scaling * first]).T
