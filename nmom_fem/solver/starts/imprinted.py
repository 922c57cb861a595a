"""Starts for a rotating condensate: vortex lattices imprinted on the averaged cloud."""

import math
from collections.abc import Iterator

import numpy as np

from nmom_fem.analysis.assumptions import find_landscape
from nmom_fem.levels.level import Level
from nmom_fem.manifolds.sphere import feasible_set
from nmom_fem.runtime.parallel import Array, total
from nmom_fem.solver.descent import ROUGH, Plan, descend_from
from nmom_fem.solver.starts.given import read_start
from nmom_fem.solver.starts.proposed import Starts

_EXPLORING_NODES = 6_500  # at degree 4: fewer would let the mesh hold vortices in place
_RIM = 0.8  # of the lattice's spacing: the width of the cloud's edge, which holds no vortex
_CENTRES = (0, 0.5 + 0.5j / math.sqrt(3), 0.5)  # a site, a triangle's middle, an edge's middle
_SMALLEST_LATTICE = 8  # up to it the vortices lie on one ring, perhaps with one in the middle


class ImprintedStarts(Starts):
    trial_steps = 20
    trust = 3e-4
    lists_distant = False

    @staticmethod
    def exploring_level(level: Level) -> Level:
        if level.dimension == 2 and level.dofs > 3 * _EXPLORING_NODES:
            return level.shrunk(_EXPLORING_NODES, degree=4) or level
        return level if level.dimension == 2 else Starts.exploring_level(level)

    def __iter__(self) -> Iterator[Array]:
        rotation, cloud = self.level.problem.vorticity / 2, self._average_cloud()
        self._places = self.points[::2, 0] + 1j * self.points[::2, 1]
        # Over many vortices the flow is a solid body's, so each has the area π / W.
        self._spacing = math.sqrt(2 * math.pi / (math.sqrt(3) * abs(rotation)))
        self._weigh(cloud)
        likely = round(abs(rotation) * max(self._radius - _RIM * self._spacing, 0) ** 2)
        spread = max(2, round(math.sqrt(likely) * 0.6))
        counts = sorted(
            range(max(likely - spread, 0), likely + spread + 1), key=lambda n: abs(n - likely)
        )
        patterns = [sites for count in counts for sites in self._patterns(count)]
        while self.is_limited and len(patterns) < self.count:
            patterns.append(self._scatter(int(self.random.choice(counts))))
        self.well_starts = len(patterns)
        for sites in patterns[: self.count if self.is_limited else None]:
            field = cloud[::2].astype(complex)
            jitter = 0.01 * self._spacing * self.random.normal(size=len(sites)) * (len(sites) > 1)
            for site in sites + jitter:
                offsets = self._places - site
                offsets = offsets if rotation > 0 else offsets.conj()
                field *= offsets / np.hypot(np.abs(offsets), 0.15 * self._spacing)
            yield field.view(float)

    def _average_cloud(self) -> Array:
        """Solve the averaged problem roughly, and make that the real part of a state."""
        with Level(
            self.level.problem.averaged(), self.level.choice, type(self.level.metric)
        ) as level:
            start = find_landscape(level) ** 2
            found = descend_from(self.run, feasible_set(level), start, Plan(ROUGH))
            self.run.forget_iterate()
            cloud = level.assembler.function(np.abs(found.point.x) if found else start)
        return read_start(self.manifold, self.level, cloud)

    def _weigh(self, cloud: Array) -> None:
        """Measure its centre, its radius as that of a Thomas-Fermi cloud, and its two axes."""
        weights = (cloud * self.level.functional.l2.mass(cloud))[::2]
        z = self._places
        moments = [weights.sum(), weights @ z, weights @ np.abs(z) ** 2, weights @ z**2]
        mass, middle, spread, skew = total(self.comm, np.array(moments).view(float)).view(complex)
        self._middle = middle / mass
        spread, skew = (spread / mass).real - abs(self._middle) ** 2, skew / mass - self._middle**2
        self._radius = math.sqrt(3) * (spread**2 - abs(skew) ** 2) ** 0.25
        self._skew = skew / spread

    def _patterns(self, count: int) -> Iterator[np.ndarray]:
        if count <= _SMALLEST_LATTICE:
            radius = 0.6 * self._spacing * math.sqrt(max(count - 1, 0)) / 1.4
            yield self._middle + radius * np.exp(2j * math.pi * np.arange(count) / max(count, 1))
        if count < 3 or (count < 5 and abs(self._skew) < 0.05):
            return
        steps = np.arange(-count, count + 1)
        lattice = (steps[:, None] + steps * np.exp(1j * math.pi / 3)).ravel()
        for centre in _CENTRES:
            sites = (lattice - centre) * np.exp(
                0.5j * np.angle(self._skew) * (abs(self._skew) > 0.01)
            )
            # The ellipse of the cloud; the last term breaks ties so that a shell fills evenly.
            distance = np.abs(sites) ** 2 - (self._skew.conjugate() * sites**2).real
            order = np.argsort(np.round(distance, 3) + 1e-4 * np.cos(3 * np.angle(sites) + 1))
            yield self._middle + 1.05 * self._spacing * sites[order[:count]]

    def _scatter(self, count: int) -> np.ndarray:
        radii = math.sqrt(count) * 0.55 * self._spacing * np.sqrt(self.random.random(count))
        return self._middle + radii * np.exp(2j * math.pi * self.random.random(count))
