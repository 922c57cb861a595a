"""The Nehari-Pankov manifold, for a linear part with negative modes (Szulkin and Weth 2009).

Each of its points has the greatest energy among its own multiples plus those modes.
"""

from collections.abc import Sequence

import numpy as np

from nmom_fem.errors import InputError
from nmom_fem.levels.eigen import Pencil, lowest_eigenpairs
from nmom_fem.levels.level import Level
from nmom_fem.levels.transfer import Transfer
from nmom_fem.manifolds.peaks import PeakManifold
from nmom_fem.manifolds.protocol import Manifold, Point
from nmom_fem.runtime.parallel import Array, dot, total

# The modes need only span a subspace on which the energy falls; its minima do not depend on it.
_MODE_TOLERANCE = 1e-5


class Pankov(PeakManifold):
    shortest_step = 1e-8
    unreachable = (
        "the energy has no maximum over its multiples and the negative modes of the linear part "
        "(assumption A1). The nonlinearity must be focusing wherever those modes live; with a "
        "defocusing one, --stable finds the minimum"
    )

    def __init__(self, level: Level, count: int, guesses: Sequence[Array] = ()) -> None:
        super().__init__(level)
        with self.functional.hessian(np.zeros(level.assembler.size)) as linear:
            pencil = Pencil.of(level, linear)
            modes = lowest_eigenpairs(pencil, count, lambda _: _MODE_TOLERANCE, guesses).vectors
        if len(modes) < count or count >= level.free_dofs:
            raise InputError(f"the mesh is too coarse for the {count} negative modes; refine it")
        self._modes, self.morse_index = np.array(modes), count + 1
        self._images = np.array([self.riesz.inner(mode) for mode in modes])

    def on(self, transfer: Transfer) -> Manifold:
        return Pankov(transfer.target, len(self._modes), transfer.vectors(list(self._modes)))

    def point(self, x: Array) -> Point | None:
        self._inverse_curvature = None
        if (spanned := self.span(x)) is None or (free := self._rays.point(spanned[0][-1])) is None:
            return None
        # A state from another level is near its peak already; any other has no size of its own.
        is_near = self.functional.energy(x) > free.energy
        return self._peak(x if is_near else free.x)

    def span(self, v: Array) -> tuple[Array, Array] | None:
        weights = total(self.comm, self._images @ v)
        rest = v - weights @ self._modes
        if not (size := self._norm(rest)) > 0:
            return None
        return np.vstack([self._modes, rest / size]), np.append(weights, size)

    def turning(self, point: Point, rows: Array) -> Array:
        last = point.residual / dot(self.comm, rows[-1], point.image)
        return np.vstack([0 * self._modes, last])

    def is_intact(self, shares: Array) -> bool:
        return bool(shares[-1] > 1e-8)
