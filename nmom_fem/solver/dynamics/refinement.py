"""Widen the box and refine the mesh, until the rates are as accurate as was asked."""

import math
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace

import numpy as np

from nmom_fem.analysis.dynamics.modes import NoModes, Wanted, split
from nmom_fem.errors import InputError, TooLargeError
from nmom_fem.levels.level import Level
from nmom_fem.levels.transfer import Transfer
from nmom_fem.manifolds.protocol import Point
from nmom_fem.mesh.change import NotPortableError, Remeshing
from nmom_fem.mesh.tagged import global_cells, owned_cells
from nmom_fem.optimize.loop import Status
from nmom_fem.runtime.memory import require_room
from nmom_fem.runtime.parallel import Array, dot
from nmom_fem.solver.accuracy.refinement import (
    Finer,
    RefinementFailed,
    mark_largest,
    raise_degree,
    refinements,
    split_cells,
)
from nmom_fem.solver.dynamics.carrying import Linearised, solve_on
from nmom_fem.solver.dynamics.comparison import Rate, list_rates
from nmom_fem.solver.run import Run

_EIGENSOLVER_ERRORS = 1e-6, 1e-4  # the least and the most; relative, and below a share of the aim
_WALL_ERROR = 1e-5  # relative, and below a share of the aim
_MOST_WIDENINGS, _MOST_ROUNDS, _PATIENCE = 3, 40, 3
_HIGHEST_DEGREE = {1: 4, 2: 4, 3: 3}  # beyond which cells are split instead
_SPARED = {1: 0.02, 2: 0.05, 3: 0.2}  # of the error, in the cells that are not split
_FIRST_NODES = {1: 500, 2: 1_500, 3: 4_000}  # of the mesh that gives guesses


@dataclass(frozen=True)
class Outcome:
    """The rates in their order, and the level that they were found on."""

    finest: Linearised
    rates: list[Rate]
    unchecked: str | None = None  # why they have no error estimate
    failure: RefinementFailed | None = None  # why they miss the accuracy


class Refinement:
    """Holds a rough level and the one with a degree more. `keep` closes them in the end."""

    def __init__(self, run: Run, keep: ExitStack, energy_error: float) -> None:
        self.run, self._keep, self._own = run, keep, list[Level]()
        self.aim = math.sqrt(run.settings.accuracy or math.inf)
        error = float(np.clip(energy_error / 30, *_EIGENSOLVER_ERRORS))
        self.wanted = Wanted(run.settings.modes, min(error, self.aim / 30))

    def __call__(self, level: Level, point: Point) -> Outcome:
        self.rough = self._begin(level, point)
        try:
            self._widen()
            self._compare()
        except (NoModes, NotPortableError, TooLargeError) as reason:
            failure = RefinementFailed(str(reason)) if self.aim < math.inf else None
            return Outcome(self.rough, list_rates(self.rough, None), str(reason), failure)
        best, errors = self.outcome, [self._worst()]
        try:
            steps = refinements(self.run, self._choose, self._go_on, _MOST_ROUNDS)
            while errors[-1] > self.aim:
                if min(errors[-_PATIENCE:]) > 0.7 * min(errors[:-_PATIENCE], default=math.inf):
                    raise RefinementFailed("refinement no longer lowers the estimate")
                self._require_room_in_box()
                next(steps)
                errors.append(self._worst())
                best = self.outcome
        except RefinementFailed as reason:
            is_met = all(self._is_met(best.finest.level, rate) for rate in self._listed(best))
            return best if is_met else replace(best, failure=reason)
        return best

    def _begin(self, level: Level, point: Point) -> Linearised:
        """Find the modes on the result's level, from those of a small mesh if there is one."""
        guesses, nodes = {}, _FIRST_NODES[level.dimension]
        if level.dofs > 4 * nodes * level.problem.components and (small := level.shrunk(nodes, 3)):
            with suppress(NoModes, InputError):
                there = solve_on(self.run, Transfer(level, small), point)
                roughly = replace(self.wanted, error=1e-4, closeness=1e-2)
                first = Linearised.at(self.run, small, there, roughly, {})
                guesses = first.guesses(Transfer(small, level))
        return Linearised.at(self.run, level, point, self.wanted, guesses)

    def _carry(self, old: Linearised, finer: Finer) -> Linearised:
        level = self._keep.enter_context(old.level.changed(finer.change, finer.degree))
        self._own.append(level)
        change = None if isinstance(finer.change, Remeshing) else finer.change
        point = solve_on(self.run, transfer := Transfer(old.level, level, change), old.point)
        # A mode of the old box would look bound in a wider one.
        guesses = old.guesses(transfer) if change else {}
        return Linearised.at(self.run, level, point, self.wanted, guesses)

    def _widen(self) -> None:
        """Move out the walls of a box, while a mode feels them.

        In one variable that costs little, so there it is also done while they may hide a mode.
        """
        allowed = min(_WALL_ERROR, self.aim / 5)
        for _ in range(_MOST_WIDENINGS):
            level, rates = self.rough.level, list_rates(self.rough, None)[: self.wanted.count]
            is_short = level.dimension == 1 and len(rates) < self.wanted.count
            is_short &= not level.problem.geometry.extent.has_slow_tail  # whose box is vast
            if self._wall_error(self.rough, rates) < allowed and not is_short:
                return
            if (change := level.problem.geometry.extent.widening()) is None:
                return
            try:
                cell, cells = change.mesh.topology.cell_name(), global_cells(change.mesh)
                limit, degree = self.run.settings.memory_limit, level.problem.degree
                require_room(level.comm, cell, cells, degree + 1, limit, verified=True)
                self.rough = self._carry(self.rough, Finer(change, degree))
            except (NoModes, NotPortableError, TooLargeError):
                return

    def _compare(self) -> None:
        """Find the modes with one degree more; and more of them, if some have proved to be one."""
        run, level = self.run, self.rough.level
        fine = self._carry(self.rough, raise_degree(run, level, level.problem.degree + 1))
        rates = list_rates(fine, self.rough)
        while (lacking := run.settings.modes - len(rates)) > 0 and _has_more(fine):
            self.wanted = replace(self.wanted, count=self.wanted.count + lacking)
            self.rough, fine = (
                Linearised.at(
                    run, s.level, s.point, self.wanted, s.guesses(Transfer(s.level, s.level))
                )
                for s in (self.rough, fine)
            )
            rates = list_rates(fine, self.rough)
        self.outcome = Outcome(fine, rates)
        for old in self._own[:-2]:
            old.resources.close()
        del self._own[:-2]

    def _choose(self) -> Finer:
        level = self.rough.level
        if level.problem.degree < _HIGHEST_DEGREE[level.dimension]:
            return raise_degree(self.run, level, level.problem.degree + 1)
        marked = mark_largest(level, self._find_indicators(), _SPARED[level.dimension])
        return split_cells(self.run, level, marked)

    def _go_on(self, finer: Finer) -> bool:
        fine = self.outcome.finest
        try:
            is_at_hand = finer.degree == fine.level.problem.degree
            self.rough = fine if is_at_hand else self._carry(self.rough, finer)
            self._compare()
        except TooLargeError as error:
            raise RefinementFailed(str(error), Status.MEMORY_LIMIT) from error
        except NoModes as reason:
            raise RefinementFailed(str(reason)) from reason
        dofs = self.outcome.finest.level.dofs
        self.run.progress.say(f"modes on {dofs:,} unknowns: estimated error {self._worst():.1e}")
        return True

    def _find_indicators(self) -> Array:
        """Measure, by cell, what the solution and its rough modes gain from one degree more."""
        fine, mesh = self.outcome.finest, self.rough.level.problem.mesh
        level, cells = fine.level, fine.level.functional.l2
        down, up = Transfer(level, self.rough.level), Transfer(self.rough.level, level)
        rates = [r for r in self._listed(self.outcome) if (r.relative_error or 0) > self.aim]
        groups = [[w for mode in rate.members for w in split(mode.vector)] for rate in rates]
        gains = [(fine.point.x - up.state(down.state(fine.point.x)), fine.point.norm**2)]
        for group in groups:
            size = sum(dot(level.comm, w, level.riesz.inner(w)) for w in group)
            gains += [(gain, size) for gain in np.subtract(group, up.vectors(down.vectors(group)))]
        squares = sum(cells.squares_by_cell(gain) / size for gain, size in gains)
        return squares / mesh.h(level.dimension, np.arange(owned_cells(mesh), dtype=np.int32)) ** 2

    def _require_room_in_box(self) -> None:
        rates = [rate for rate in self._listed(self.outcome) if not rate.is_doubtful]
        if self._wall_error(self.outcome.finest, rates) > self.aim:
            raise RefinementFailed("a mode reaches the walls of the box; give a larger size")

    def _wall_error(self, found: Linearised, rates: list[Rate]) -> float:
        modes = [mode for rate in rates for mode in rate.members]
        return max((found.wall_error(m) / (abs(m.rate) or 1) for m in modes), default=0.0)

    def _listed(self, outcome: Outcome) -> list[Rate]:
        return outcome.rates[: self.run.settings.modes]

    def _worst(self) -> float:
        errors = (max(r.relative_error or 0, r.is_doubtful) for r in self._listed(self.outcome))
        return max(errors, default=0.0)

    def _is_met(self, level: Level, rate: Rate) -> bool:
        """Tell whether a rate is accurate, or as near 0 as the root of a small error leaves it."""
        if not rate.is_doubtful:
            return (rate.relative_error or 0) <= self.aim
        parts = split(rate.members[0].vector)
        stiffness, mass = (
            sum(dot(level.comm, w, each(w)) for w in parts)
            for each in (level.riesz.inner, level.mass)
        )
        scale = (stiffness / mass) ** (0.5 if self.run.settings.dynamics == "wave" else 1)
        return (rate.error or 0) <= math.sqrt(self.aim) * scale


def _has_more(found: Linearised) -> bool:
    return any(own.reach < math.inf for own in found.sectors.values())
