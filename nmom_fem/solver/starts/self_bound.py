"""Starts for a state that its own attraction holds together, at whatever width."""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np

from nmom_fem.manifolds.protocol import Point
from nmom_fem.mesh.measures import diameter
from nmom_fem.runtime.parallel import Array, smallest
from nmom_fem.solver.starts.proposed import Starts

_MOST_SITES = 4
_SHOULDER = 0.99  # a smaller dip may be the mesh's doing
_RESOLVED = 16  # nodes under a Gaussian; on fewer, its kinetic energy has dips of its own
_MOST_WIDTHS = 80  # each narrower than the last by √2


class SelfBoundStarts(Starts):
    """Gaussians of either sign in the best wells, at each width where their energy is least.

    Or where it nearly is, since a better shape may rest where a Gaussian has only a shoulder. The
    usual starts are wide, and may all end in a thin gas beside which a droplet lies lower.
    """

    def __iter__(self) -> Iterator[Array]:
        sites = [well.place for well in self.choose_wells()[:_MOST_SITES]]
        for site, sign in product(sites, self.signs):
            yield from self._resting(site, sign)

    def _resting(self, site: Array, sign: int) -> Iterator[Array]:
        squares, trials = ((self.points - site) ** 2).sum(axis=1), list[Point]()
        squares = np.maximum(squares - smallest(self.comm, squares[self.free]), 0)
        for width in diameter(self.mesh) / math.sqrt(2) ** np.arange(_MOST_WIDTHS):
            x = self.level.assembler.constrained(sign * np.exp(-squares / width**2))
            nodes = self.comm.allreduce(int((squares < width**2).sum())) / self.components
            if nodes <= 1 or (point := self.manifold.point(x)) is None:
                return
            trials = [*trials[-3:], point]
            energies = np.array([trial.energy for trial in trials])
            if len(trials) >= 3 and energies[-3] > energies[-2] < energies[-1]:
                yield trials[-2].x
            # Each rise is taken over that of the kinetic energy, which doubles from step to step.
            rises = np.diff(energies) / 2.0 ** np.arange(len(trials) - 1)
            is_dip = len(trials) == 4 and _SHOULDER * min(rises[0], rises[2]) > rises[1] > 0
            if is_dip and nodes >= _RESOLVED:
                yield trials[2].x
