"""Find the box that a solution needs, by rough solves on small meshes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from dolfinx import fem

from nmom_fem.errors import InputError
from nmom_fem.mesh.change import Remeshing
from nmom_fem.mesh.domains.builtin import build
from nmom_fem.mesh.domains.grading import GradedAxis, round_up
from nmom_fem.problem.geometry.whole_space.chart import Chart
from nmom_fem.problem.geometry.whole_space.spectral import (
    SURVEY_DEGREE,
    count_cells,
    describe_cells,
    trim,
)
from nmom_fem.problem.geometry.whole_space.tail import Tail
from nmom_fem.runtime.parallel import Array

if TYPE_CHECKING:
    from nmom_fem.problem.problem import Problem

# By the mesh's dimension: a survey's cells, at degree 2; the stretch that the usual number of cells
# serves, and by how much it may grow for a longer one; and what the walls may cost a slow tail.
_CELLS, _USUAL_STRETCH = {1: 128, 2: 32, 3: 10}, {1: 10, 2: 14, 3: 10}
_MOST_GROWTH, _WALL_SHARE = {1: 32, 2: 3, 3: 1.6}, {1: 1e-7, 2: 1e-5, 3: 1e-2}
_MOST_GRADING = {1: 1e3, 2: 30, 3: 4}  # toward a narrow feature, which flattens cells all across
_MOST_BOXES, _LEAP = 14, 4.0  # tried in a survey, and the most by which two in a row differ
_LONGEST_LEAP = 64.0  # once the solution has settled, and only its tail needs room
_FIRST_ROOM, _FIRST_CORE = 8.0, 1.4  # natural lengths
_LEANS = 1e-3  # the walls' share of the energy, from which they hold a solution
_FAR_SHARE, _FAR_OCTAVES = (
    1e-4,
    8,
)  # of the energy that a far field may cost; and the most room for it
_MOST_IONISED = 5  # boxes whose walls alone keep the mass
_SETTLED = 0.1  # the relative change of a solution's height from box to box

type Box = list[GradedAxis]


@dataclass(frozen=True, eq=False)
class RoughMinimum:
    """What a rough solve found in one box."""

    u: fem.Function
    energy: float
    is_resolved: bool
    is_converged: bool
    multiplier: float
    is_collapsing: bool  # whether the cells alone stop a fall of the energy that has no bound
    work_beyond: float  # that a source would do outside the box, over ‖u‖²
    far_error: Callable[[float], float]  # of its potentials over ‖u‖², by the box's inner radius

    @cached_property
    def tail(self) -> Tail:
        return Tail(self.u)


type RoughSolver = Callable[["Problem"], list[RoughMinimum]]  # lowest first


class Survey:
    """Solves in one box after another, until the solution is resolved and has room."""

    def __init__(
        self,
        problem: "Problem",
        solve_roughly: RoughSolver,
        accuracy: float | None,
        chart: Chart,
        is_spectral: bool = False,
    ) -> None:
        self.problem, self.chart, self.is_spectral = problem, chart, is_spectral
        self.solve_roughly, self.accuracy = solve_roughly, accuracy
        self.source, axes = problem.mesh.labels.source, range(problem.mesh.topology.dim)
        self.is_lattice = min(chart.lattice_widths) < math.inf
        self.leap = 2 ** (1 / len(axes)) if self.is_lattice else _LEAP  # its cells do not grow
        along = [chart.along(axis) for axis in axes]
        self.places = [np.array([feature.place for feature in row]) for row in along]
        self.widths = [np.array([feature.width for feature in row]) for row in along]
        core = _FIRST_CORE * chart.size.length
        # Of the solutions about each feature; until one is seen there, a guess for the wells.
        self.cores = [np.array([core if f.is_well else math.inf for f in row]) for row in along]
        self.history: list[RoughMinimum] = []  # the lowest in each earlier box
        self.spare: Box | None = None  # that will do if no better one is found

    def run(self, far_energy: float) -> Box:
        """Give the box, or raise InputError. A state can have `far_energy` by leaving for good."""
        box = self._first_box()
        while len(self.history) < _MOST_BOXES and (minima := self._solve_in(box)):
            if not minima[0].tail.height:  # the zero solution
                return box
            best, following, fits = self._judge(box, minima)
            self.history.append(best)
            # Only the cells hold back one that has strayed, if it can gain so much by going on.
            would_gain = far_energy < best.energy - abs(best.energy) / 2
            if would_gain and "size" not in self.source and best.tail.is_astray():
                break
            if sum(map(self._is_ionised, self.history)) >= _MOST_IONISED or self._collapses():
                break
            if fits:
                return self._trim(following, best.tail)
            is_last = _growth(following) > 1.2 * _MOST_GROWTH[len(box)]
            if is_last and (self.spare or (self.is_lattice and not self.chart.is_trapped)):
                break
            box = following
        if self.spare is None:
            raise InputError(self._explain())
        return self.spare

    def _solve_in(self, box: Box) -> list[RoughMinimum]:
        """List the rough minima; none if a lattice has outgrown what can be handled."""
        try:
            if self.is_spectral:
                few = count_cells(box, SURVEY_DEGREE)
                return self.solve_roughly(restate(self.problem, box, few, SURVEY_DEGREE, True))
            cells = enough_cells(box, _CELLS[len(box)])
            return self.solve_roughly(restate(self.problem, box, cells, 2))
        except InputError:
            if self.history and self.is_lattice:
                return []
            raise

    def _trim(self, box: Box, tail: Tail) -> Box:
        """Bring the walls in as far as the accuracy allows, where adaptation can move them out."""
        is_free = self.is_spectral and "size" not in self.source
        return trim(box, tail, self.accuracy) if is_free and self.accuracy else box

    def _judge(self, box: Box, minima: list[RoughMinimum]) -> tuple[RoughMinimum, Box, bool]:
        """Pick the minimum that decides, choose the next box, and tell whether that will do."""
        roomy = [m for m in minima if m.is_converged and m.tail.wall_energy() < _LEANS]
        # On a lattice the walls bind states of their own.
        best = roomy[0] if roomy and self.is_lattice else minima[0]
        foci = self._gather_foci([best.tail, *(m.tail for m in roomy if m.is_resolved)])
        local = [m for m in roomy if m is not best and m.is_resolved and not m.tail.is_astray()]
        if self.spare is None and local:  # in case the lowest only spreads
            following, fits = self._next_box(box, foci, local[0])
            self.spare = following if fits else None
        is_usable = best.is_resolved and best.tail.wall_energy() < _WALL_SHARE[3]
        is_usable &= not self._is_ionised(best)
        if is_usable and self._has_settled(best) and not best.tail.is_astray():
            self.spare = box  # the estimate allows for its walls
        return best, *self._next_box(box, foci, best)

    def _first_box(self) -> Box:
        box = []
        for axis, places in enumerate(self.places):
            is_radius = axis == 0 and self.problem.geometry.coordinates.has_radius
            is_fixed = is_radius or "size" in self.source
            centre = 0.0 if is_fixed else float(places[0] + places[-1]) / 2
            span = float(np.abs(places - centre).max())
            size = span + round_up(_FIRST_ROOM * self.chart.size.length)
            size = self.source["size"][axis] if "size" in self.source else size
            widest = self.chart.lattice_widths[axis]
            bound = round_up(widest) if widest < math.inf else None
            box.append(GradedAxis(centre, size, self._feature_foci(axis), bound, span, is_radius))
        return box

    def _feature_foci(self, axis: int) -> list[tuple[float, float]]:
        finest = self.chart.size.length / _MOST_GRADING[len(self.places)]
        cores = np.minimum(np.maximum(self.widths[axis], finest), self.cores[axis])
        # A wide barrier needs no cells of its own, and is no place for a start.
        is_needed = np.isfinite(self.cores[axis]) | (cores < _FIRST_ROOM * self.chart.size.length)
        is_needed |= not is_needed.any()
        pairs = zip(self.places[axis][is_needed], cores[is_needed], strict=True)
        return sorted({(float(place), round_up(core)) for place, core in pairs})

    def _gather_foci(self, tails: list[Tail]) -> list[list[tuple[float, float]]]:
        """Suit each feature's core to the solutions about it, and add foci where they lie apart."""
        foci = []
        for axis, places in enumerate(self.places):
            distinct, owners = np.unique(places, return_inverse=True)
            shares, cores = np.transpose([tail.gather(axis, distinct) for tail in tails], (1, 0, 2))
            seen = np.where(shares > 1e-2, cores, np.inf).min(axis=0)[owners]
            self.cores[axis] = np.where(seen < np.inf, seen, self.cores[axis])
            foci.append(own := self._feature_foci(axis))
            for place, core in (tail.focus(axis) for tail in tails):
                if 2 * core < GradedAxis(0, 0, own).spacing(np.array(place)):
                    step = round_up(core) / 4
                    own.append((step * round(place / step), 4 * step))
        return foci

    def _next_box(
        self, box: Box, foci: list[list[tuple[float, float]]], found: RoughMinimum
    ) -> tuple[Box, bool]:
        """Choose the box that a solution calls for, and tell whether it can be trusted to."""
        tail = found.tail
        rooms, has_room, is_slow = tail.box - tail.span, True, bool(tail.is_slow().any())
        if "size" not in self.source:
            choose = self._room_by_cost if is_slow or self.is_lattice else self._room_by_decay
            rooms, has_room = choose(found)
            if self._is_ionised(found):  # what leaves costs the walls next to nothing
                rooms, has_room = _LEAP * (tail.box - tail.span), False
            rooms = np.maximum(rooms, self._radius_for_potentials(found) - tail.span)
        is_slow |= bool(self.history) and not has_room  # as it may turn out
        # With many foci a survey has few nodes for each; a collapsing peak would still grow.
        is_sharp = (found.is_resolved or self._has_settled(found)) and all(
            axis.spacing(np.array(place)) < 3 * core
            for axis, own in zip(box, foci, strict=True)
            for place, core in own
        )
        if not (is_sharp and has_room):
            rooms = np.maximum(rooms, (tail.box - tail.span) / _LEAP)
        sizes = self.source.get("size") or np.add(tail.span, [*map(round_up, rooms)]).tolist()
        following = [
            replace(axis, size=size, foci=[(x, min(c, size)) for x, c in own], is_tail_slow=is_slow)
            for axis, size, own in zip(box, sizes, foci, strict=True)
        ]
        # In a box that is far too large, the tail was measured on cells that smear it.
        is_snug = bool(self.history) or (2 * np.array(sizes) > tail.box).any()
        return following, is_sharp and has_room and bool(is_snug)

    def _room_by_decay(self, found: RoughMinimum) -> tuple[Array, bool]:
        """Choose the distances from the features to the walls, and tell whether they will do."""
        tail, hidden = found.tail, self.problem.geometry.coordinates.hidden_dimensions
        near, far, is_cramped = tail.reach(1e-2), tail.reach(1e-4), tail.is_cramped(1e-4)
        # On a few cells, no node may lie near enough to the wall to show it.
        is_cramped |= tail.wall_energy() > _LEANS and not is_cramped.any()
        # As far again takes u to 1e-7 or below, and the energy's error to 1e-14.
        margin = 1.5 + hidden / 2  # they weigh the tail
        needed = far - tail.span + margin * (far - near)
        # Any well may come to hold such a state.
        cores = [np.max(row, where=row < np.inf, initial=0) for row in self.cores]
        least = np.minimum(cores, tail.span) + (1 + margin) * (far - near)
        rooms = np.where(is_cramped, self.leap * (tail.box - tail.span), np.maximum(needed, least))
        return np.maximum(rooms, _FIRST_CORE * self.chart.size.length), not is_cramped.any()

    def _room_by_cost(self, found: RoughMinimum) -> tuple[Array, bool]:
        """Likewise, where room is dear as on a lattice, or only the walls' cost can tell."""
        tail, leap = found.tail, self.leap
        rooms = tail.box - tail.span
        share = min(_WALL_SHARE[len(rooms)], (self.accuracy or 1) / 30)
        if (excess := (tail.wall_energy() + found.work_beyond) / share) < 1:
            needed, decays = self._room_by_decay(found)
            return np.minimum(rooms, needed) if decays and self.is_lattice else rooms, True
        if self._has_settled(found) and not self.is_lattice:
            leap = min(max(leap, math.sqrt(excess)), _LONGEST_LEAP)
        is_short = tail.is_slow() | tail.is_cramped(1e-4)
        return np.where(is_short | (not is_short.any()), leap * rooms, rooms), False

    def _radius_for_potentials(self, found: RoughMinimum) -> float:
        """Find how far out the walls must lie for the far field of any nonlocal term."""
        share = min(_FAR_SHARE, (self.accuracy or 1) / 20)
        radii = found.tail.reach(0.1).max() * 2 ** np.arange(0, _FAR_OCTAVES, 0.25)
        too_near = [radius for radius in radii if found.far_error(radius) > share]
        return max(too_near, default=0.0) * 2**0.25

    def _collapses(self) -> bool:
        """Tell whether three boxes in a row, each finer, had only a spike, each lower."""
        last = self.history[-3:]
        falls = all(later.energy < min(earlier.energy, 0) for earlier, later in pairwise(last))
        return len(last) == 3 and falls and all(each.is_collapsing for each in last)

    def _is_ionised(self, found: RoughMinimum) -> bool:
        return found.multiplier >= self.chart.ionisation_level and "size" not in self.source

    def _has_settled(self, found: RoughMinimum) -> bool:
        """Tell whether a solution is that of the last box."""
        last = self.history[-1] if self.history else None
        is_known = last is not None and last.is_converged and found.is_converged
        return bool(last and is_known and abs(found.tail.height / last.tail.height - 1) < _SETTLED)

    def _explain(self) -> str:
        """Say what the solution did from box to box, and what to try."""
        is_tiny = self.history[-1].tail.cores().max() < self.chart.size.length / _LEAP**2
        if is_tiny or self._collapses():
            return (
                "no minimum was found: the solution collapses to a point however small the cells "
                "are, as at or above a critical power, or with too strong an attraction"
                + self.problem.constraints.saddle_advice
            )
        if self._is_ionised(self.history[-1]):
            return (
                "no bound state was found: the repulsion drives some of the mass to infinity, as "
                "the chemical potential is not below the trap's level there. It needs a deeper "
                "trap, less mass or less repulsion"
            )
        if self.problem.constraints.count:
            return (
                "no bound state was found: the minimum spreads or moves outward with every box "
                "that is tried, and does not decay. It needs a deeper trap or more attraction"
                + self.problem.constraints.saddle_advice
            )
        cause = (
            "0 may lie in a band of the lattice. Near one, or with defects that lie far apart, "
            "the soliton needs a given size"
            if self.is_lattice
            else "It needs a positive a at infinity, and a g that does not grow"
        )
        return (
            "no ground state that decays at infinity was found: the solution spreads or moves "
            f"outward with every box that is tried. {cause}"
        )


def restate(
    problem: "Problem", box: Box, cells: int, degree: int, is_spectral: bool = False, **more: int
) -> "Problem":
    """Pose the problem in a box, with so many cells across and `more` in its description."""
    mesh = problem.mesh
    source = describe_cells(mesh.labels.source, is_spectral)
    source = source | GradedAxis.describe(box) | {"cells": cells, **more}
    if (source, degree) == (mesh.labels.source, problem.degree):
        return problem
    return problem.on(Remeshing(mesh, build(mesh.comm, source)), degree)


def _growth(box: Box) -> float:
    # Beside a whole axis, a radius has half the cells.
    stretches = [axis.stretch * (1 + (axis.is_radius and len(box) > 1)) for axis in box]
    return max(stretches) / _USUAL_STRETCH[len(box)]


def enough_cells(box: Box, usual: int) -> int:
    """Add cells where several foci or a long tail would thin out the usual ones."""
    return 2 * math.ceil(usual / 2 * min(max(_growth(box), 1), _MOST_GROWTH[len(box)]))
