"""Starts for components that may part: a cloud is shared out among them in each likely way.

An arrangement orders the cloud's mass, as along an axis or outward from a point, and gives each
component one stretch of it. That makes slabs, shells, sandwiches and slices of a pie.
"""

import math
from collections.abc import Iterator
from itertools import combinations, islice, permutations, product

import numpy as np

from nmom_fem.analysis.symmetry.orbits import measure_covariance
from nmom_fem.levels.level import Level
from nmom_fem.manifolds.protocol import Point
from nmom_fem.runtime.parallel import Array, largest, smallest, total
from nmom_fem.solver.starts.proposed import Starts

_EXPLORING_NODES = 2_000  # at degree 4, since the arrangements' energies are close
_MOST_ORDERS, _MOST_SITES, _MOST_SHARINGS = 24, 4, 16
_BINS = 200  # in which the mass is counted along an ordering
_INTERFACE, _TRACE = 0.04, 0.02  # its width, in mass; and the amplitude of a component beyond it
_RANDOM = 3  # arrangements
_SWAPPED = 2  # of the lowest minima


class ArrangedStarts(Starts):
    """The components together or in separate wells; then the lowest cloud in other arrangements."""

    most_close = 6
    _swapped: list[Point] | None = None  # None until the cloud has been arranged

    @staticmethod
    def exploring_level(level: Level) -> Level:
        if level.dimension == 2 and level.dofs > 5 * _EXPLORING_NODES:
            return level.shrunk(_EXPLORING_NODES, degree=4) or level
        return Starts.exploring_level(level) if level.dimension == 3 else level

    def __iter__(self) -> Iterator[Array]:
        ones, groups = np.ones(self.components), len(self.level.problem.groups)
        self._sites = [well.place for well in self.choose_wells()[:_MOST_SITES]]
        bumps = np.array(
            [
                self._bump(site, ones, np.zeros(3))
                for site in self.fill_up([*self._sites])[: len(self._sites) or 1]
            ]
        )
        if len(bumps) > 1:
            yield bumps.sum(axis=0)
        for wells in islice(product(bumps, repeat=groups), _MOST_SHARINGS):
            yield np.sum(
                [self.level.spread(row) * x for row, x in zip(np.eye(groups), wells, strict=True)],
                axis=0,
            )

    def from_minima(self, minima: list[Point]) -> list[Array]:
        if not minima or self.run.may_outgrow:  # a box that holds one arrangement holds them all
            return []
        if self._swapped is None:
            self._swapped = []
            return list(islice(self._arrange(minima[0].x), self.count if self.is_limited else None))
        fresh = [p for p in minima[:_SWAPPED] if not any(p is old for old in self._swapped)]
        self._swapped += fresh
        return [x for point in fresh for x in self._swap(point.x)]

    def _arrange(self, x: Array) -> Iterator[Array]:
        level, table = self.level, self.level.assembler.by_node
        amplitude, masses = np.linalg.norm(x[table], axis=1), x * level.functional.l2.mass(x)
        shares = level.problem.constraints.sum_by_group(level.assembler, masses, np.ones(len(x)))
        orders = list(islice(permutations(range(len(shares))), _MOST_ORDERS))
        for ordering, is_reversible in self._list_orderings(x, amplitude):
            ranks = self._rank_by_mass(ordering, masses[table].sum(axis=1))
            for order in (each for each in orders if not is_reversible or each < each[::-1]):
                ends = np.cumsum([0, *shares[list(order)]]) / shares.sum()
                ends[[0, -1]] = -1, 2
                steps = np.tanh((ranks[:, None] - ends) / _INTERFACE)
                own = np.sqrt(np.abs(np.diff(steps)) / 2 + _TRACE**2)[:, np.argsort(order)]
                start = np.zeros(len(x))
                start[table] = (amplitude[:, None] * own).repeat(self.components // len(order), 1)
                yield level.assembler.constrained(start)

    def _list_orderings(self, x: Array, amplitude: Array) -> Iterator[tuple[Array, bool]]:
        """Yield a value at each node, and whether a symmetry reverses the order that it gives."""
        level, points = self.level, self.points[self.level.assembler.by_node[:, 0]]
        _, centre, covariance = measure_covariance(level, x)
        if has_radius := level.problem.geometry.coordinates.has_radius:
            centre[0] = 0
        arms, axes = points - centre, self.mesh.geometry.dim
        is_isotropic = self.run.symmetries.is_isotropic
        ways = np.eye(3)[:axes] if has_radius else np.linalg.eigh(covariance)[1].T[::-1][:axes]
        ways = np.eye(3)[:1] if is_isotropic else self.comm.bcast(ways)
        for way in ways:
            yield from ((arms @ way, is_isotropic), (np.abs(arms @ way), False))
        for first, second in combinations(ways, 2):
            yield from ((arms @ (first + sign * second), False) for sign in (1, -1))
        yield -amplitude, False
        if axes > 1:
            yield np.linalg.norm(arms, axis=1), False
        if axes > 1 and len(level.problem.groups) > 2:
            yield np.arctan2(arms[:, 1], arms[:, 0]), is_isotropic
        for site in self._sites if len(self._sites) > 1 else ():
            yield np.linalg.norm(points - site, axis=1), False
        width = math.sqrt(np.trace(covariance))
        for _ in range(self.count if self.is_limited else _RANDOM):
            waves, phases = self.random.normal(size=(3, 4)), self.random.uniform(0, 2 * math.pi, 4)
            yield np.cos(arms @ waves / width + phases).sum(axis=1), True

    def _rank_by_mass(self, ordering: Array, masses: Array) -> Array:
        """Give each node the share of the mass that comes before it."""
        held = ordering[masses > 1e-4 * largest(self.comm, masses)]
        edges = np.linspace(smallest(self.comm, held), largest(self.comm, held), _BINS + 1)
        counts = np.maximum(total(self.comm, np.histogram(ordering, edges, weights=masses)[0]), 0)
        return np.interp(ordering, edges, np.cumsum([0, *counts]) / (counts.sum() or 1))

    def _swap(self, x: Array) -> Iterator[Array]:
        """Let each two groups change places."""
        table = self.level.assembler.by_node
        for first, second in combinations(self.level.problem.groups, 2):
            swapped = x.copy()
            swapped[table[:, [*first, *second]]] = x[table[:, [*second, *first]]]
            yield self.level.assembler.constrained(swapped)
