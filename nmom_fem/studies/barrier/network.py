"""The minima and saddles that are found between two ends, and the lowest route through them."""

import math
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np
import scipy

from nmom_fem.errors import InputError
from nmom_fem.levels.transfer import Transfer
from nmom_fem.manifolds.anchored import Anchored, Passes
from nmom_fem.manifolds.protocol import ENERGY_NOISE, Point
from nmom_fem.manifolds.sphere import feasible_set
from nmom_fem.runtime.parallel import Array, dot, largest
from nmom_fem.solver.accuracy.verified import (
    VerifiedSolution,
    check_index,
    estimate_error,
    make_estimator,
)
from nmom_fem.solver.coarse_to_fine import carry_up, manifold_on
from nmom_fem.solver.descent import Descent, Plan
from nmom_fem.solver.run import Run
from nmom_fem.solver.starts.proposed import Starts
from nmom_fem.solver.starts.stable import find_stable
from nmom_fem.studies.barrier.descents import Downhill, Waypoint
from nmom_fem.studies.barrier.ends import are_same, descend_to_minimum
from nmom_fem.studies.barrier.string import find_passes, find_valleys

MOST_PAIRS = 24  # of minima, between which paths are laid


@dataclass(frozen=True)
class Edge:
    """A saddle, the numbers of the two minima below it, and the trail down to each."""

    saddle: VerifiedSolution
    minima: tuple[int, int]
    trails: tuple[list[Waypoint], list[Waypoint]]

    def leaving(self, minimum: int) -> "Edge":
        """Turn the edge so that it begins at this minimum."""
        is_right = self.minima[0] == minimum
        return self if is_right else Edge(self.saddle, self.minima[::-1], self.trails[::-1])


class Network:
    """Minima 0 and 1 are the ends. All lie on the level of `passes`."""

    def __init__(self, run: Run, passes: Passes) -> None:
        self.run, self.passes, self.level = run, passes, passes.level
        self.minima, self.edges = list(passes.ends), list[Edge]()
        self._height = largest(run.comm, np.abs(self.minima[0].x - self.minima[1].x))
        self._estimator, self._tried = make_estimator(run, self.level), set[tuple[int, int]]()

    def grow(self) -> bool:
        """Lay paths until no lower route is left to try; False if there were too many."""
        while (pair := self._choose_pair()) and len(self._tried) < MOST_PAIRS:
            self._tried.add(pair)
            first, second = (self.minima[k] for k in pair)
            self._add_minima_between(first, second)
            with self.run.phase("path"):
                rough = self._climb_between(first, second)
            for descent in rough:
                barrier = descent.energy - descent.manifold.ends[0].energy
                ceiling = self._ceiling() - self.minima[0].energy
                if barrier > ceiling + Starts.trust * descent.scale and descent.is_resolved:
                    continue
                with self.run.phase("iteration"):
                    self.offer(carry_up(self.run, descent, self.passes, Plan()))
        return pair is None

    def offer(self, descent: Descent | None) -> None:
        """Add a saddle, if it has index 1 and its descents end in two minima."""
        if descent is None or not descent.outcome.converged:
            return
        run, saddle = self.run, VerifiedSolution(descent, estimator=self._estimator)
        saddle = check_index(run, estimate_error(run, self._estimator, saddle))
        known = [edge.saddle.descent.point for edge in self.edges]
        if not saddle.is_minimum or self._look_up(saddle.descent.point, known) is not None:
            return
        assert saddle.spectrum is not None
        mode = saddle.spectrum.vectors[0]
        with run.phase("descents"):
            first, second = (self._descend(saddle, sign * mode) for sign in (1, -1))
        if first and second and first[0] != second[0]:
            run.progress.say(f"found a saddle between two minima: E = {saddle.energy:.10g}")
            self.edges.append(Edge(saddle, (first[0], second[0]), (first[1], second[1])))

    def route(self) -> list[Edge]:
        """List the edges from end to end whose highest is the lowest; none if they do not join."""
        ordered = sorted(self.edges, key=lambda edge: edge.saddle.energy)
        for count in range(1, len(ordered) + 1):
            lowest = {frozenset(edge.minima): edge for edge in ordered[:count][::-1]}
            if steps := self._shortest({edge.minima: 1.0 for edge in lowest.values()}):
                return [lowest[frozenset(step)].leaving(step[0]) for step in steps]
        return []

    def _ceiling(self) -> float:
        return max((edge.saddle.energy for edge in self.route()), default=math.inf)

    def _choose_pair(self) -> tuple[int, int] | None:
        """Choose a gap in the route below the ceiling whose gaps are the shortest."""
        ceiling, weights = self._ceiling(), dict[tuple[int, int], float]()
        for pair in combinations(range(len(self.minima)), 2):
            first, second = (self.minima[k] for k in pair)
            if pair not in self._tried and max(first.energy, second.energy) < ceiling:
                gap = first.x - second.x
                weights[pair] = dot(self.run.comm, gap, self.level.functional.l2.mass(gap))
        joined = {(min(e.minima), max(e.minima)) for e in self.edges if e.saddle.energy < ceiling}
        weights |= dict.fromkeys(joined, 1e-9 * min(weights.values(), default=1))
        steps = [(min(step), max(step)) for step in self._shortest(weights)]
        return next((step for step in steps if step not in joined), None)

    def _shortest(self, weights: dict[tuple[int, int], float]) -> list[tuple[int, int]]:
        """List the steps of the lightest way from end to end; none if there is no way."""
        matrix = scipy.sparse.dok_array((len(self.minima),) * 2)
        for pair, weight in weights.items():
            matrix[pair] = weight
        _, following = scipy.sparse.csgraph.dijkstra(matrix, False, 1, return_predecessors=True)
        way = [0]
        while following[way[-1]] >= 0:
            way.append(int(following[way[-1]]))
        return list(pairwise(way))

    def _add_minima_between(self, first: Point, second: Point) -> None:
        """Look for a third well, which a front between the two would sweep past."""
        free = feasible_set(self.level)
        for valley in find_valleys(free, first, second):
            with suppress(InputError):  # the energy may fall without bound from there
                self._number(descend_to_minimum(self.run, free, valley.x))

    def _climb_between(self, first: Point, second: Point) -> list[Descent]:
        """List the rough saddles between two minima, on a cheap level if that has any."""
        cheap = manifold_on(self.passes, Starts.exploring_level(self.level)) or self.passes
        found: list[Descent] = []
        if cheap is not self.passes:
            with suppress(InputError):  # it may lack one of the minima
                transfer = Transfer(self.level, cheap.level)
                ends = [find_stable(cheap.level, transfer.state(p.x)) for p in (first, second)]
                found = find_passes(self.run, cheap, *ends)
        return found or find_passes(self.run, self.passes, first, second)

    def _descend(self, saddle: VerifiedSolution, mode: Array) -> tuple[int, list[Waypoint]] | None:
        """Give the number of the minimum on one side of a saddle, and the trail there."""
        run, point = self.run, saddle.descent.point
        nearest = min(self.minima, key=lambda p: largest(run.comm, np.abs(p.x - point.x)))
        margin = min(3 * saddle.error, abs(point.energy - nearest.energy) / 10)
        margin += 100 * ENERGY_NOISE * saddle.descent.scale + 1e-14 * abs(point.energy)
        downhill = Downhill(run, Anchored(self.level, point.x, nearest.x - point.x), point, margin)
        minimum = downhill.follow(mode, lambda p: self._look_up(p, self.minima) is not None)
        return None if minimum is None else (self._number(minimum), downhill.trail)

    def _number(self, minimum: Point) -> int:
        """Give a minimum's number, and add it if it is new."""
        if (number := self._look_up(minimum, self.minima)) is None:
            number = len(self.minima)
            self.minima.append(minimum)
        return number

    def _look_up(self, point: Point, known: list[Point]) -> int | None:
        is_same = (are_same(self.run, self.passes, point, each, self._height) for each in known)
        return next((number for number, flag in enumerate(is_same) if flag), None)
