"""Starts for a minimum in a flow: rings and lattices of vortices, about as many as its flux."""

import math
from collections.abc import Iterator

import numpy as np

from nmom_fem.analysis.symmetry.orbits import measure_covariance
from nmom_fem.problem.problem import Problem
from nmom_fem.runtime.parallel import Array
from nmom_fem.solver.starts.imprinted import ImprintedStarts

_RIM = 0.8  # of the lattice's spacing: the width of the cloud's edge, which holds no vortex
_CENTRES = (0, 0.5 + 0.5j / math.sqrt(3), 0.5)  # a site, a triangle's middle, an edge's middle
_SMALLEST_LATTICE = 8  # up to it the vortices lie on one ring, perhaps with one in the middle


class VortexStarts(ImprintedStarts):
    """Places are complex numbers, in the plane across the mean field through a cloud's middle."""

    trial_steps = 20
    trust = 3e-4
    lists_distant = False
    most_clouds = 3

    def real_problem(self) -> Problem:
        return self.level.problem.without_flow()  # vortices screen the field

    def find_middle(self, cloud: Array) -> Array:
        return measure_covariance(self.level, cloud)[1]

    def wind(self, cloud: Array) -> Iterator[np.ndarray | float]:
        if not (rotation := self._weigh(cloud)):
            yield 1.0
            return
        # Over many vortices the flow is a solid body's, so each has the area π / W.
        self._spacing = math.sqrt(2 * math.pi / (math.sqrt(3) * rotation))
        likely = round(rotation * max(self._radius - _RIM * self._spacing, 0) ** 2)
        spread = max(2, round(math.sqrt(likely) * 0.6))
        counts = sorted(
            range(max(likely - spread, 0), likely + spread + 1), key=lambda n: abs(n - likely)
        )
        fields = self.level.problem.field.count
        patterns = [
            each for n in counts for sites in self._patterns(n) for each in self._share(sites)
        ]
        while len(patterns) < (self.run.settings.starts or 0):
            patterns.append([self._scatter(int(self.random.choice(counts))) for _ in range(fields)])
        for pattern in patterns:
            yield np.column_stack([*map(self._imprint, pattern)])

    def _imprint(self, sites: np.ndarray) -> np.ndarray:
        factor = np.ones(len(self._plane), complex)
        jitter = 0.01 * self._spacing * self.random.normal(size=len(sites)) * (len(sites) > 1)
        for site in sites + jitter:
            offsets = self._plane - site
            factor *= offsets / np.hypot(np.abs(offsets), 0.15 * self._spacing)
        return factor

    def _weigh(self, cloud: Array) -> float:
        """Measure its radius as that of a Thomas-Fermi cloud, and its axes; give W = |B| / 2."""
        _, middle, covariance = measure_covariance(self.level, cloud)
        field = self.gauge.mean_field(middle, math.sqrt(2 * np.trace(covariance)))
        if not (strength := float(np.linalg.norm(field))) * np.trace(covariance) > 1e-6:
            return 0.0
        normal = field / strength
        first = np.eye(3)[np.argmin(np.abs(normal).round(6))]
        first -= first @ normal * normal
        across = (first + 1j * np.cross(normal, first)) / np.linalg.norm(first)
        self._plane = (self.places - middle) @ across
        spread, skew = (across.conj() @ covariance @ across).real, across @ covariance @ across
        self._radius = math.sqrt(3) * abs(spread**2 - abs(skew) ** 2) ** 0.25
        self._skew = skew / (spread or 1)
        return strength / 2

    def _share(self, sites: np.ndarray) -> Iterator[list[np.ndarray]]:
        """Yield each field's sites: in the others' gaps, and with one more for one of them."""
        fields = self.level.problem.field.count
        if fields == 1:
            yield [sites]
            return
        turns = np.exp(2j * math.pi * np.arange(fields) / fields)
        yield [sites + 0.3 * self._spacing * turn for turn in turns]
        if 0 < len(sites) <= _SMALLEST_LATTICE:
            yield [sites * turn ** (1 / len(sites)) for turn in turns]
            for own in range(fields):
                yield [
                    sites if k == own else next(self._patterns(len(sites) - 1)) * turns[k]
                    for k in range(fields)
                ]

    def _patterns(self, count: int) -> Iterator[np.ndarray]:
        if count <= _SMALLEST_LATTICE:
            radius = 0.6 * self._spacing * math.sqrt(max(count - 1, 0)) / 1.4
            yield radius * np.exp(2j * math.pi * np.arange(count) / max(count, 1))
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
            yield 1.05 * self._spacing * sites[order[:count]]

    def _scatter(self, count: int) -> np.ndarray:
        radii = math.sqrt(count) * 0.55 * self._spacing * np.sqrt(self.random.random(count))
        return radii * np.exp(2j * math.pi * self.random.random(count))
