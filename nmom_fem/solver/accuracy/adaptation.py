"""Raise the degree and refine until the error estimate meets the request."""

import math
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from nmom_fem.analysis.resolution import UNRESOLVED
from nmom_fem.discrete.spaces import HIGHEST_DEGREE
from nmom_fem.errors import InputError
from nmom_fem.mesh.change import SameCells
from nmom_fem.mesh.refinement import refines_locally
from nmom_fem.mesh.tagged import global_cells, is_spectral, may_move_walls
from nmom_fem.optimize.loop import Status
from nmom_fem.runtime.parallel import Indices
from nmom_fem.solver.accuracy.candidates import Ranking, find_candidates
from nmom_fem.solver.accuracy.observation import calibrate, check_singularities
from nmom_fem.solver.accuracy.refinement import (
    Finer,
    RefinementFailed,
    enrich_grid,
    mark_largest,
    raise_degree,
    refinements,
    split_cells,
    widen_grid,
)
from nmom_fem.solver.accuracy.remeshing import remesh
from nmom_fem.solver.accuracy.verified import (
    EstimatedEnergy,
    VerifiedSolution,
    check_index,
    solve_again,
)
from nmom_fem.solver.run import Run

_AIM = 0.5  # of the request, since an estimate is no bound
_AMPLE = 0.02  # of the aim: an estimate this low needs no second round to confirm it
_MOST_ROUNDS = 80
_PATIENCE = 5  # rounds without a lower estimate
_MARKED_SHARE = {1: 0.95, 2: 0.9, 3: 0.7}  # of the error, at most, by dimension
_MOST_CELLS_FOR_A_JUMP = 300_000  # the error there falls only as fast as the cells multiply

FIT_THE_JUMP = (
    "give the mesh a line along the jump: in a .geo script, draw the curve, join it to the domain "
    "with BooleanFragments, and set Mesh.ElementOrder = 4; the formula can stay as it is "
    "(docs/formulas.md has an example)"
)


def adapt(run: Run, ranking: Ranking, keep: ExitStack) -> Ranking:
    """Refine the best and its candidates. `keep` holds their last level open, and no other."""
    accuracy, best = run.settings.accuracy, ranking.best
    if accuracy is None or not best.descent.outcome.converged:
        return ranking
    if best.estimate is None:
        raise InputError(f"the accuracy cannot be controlled: {run.warnings[-1]}")
    adaptation = _Adaptation(run, [best, *ranking.candidates], _AIM * accuracy, keep)
    status = Status.CONVERGED
    try:
        adaptation.refine()
    except RefinementFailed as reason:
        adaptation.fall_back()
        if not (adaptation.is_confirmed and (adaptation.best.relative_error or 1) <= accuracy):
            status = reason.status
            run.warn(f"the accuracy {accuracy:g} was not reached: {reason}")
    best = replace(check_index(run, adaptation.best), status=status, adaptation=adaptation.rounds)
    candidates = adaptation.solutions[1:]
    return replace(ranking, best=best, candidates=candidates, beaten=adaptation.beaten)


class _Adaptation:
    """The best solution and its candidates, refined together on one mesh."""

    def __init__(
        self, run: Run, solutions: list[VerifiedSolution], aim: float, keep: ExitStack
    ) -> None:
        self.run, self.solutions, self.aim, self.keep = run, solutions, aim, keep
        self.rounds = [_summarise(self.best)]
        self.beaten: dict[int, EstimatedEnergy] = {}
        self._most_accurate = self.best
        self._factor = 1.0  # on raw estimates, as a singularity showed
        self._earlier_truncation = math.inf

    @property
    def best(self) -> VerifiedSolution:
        return self.solutions[0]

    @property
    def is_confirmed(self) -> bool:
        return len(self.best.trail) > 1 or (self.best.relative_error or 1) <= _AMPLE * self.aim

    def refine(self) -> None:
        """Go on until the aim is met. Raises RefinementFailed if it cannot be."""
        if self._is_done() or (self._widen_cells() and self._is_done()):
            return
        for moved, _ in refinements(self.run, self._choose, self._solve_again, _MOST_ROUNDS):
            if self._accept(moved) and self._is_done():
                return

    def fall_back(self) -> None:
        """Return to the round with the least error, if later ones were spoilt."""
        if _is_clearly_better(old := self._most_accurate, self.best):
            problem = old.descent.level.problem
            same = Finer(SameCells(problem.mesh), problem.degree)
            again = solve_again(self.run, [old], same, self.keep)
            self.solutions = [new.with_error(old.error) for new in again] or self.solutions
        self.solutions[0] = check_singularities(self.run, self.best)

    def _is_done(self) -> bool:
        if self._list_unfinished() or not self.is_confirmed:
            return False
        self.solutions[0] = best = check_singularities(self.run, check_index(self.run, self.best))
        if best.estimate is None:
            raise RefinementFailed("the iteration did not converge after leaving a saddle")
        self._factor = max(self._factor, best.estimate.error / best.estimate.raw)
        self.rounds[-1] = _summarise(best)
        return best.estimate.relative <= self.aim and self.is_confirmed

    def _list_unfinished(self) -> list[VerifiedSolution]:
        return [each for each in self.solutions if (each.relative_error or 1) > self.aim]

    def _widen_cells(self) -> bool:
        self._require_progress()
        if _suitable_degree(self.solutions, self.aim) <= self.best.descent.level.problem.degree:
            return False
        with self.run.phase("refinement"):
            return self._accept(remesh(self.run, self.solutions, self.aim, self.keep))

    def _choose(self) -> Finer:
        self._require_progress()
        level, degree = self.best.descent.level, _suitable_degree(self.solutions, self.aim)
        if is_spectral(level.problem.mesh):
            is_cramped = level.problem.degree == HIGHEST_DEGREE and self._is_cramped()
            if is_cramped and may_move_walls(level.problem.mesh):
                return widen_grid(self.run, level)
            worst = max(each.relative_error or 1 for each in self.solutions)
            return enrich_grid(self.run, level, worst / self.aim)
        if level.problem.degree < degree:
            return raise_degree(self.run, level, degree)
        if not refines_locally(mesh := level.problem.mesh):
            cell = mesh.topology.cell_name()
            self.run.warn(
                f"{cell} cells cannot be refined locally, so the mesh was refined uniformly"
            )
        return split_cells(self.run, level, self._mark())

    def _solve_again(self, finer: Finer) -> list[VerifiedSolution]:
        return solve_again(self.run, self.solutions, finer, self.keep)

    def _accept(self, moved: list[VerifiedSolution]) -> bool:
        """Rank the solutions of a new round; False if there are none."""
        if not moved:
            return False
        assert self.best.estimate is not None
        self._earlier_truncation = self.best.estimate.truncation
        self.run.aim_at(moved[0].descent.level)
        moved = [s.with_error(s.error * max(self._factor, calibrate(s.trail))) for s in moved]
        best, *others = sorted(moved, key=lambda each: each.energy)
        self.solutions = [best, *find_candidates(self.run, best, others)]
        higher = (each for each in others if each.energy - each.error > best.energy)
        self.beaten |= {each.descent.number: each.estimated_energy for each in higher}
        self.rounds.append(_summarise(best))
        self.run.progress.say(_report(self.rounds[-1], len(self.solutions) - 1))
        if not _is_clearly_better(self._most_accurate, best):
            self._most_accurate = best
        return True

    def _is_cramped(self) -> bool:
        estimate = self.best.estimate
        assert estimate is not None
        return estimate.truncation > max(self.aim * estimate.unit, 0.5 * estimate.raw)

    def _require_progress(self) -> None:
        best, level, estimate = self.best, self.best.descent.level, self.best.estimate
        assert estimate is not None
        # Ripples at a spectral mesh's walls pass for a tail, but refinement lowers them.
        mesh = level.problem.mesh
        may_be_ripples = is_spectral(mesh) and estimate.truncation < self._earlier_truncation / 2
        if self._is_cramped() and not (may_move_walls(mesh) or may_be_ripples):
            raise RefinementFailed("the walls of the box cost more than that; give a larger size")
        is_cut = estimate.cuts and estimate.cuts.error > 0.3 * estimate.raw and level.dimension > 1
        cells = global_cells(level.problem.mesh) * (estimate.relative / self.aim) ** (2 / 3)
        if is_cut and len(self.rounds) > 1 and cells > _MOST_CELLS_FOR_A_JUMP:
            raise RefinementFailed(f"a coefficient jumps inside cells; {FIT_THE_JUMP}")
        energies, errors = zip(*best.trail[-_PATIENCE - 1 :], strict=True)
        is_stuck = len(errors) > _PATIENCE and min(errors[1:]) > 0.9 * errors[0]
        # While the energy falls by percents a spike is being found, and estimates mean little.
        if is_stuck and energies[-1] >= energies[0] - UNRESOLVED * best.descent.scale:
            raise RefinementFailed("refinement no longer lowers the estimate")

    def _mark(self) -> Indices | None:
        """Mark the cells with the largest indicators; None, for all, if they miss the error."""
        level, marked = self.best.descent.level, []
        for solution in self._list_unfinished() or [self.best]:
            assert solution.estimate is not None
            indicators = solution.indicators()
            if level.comm.allreduce(float(indicators.sum())) < 0.3 * solution.estimate.raw:
                return None
            spared = min(0.3 * self.aim / solution.estimate.relative, 0.5)
            spared = max(spared, 1 - _MARKED_SHARE[level.dimension])
            marked.append(mark_largest(level, indicators, spared))
        return np.unique(np.concatenate(marked))


def _is_clearly_better(earlier: VerifiedSolution, later: VerifiedSolution) -> bool:
    """Tell whether refinement made things worse, as when rounding spoils tiny cells."""
    # A rough estimate with a lower energy is a spike that is still being found.
    is_falling = later.energy < earlier.energy and earlier.error > 1e-5 * later.descent.scale
    is_falling = is_falling and later.error > 1e-3 * later.descent.scale
    agrees = abs(earlier.energy - later.energy) < later.error and not is_falling
    return earlier.error < later.error and agrees and len(earlier.trail) > 1


def _suitable_degree(solutions: list[VerifiedSolution], aim: float) -> int:
    """Find the least degree that will do if each gains as much as the last, as for a smooth u."""
    level, error = solutions[0].descent.level, max(each.relative_error or 1 for each in solutions)
    degree = level.problem.degree
    highest = 2 if aim >= 5e-3 else 3 if level.dimension == 3 and aim >= 5e-7 else 4
    is_enough = degree > 1 and 3 * error ** ((degree + 1) / degree) <= aim
    return min(degree + 1, highest) if is_enough else highest


def _summarise(solution: VerifiedSolution) -> dict[str, Any]:
    level = solution.descent.level
    return {
        "degree": level.problem.degree,
        "cells": global_cells(level.problem.mesh),
        "dofs": level.dofs,
        "energy": solution.energy,
        "error_estimate": solution.relative_error,
    }


def _report(entry: dict[str, Any], candidates: int) -> str:
    return (
        f"degree {entry['degree']}, {entry['dofs']:,} unknowns: energy {entry['energy']:.12g}, "
        f"estimated error {entry['error_estimate']:.1e}"
        + f", {candidates} candidate(s) left"
        * bool(candidates)
    )
