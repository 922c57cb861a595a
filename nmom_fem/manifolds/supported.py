"""The manifold of a higher saddle, above the directions that are known to lead down."""

from collections.abc import Sequence

import numpy as np

from nmom_fem.discrete.level import Level
from nmom_fem.manifolds.peaks import PeakManifold
from nmom_fem.manifolds.protocol import Manifold
from nmom_fem.runtime.parallel import Array, Linear, total

_LEAST_SHARE = 1e-3  # of the norm, below which a needed part counts as lost


class SupportedNehari(PeakManifold):
    """The local minimax method's peaks over a fixed support and one free direction."""

    def __init__(self, level: Level, support: Sequence[Array]) -> None:
        super().__init__(level)
        rows = np.array(support)
        images = np.array([self.riesz.inner(row) for row in rows])
        sizes, axes = np.linalg.eigh(total(self.comm, rows @ images.T))
        kept = sizes > 1e-8 * sizes.max()
        orthonormalise = (axes[:, kept] / np.sqrt(sizes[kept])).T
        self._support, self._images = orthonormalise @ rows, orthonormalise @ images
        self.morse_index = len(self._support) + 1

    def on(self, level: Level, carry: Linear) -> Manifold:
        return SupportedNehari(level, [carry(row) for row in self._support])

    def span(self, v: Array) -> tuple[Array, Array] | None:
        weights = total(self.comm, self._images @ v)
        rest = v - weights @ self._support
        if not (size := self._norm(rest)) > 0:
            return None
        return np.vstack([self._support, rest / size]), np.append(weights, size)

    def is_intact(self, shares: Array) -> bool:
        return bool(shares[-1] > _LEAST_SHARE)
