"""Starts for the minima of an energy with several wells."""

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice, product

import numpy as np

from nmom_fem.analysis.assumptions import find_residual_at_zero, normalise_height
from nmom_fem.errors import InputError
from nmom_fem.manifolds.protocol import Manifold, Point
from nmom_fem.manifolds.turns import Kind, find_turns, select
from nmom_fem.mesh.measures import diameter
from nmom_fem.runtime.parallel import Array, dot, largest, smallest
from nmom_fem.solver.starts.fronts import blend, find_plateau, measure_cost
from nmom_fem.solver.starts.hops import RUGGED, list_hops
from nmom_fem.solver.starts.proposed import Starts
from nmom_fem.solver.starts.stable import NO_MINIMUM, find_stable
from nmom_fem.solver.starts.wells import find_cheapest_places

_WIDTHS = (1, 1 / 4, 1 / 16)  # of a bump, over the usual one
_RADII = (1 / 2, 1 / 5)  # of a patch, over the diameter
_LEVELS = (0, -0.7, 0.7)  # of the cost's extremes, at which it parts the two states
_HOPPING = 2  # of the lowest minima, as many as `barrier` joins
_MOST_PATTERNS = 16  # of the components' signs
_VERY_MANY = (
    "the energy has more minima than are listed; among so many the search may have missed a lower "
    "one, which another --seed or more --starts may reach"
)


class MinimumStarts(Starts):
    """The minimum below 0, the valleys of wide rays and of bumps in wells, and patches of both."""

    most_close, most_distant = 8, 5
    _left: tuple[Point, ...] = ()  # the minima that it has hopped from

    @staticmethod
    def explain_failure(manifold: Manifold) -> str:
        find_residual_at_zero(manifold.level)  # which names its own cause
        return NO_MINIMUM

    def __iter__(self) -> Iterator[Array]:
        return islice(self._propose(), self.run.settings.starts)

    def from_minima(self, minima: list[Point]) -> list[Array]:
        """Where there are many minima, hop from each of the lowest once."""
        fresh = [each for each in minima[:_HOPPING] if not any(each is old for old in self._left)]
        if not fresh and len(minima) > self.most_close + self.most_distant:
            self.run.warn(_VERY_MANY)
        if not fresh or len(minima) < RUGGED:
            return []
        self._left += (fresh[0],)
        return list(list_hops(self.level, fresh[0])) or self.from_minima(minima)

    def _propose(self) -> Iterator[Array]:
        below_zero: list[Point] = []
        with suppress(InputError):
            below_zero.append(find_stable(self.level))
        yield from (point.x for point in below_zero)
        shape, plateau = normalise_height(self.level, self.landscape), find_plateau(self.level)
        own = [np.abs(point.x) for point in below_zero]
        wide = self._valleys([plateau, shape, *own])
        yield from (point.x for point in wide)
        if not self.is_uniform:
            for site in self._find_sites(plateau, below_zero + wide):
                widths = [share * self.width for share in _WIDTHS]
                bumps = [np.exp(-((self._distances(site) / w) ** 2)) for w in widths]
                yield from (point.x for point in self._valleys([shape * each for each in bumps]))
        if pair := self._choose_opposites(below_zero + wide):
            yield from self._patch(*pair)

    def _find_sites(self, plateau: Array, known: list[Point]) -> list[Array]:
        """List the wells, and where a plateau of either sign and a known size is cheapest."""
        sites = [well.place for well in self.choose_wells()]
        height = max((largest(self.comm, np.abs(point.x)) for point in known), default=0)
        for sign in (1, -1) if height else ():
            cost = measure_cost(self.level, 0 * plateau, sign * height / 2 * plateau)
            places = find_cheapest_places(self.level, cost, self.width, self.count // 3)
            sites += [p for p in places if all(math.dist(p, s) > self.width / 4 for s in sites)]
        return sites

    def _valleys(self, shapes: list[Array]) -> list[Point]:
        """Find the valleys for each pattern of signs, along the shape that has the most of them."""
        patterns = [each for each in product((1, -1, 0), repeat=self.components) if any(each)]
        found: list[Point] = []
        for pattern in map(np.array, patterns[:_MOST_PATTERNS]):
            rays = [find_turns(self.level, pattern[self.labels] * shape) for shape in shapes]
            valleys = [self._points(select(turns, Kind.VALLEY)) for turns in rays]
            valleys.sort(key=lambda ray: (-len(ray), sum(each.energy for each in ray)))
            found += valleys[0]
        return found

    def _points(self, states: list[Array]) -> list[Point]:
        return list(filter(None, map(self.manifold.point, states)))

    def _choose_opposites(self, points: list[Point]) -> tuple[Array, Array] | None:
        """Take the lowest and the farthest from it, if the energy rises between them."""
        if len(points) < 2:
            return None
        lowest, mass = min(points, key=lambda point: point.energy), self.level.functional.l2.mass
        other = max(points, key=lambda p: dot(self.comm, p.x - lowest.x, mass(p.x - lowest.x)))
        between = self._points([t * lowest.x + (1 - t) * other.x for t in (0.1, 0.3, 0.5, 0.7)])
        return (lowest.x, other.x) if any(p.energy > other.energy for p in between) else None

    def _patch(self, first: Array, second: Array) -> Iterator[Array]:
        """Give each state the places where it is the cheaper, and then patches about some sites."""
        cost = measure_cost(self.level, first, second)
        low, high = smallest(self.comm, cost), largest(self.comm, cost)
        if not self.is_uniform and low < 0 < high:
            for least in _LEVELS:
                shifted = cost - least * (high if least > 0 else -low)
                yield blend(first, second, 0.5 - 2 * shifted / min(-low, high))
        sites = self.fill_up([well.place for well in self.choose_wells()])
        for site, share in product(sites[: 4 if self.is_uniform else self.count], _RADII):
            depths = 4.5 - 4 * self._distances(site) / (share * diameter(self.mesh))
            yield from (blend(first, second, depths), blend(second, first, depths))

    def _distances(self, site: Array) -> Array:
        return np.linalg.norm(self.points - site, axis=1)
