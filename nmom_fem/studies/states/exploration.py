"""Rough solutions of any Morse index, by Newton's method on a small mesh.

It begins from guesses, and then uses each low solution that it has found: it splits its spikes,
descends along its unstable modes, slides its fronts, pushes it along its other soft modes, and
deflates it. Between two minima it seeks the pass.
All that is done in the order of energy, so that a longer list goes on where a shorter one ends.
"""

import heapq
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from nmom_fem.analysis.morse import Mode, Spectrum, find_spectrum
from nmom_fem.analysis.resolution import UNRESOLVED
from nmom_fem.analysis.symmetry.copies import look_alike, take_signature
from nmom_fem.manifolds.anchored import Passes
from nmom_fem.manifolds.protocol import Manifold, Point
from nmom_fem.optimize.ascent import is_climbing
from nmom_fem.optimize.stopping import Stopping
from nmom_fem.runtime.parallel import Array, anywhere
from nmom_fem.solver.accuracy.verified import VerifiedSolution, estimate_error, make_estimator
from nmom_fem.solver.descent import ROUGH, Descent, Plan, descend, descend_from
from nmom_fem.solver.run import Run
from nmom_fem.solver.starts.hops import RUGGED, list_hops
from nmom_fem.solver.starts.stable import find_stable
from nmom_fem.studies.barrier.string import find_passes
from nmom_fem.studies.states.guesses import Guesses
from nmom_fem.studies.states.spikes import split_spikes
from nmom_fem.studies.states.valleys import walk

NEWTON_STEPS = 30
FAIR_ERROR = 3e-3  # of the energy scale, within which solutions may be taken for one
USUAL_COUNT = 12  # up to which every count has the same first mesh and the same guesses
_NEWTON = Plan(Stopping(1e-6), NEWTON_STEPS, seeks_saddle=True)
_SAME_GUESS, _SAME_ROOT, _ARRIVED = 1e-7, 1e-6, 3e-5  # the relative errors of their energies
_SPARE = 1  # solutions beyond the count, below which the search is as thorough
# Above the last wanted solution, over its rise from the lowest: the energy of a guess that is
# still tried, and that of a solution that is still started from.
_HOPELESS, _WANTED = 0.8, 0.1
_PUSHES, _NUDGES = (0.35, -0.35), (0.15, -0.15)  # relative to ‖u‖_H
_SOFT_MODES, _DOWNHILL_STEPS, _DEFLATED_STEPS = 4, 25, 18
_FRONT = 0.2  # an eigenvalue, within which a mode may be that of a front
_MOST_FRONTS, _TURNS = 3, 2  # that slide in turn: over a summit, and into the next minimum
_VANISHED = 1e-3  # of its first norm, at which an iterate is on its way to 0


class _Needless(Exception):
    """Newton's method is about to find u = 0, a solution that is known, or one that is too high."""


class Exploration:
    """Collects the rough solutions on one manifold, until the lowest `count` have been used."""

    def __init__(self, run: Run, manifold: Manifold, count: int) -> None:
        self.run, self.manifold, self.level = run, manifold, manifold.level
        self.count = count
        self.found: list[VerifiedSolution] = []  # ascending
        self.tried, self._spectra = 0, dict[int, Spectrum | None]()  # by the number of the guess
        # Of tasks: their energy, their turn among equals, and the excess at which they are dropped.
        self._agenda: list[tuple[float, int, float, Callable[[], None]]] = []
        self._turns, self._used, self._is_too_rough = itertools.count(), list[Descent](), False
        self._minima: list[Array] = []  # that have been used
        self._estimator = make_estimator(run, self.level)
        zero = np.zeros(self.level.assembler.size)
        may_vanish = manifold.holds_zero and self.level.assembler.lift is None
        has_source = anywhere(run.comm, self.level.functional.residual(zero).any())
        self._trivial = [zero] * (may_vanish and not has_source)

    def guess(self, known: list[Array]) -> None:
        """Try the `known` states, and plan the guesses that they suggest."""
        for start in self._distinct(filter(None, map(self.manifold.point, known))):
            self._try(start)
        points = [each.descent.point for each in self.found]
        minima = [each.descent.point for each in self.found if self._is_stable(each)]
        count = max(self.count, USUAL_COUNT)
        self._guesses = Guesses(self.run, self.manifold, count, points, minima)
        for start in self._distinct(self._guesses.from_fronts()):
            self._plan(start.energy, _HOPELESS, partial(self._try_below, start, 1))
        for batch in self._guesses.from_modes():
            self._try_all(batch)

    def go_on(self, may_give_up: bool) -> bool:
        """Do all that is planned and may yet matter; False if the mesh has proved too rough."""
        while self._agenda:
            if may_give_up and self._is_too_rough:
                return False
            energy, _, excess, task = heapq.heappop(self._agenda)
            if energy <= self._ceiling(excess):
                task()
        return not self._is_too_rough

    def _plan(self, energy: float, excess: float, task: Callable[[], None]) -> None:
        heapq.heappush(self._agenda, (energy, next(self._turns), excess, task))

    def _use(self, solution: VerifiedSolution) -> None:
        """Look for the solutions that lie beside one, below it, or are made of it and others."""
        descent, spectrum, point = solution.descent, self.spectrum(solution), solution.descent.point
        if any(solution is each for each in self.found[: self.count]):
            is_held = spectrum is not None and solution.has_doubtful_mode(spectrum)
            self._is_too_rough |= is_held or solution.error > UNRESOLVED * descent.scale
        modes = [m for m in spectrum.modes if not m.is_symmetry] if spectrum else []
        modes.sort(key=lambda mode: abs(mode.value))
        has_fronts = self.manifold.morse_index == 0
        fronts = sum(has_fronts and abs(mode.value) < _FRONT for mode in modes[:_MOST_FRONTS])
        for mode in modes[:fronts]:
            self._plan(point.energy, _WANTED, partial(self._slide, point, mode, modes))
        self._try_all(self._push(point, modes[fronts:_SOFT_MODES], _PUSHES))
        unstable = sorted((m for m in modes[fronts:] if m.is_unstable), key=lambda m: m.value)
        for start in self._push(point, unstable[self.manifold.morse_index :], _NUDGES):
            self._plan(point.energy, _WANTED, partial(self._try_below, start, 2))
        for start in self._push(point, modes[fronts:1], _NUDGES):  # no straight step moves a front
            self._plan(point.energy, _WANTED, partial(self._try_deflated, start))
        self._try_along(split_spikes(self.level, self._guesses.offset(point)))
        for other in [None, *self._used]:
            least = other.energy + descent.scale if other else point.energy
            self._plan(least, _WANTED, partial(self._try_sums, descent, other))
        self._used.append(descent)
        if self._is_stable(solution):
            self._plan(point.energy, _WANTED, partial(self._try_passes, point))
            self._plan(point.energy, _WANTED, partial(self._try_hops, point))

    def _try_hops(self, minimum: Point) -> None:
        """Where there are many minima, descend into the basins beside one."""
        if sum(map(self._is_stable, self.found)) >= RUGGED:
            for x in list_hops(self.level, minimum):
                with suppress(_Needless):
                    plan = Plan(ROUGH, watch=self._stop_beside_known)
                    if end := descend_from(self.run, self.manifold, x, plan):
                        self._try_all([end.point], _WANTED)

    def _stop_beside_known(self, point: Point) -> None:
        if self._is_beside_known(point):
            raise _Needless

    def _try_passes(self, minimum: Point) -> None:
        """Try the saddles toward the nearest minimum so far, of which there must be one."""
        others = self._minima or list(self._guesses.images.in_value(minimum.x))
        distances = [self.level.functional.l2.squared_norm(x - minimum.x) for x in others]
        other = self.manifold.point(others[int(np.argmin(distances))]) if others else None
        self._minima.append(minimum.x)
        if other is not None:
            passes = Passes(self.level, [minimum, other], find_stable)
            found = find_passes(self.run, passes, minimum, other)
            self._try_all(filter(None, (self.manifold.point(d.point.x) for d in found)), _WANTED)

    def _try_sums(self, descent: Descent, other: Descent | None) -> None:
        self._try_along(self._guesses.from_sums(descent, other))

    def _try_along(self, directions: Iterable[Array]) -> None:
        self._try_all(start for x in directions for start in self._guesses.along(x))

    def _try_deflated(self, start: Point) -> None:
        roots = [each.descent.point.x for each in self.found]
        roots += [y for x in roots for y in self._guesses.images.in_value(x)] + self._trivial
        self._try(start, replace(_NEWTON, deflated=roots, most_steps=_DEFLATED_STEPS))

    def _slide(self, point: Point, mode: Mode, modes: list[Mode]) -> None:
        """Try where the energy turns along a soft mode, either way, with the unstable ones held."""
        held = [m.vector for m in modes if m.is_unstable and m is not mode and m.vector is not None]
        for beside in self._push(point, [mode], _NUDGES):
            heading, ceiling = beside.x - point.x, self._ceiling(_HOPELESS)
            for turn in itertools.islice(
                walk(self.manifold, point, heading, held, ceiling), _TURNS
            ):
                self._try_all([turn], _WANTED)

    def _push(self, point: Point, modes: list[Mode], shares: tuple[float, ...]) -> Iterator[Point]:
        """Yield the points beside one along some modes, but for those that look alike."""
        vectors = [mode.vector for mode in modes if mode.vector is not None]
        steps = [share * point.norm * vector for vector in vectors for share in shares]
        return self._distinct(filter(None, (self.manifold.point(point.x + s) for s in steps)))

    def _try_below(self, start: Point, most: int) -> None:
        """Try where a descent slows down, as it does beside a lower saddle, and where it ends."""
        trail: list[Point] = []
        plan = Plan(ROUGH, _DOWNHILL_STEPS, watch=trail.append)
        history = descend(self.run, self.manifold, start, plan).history
        slopes = np.array([row["gradient_norm"] for row in history]) / [p.norm for p in trail]
        padded = np.pad(slopes, 1, constant_values=(0, math.inf))
        is_slowest = (slopes < padded[:-2]) & (slopes < padded[2:])
        self._try_all((trail[k] for k in np.flatnonzero(is_slowest)[:most]), _WANTED)

    def _ceiling(self, excess: float) -> float:
        if len(self.found) < self.count + _SPARE:
            return math.inf
        last = self.found[self.count + _SPARE - 1].descent
        # Sums of solutions lie a whole scale higher; fronts in a minimum add only their own energy.
        rise = last.scale if self.manifold.morse_index else last.energy - self.found[0].energy
        return last.energy + excess * min(rise + UNRESOLVED * last.scale, last.scale)

    def _distinct(self, starts: Iterable[Point]) -> Iterator[Point]:
        """Yield starts in the order of energy, but for those that look like the one before."""
        last = None
        for start in sorted(starts, key=lambda point: point.energy):
            scale = self.manifold.energy_scale(start)
            signature = take_signature(self.level, start.x, start.energy, scale)
            if last is None or not look_alike(signature, last, _SAME_GUESS):
                last = signature
                yield start

    def _try_all(self, starts: Iterable[Point], excess: float = _HOPELESS) -> None:
        for start in self._distinct(starts):
            self._plan(start.energy, excess, partial(self._try, start))

    def _try(self, start: Point, plan: Plan = _NEWTON) -> None:
        energies: list[float] = []

        def watch(point: Point) -> None:
            has_vanished = self._trivial and point.norm < _VANISHED * start.norm
            energies.append(point.energy)
            is_too_high = point.energy > self._ceiling(_WANTED) and is_climbing(energies)
            if has_vanished or is_too_high or (self._is_beside_known(point) and not plan.deflated):
                raise _Needless

        self.tried += 1
        with suppress(_Needless):
            descent = descend(self.run, self.manifold, start, replace(plan, watch=watch))
            if descent.outcome.converged and not descent.is_zero:
                self._offer(VerifiedSolution(replace(descent, number=self.tried)))

    def _is_beside_known(self, point: Point) -> bool:
        scale = self.manifold.energy_scale(point)
        level = [s.descent for s in self.found if abs(s.energy - point.energy) < _ARRIVED * scale]
        own = take_signature(self.level, point.x, point.energy, scale) if level else None
        return own is not None and any(look_alike(own, d.signature, _ARRIVED) for d in level)

    def _offer(self, solution: VerifiedSolution) -> None:
        descent = solution.descent
        if any(descent.looks_like(old.descent, _SAME_ROOT) for old in self.found):
            return
        if descent.leans_on_box and self.found and not self.found[0].descent.leans_on_box:
            return
        solution = estimate_error(self.run, self._estimator, solution)
        if not any(are_one(self.run, old, solution, self.spectrum) for old in self.found):
            self.found = sorted([*self.found, solution], key=lambda each: each.energy)
            self._plan(solution.energy, _WANTED, partial(self._use, solution))

    def spectrum(self, solution: VerifiedSolution) -> Spectrum | None:
        if (descent := solution.descent).number not in self._spectra:
            norm, symmetries = descent.outcome.gradient_norm, self.run.symmetries
            spectrum = find_spectrum(symmetries, self.manifold, descent.point, norm, 2)
            self._spectra[descent.number] = spectrum
        return self._spectra[descent.number]

    def _is_stable(self, solution: VerifiedSolution) -> bool:
        spectrum = None if self.manifold.morse_index else self.spectrum(solution)
        return spectrum is not None and spectrum.index == 0


def are_one(
    run: Run,
    first: VerifiedSolution,
    second: VerifiedSolution,
    spectrum_of: Callable[[VerifiedSolution], Spectrum | None],
    most_error: float = FAIR_ERROR,
) -> bool:
    """Tell whether two solutions are copies, or the same fronts at two places of a flat valley."""
    one, other = first.descent.signature, second.descent.signature
    error = min(first.blur() + second.blur(), most_error)
    if look_alike(one, other, error):
        return True
    if abs(one.energy - other.energy) > max(error, _SAME_ROOT) * one.scale:
        return False
    slack = 0.0  # by which the iteration may have missed them, along a soft mode
    for solution in (first, second):
        if (spectrum := spectrum_of(solution)) is None:
            return False
        slope = solution.descent.outcome.gradient_norm / solution.descent.point.norm
        slack += math.inf if spectrum.is_flat(run.symmetries) else 10 * slope / spectrum.softest
    return slack > 1 or look_alike(one, other, error + slack**2)
