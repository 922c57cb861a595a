"""Raise the degree and refine until the error estimate meets the request."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from nmom_fem.errors import InputError, TooLargeError
from nmom_fem.mesh.change import MeshChange, SameCells
from nmom_fem.mesh.domains.builtin import following_wall
from nmom_fem.mesh.refinement import refines_locally
from nmom_fem.mesh.tagged import global_cells
from nmom_fem.optimize.loop import Status
from nmom_fem.runtime.memory import require_room
from nmom_fem.runtime.parallel import Indices
from nmom_fem.solver.accuracy.findings import (
    Finding,
    advance,
    check_index,
    mark_largest,
    split_cells,
)
from nmom_fem.solver.accuracy.observation import calibrate, check_singularities
from nmom_fem.solver.accuracy.remeshing import remesh
from nmom_fem.solver.accuracy.rivals import Standings, find_rivals
from nmom_fem.solver.run import Run

_AIM = 0.5  # of the request, since an estimate is no bound
_AMPLE = 0.02  # of the aim: an estimate this low needs no second round to confirm it
_MOST_ROUNDS = 80
_PATIENCE = 5  # rounds without a lower estimate
_MARKED_SHARE = {1: 0.95, 2: 0.9, 3: 0.7}  # of the error, at most, by dimension
_MOST_CELLS_FOR_A_JUMP = 30_000  # the error there falls only as fast as the cells multiply

FIT_THE_JUMP = (
    "give the mesh a line along the jump: in a .geo script, draw the curve, join it to the domain "
    "with BooleanFragments, and set Mesh.ElementOrder = 4; the formula can stay as it is "
    "(docs/formulas.md has an example)"
)


class _GiveUp(Exception):
    def __init__(self, reason: str, status: Status = Status.ACCURACY_NOT_REACHED) -> None:
        super().__init__(reason)
        self.status = status


def adapt(run: Run, standings: Standings, keep: ExitStack) -> Standings:
    """The most accurate findings reached. `keep` holds their level open; the others are freed."""
    accuracy, best = run.settings.accuracy, standings.best
    if accuracy is None or not best.descent.outcome.converged:
        return standings
    if best.estimate is None:
        raise InputError(f"the accuracy cannot be controlled: {run.warnings[-1]}")
    race, status = _Race(run, [best, *standings.rivals], _AIM * accuracy, keep), Status.CONVERGED
    try:
        while not race.is_over():
            race.run_round()
    except _GiveUp as reason:
        race.fall_back()
        if not (race.is_confirmed and (race.findings[0].relative_error or 1) <= accuracy):
            status = reason.status
            run.warn(f"the accuracy {accuracy:g} was not reached: {reason}")
    best, *rivals = race.findings
    best = best if best.spectrum else check_index(run, best)
    return replace(
        standings, best=replace(best, status=status, adaptation=race.rounds), rivals=rivals
    )


class _Race:
    """The best finding and its rivals, refined together on one mesh."""

    def __init__(self, run: Run, findings: list[Finding], aim: float, keep: ExitStack) -> None:
        self.run, self.findings, self.aim, self.keep = run, findings, aim, keep
        self.rounds = [_summarise(findings[0])]
        self._sharpest, self._factor = findings[0], 1.0  # on raw estimates, as a singularity showed

    @property
    def is_confirmed(self) -> bool:
        best = self.findings[0]
        return len(best.trail) > 1 or (best.relative_error or 1) <= _AMPLE * self.aim

    def is_over(self) -> bool:
        if (
            any((each.relative_error or 1) > self.aim for each in self.findings)
            or not self.is_confirmed
        ):
            return False
        best = (
            self.findings[0]
            if self.findings[0].spectrum
            else check_index(self.run, self.findings[0])
        )
        self.findings[0] = best = check_singularities(self.run, best)
        if best.estimate is None:
            raise _GiveUp("the iteration did not converge after leaving a saddle")
        self._factor = max(self._factor, best.estimate.error / best.estimate.raw)
        self.rounds[-1] = _summarise(best)
        return best.estimate.relative <= self.aim and self.is_confirmed

    def run_round(self) -> None:
        self._require_progress()
        if not (moved := self._remesh() or self._refine()):
            raise _GiveUp("the iteration did not converge on a finer mesh")
        self.run.aim_at(moved[0].descent.level)
        best, *others = sorted(map(self._calibrated, moved), key=lambda each: each.energy)
        self.findings = [best, *find_rivals(self.run, best, others)]
        self.rounds.append(_summarise(best))
        self.run.progress.say(_report(self.rounds[-1], len(self.findings) - 1))
        self._sharpest = self._sharpest if _is_clearly_better(self._sharpest, best) else best

    def _remesh(self) -> list[Finding]:
        degree = self.findings[0].descent.level.problem.degree
        if len(self.rounds) > 1 or _suitable_degree(self.findings, self.aim) <= degree:
            return []
        with self.run.phase("refinement"):
            return remesh(self.run, self.findings, self.aim, self.keep)

    def _refine(self) -> list[Finding]:
        try:
            with self.run.phase("refinement"):
                change, degree = self._next_discretisation()
        except TooLargeError as error:
            raise _GiveUp(str(error), Status.MEMORY_LIMIT) from error
        return advance(self.run, self.findings, change, degree, self.keep)

    def fall_back(self) -> None:
        """To the round with the least error, if later ones were spoilt."""
        if _is_clearly_better(self._sharpest, self.findings[0]):
            old, problem = self._sharpest, self._sharpest.descent.level.problem
            again = advance(self.run, [old], SameCells(problem.mesh), problem.degree, self.keep)
            self.findings = [
                replace(new, estimate=replace(new.estimate, error=old.error))
                for new in again
                if new.estimate
            ] or self.findings
        self.findings[0] = check_singularities(self.run, self.findings[0])

    def _calibrated(self, finding: Finding) -> Finding:
        assert finding.estimate is not None
        error = finding.estimate.raw * max(self._factor, calibrate(finding.trail))
        return replace(finding, estimate=replace(finding.estimate, error=error))

    def _require_progress(self) -> None:
        best, level = self.findings[0], self.findings[0].descent.level
        assert best.estimate is not None
        if best.estimate.truncation > max(self.aim * best.estimate.unit, 0.5 * best.estimate.raw):
            raise _GiveUp("the walls of the box cost more than that; give a larger size")
        is_cut = best.estimate.cuts and best.estimate.cuts.error > 0.3 * best.estimate.raw
        cells = global_cells(level.problem.mesh) * (best.estimate.relative / self.aim) ** (2 / 3)
        if (
            is_cut
            and level.dimension > 1
            and len(self.rounds) > 1
            and cells > 10 * _MOST_CELLS_FOR_A_JUMP
        ):
            raise _GiveUp(f"a coefficient jumps inside cells; {FIT_THE_JUMP}")
        energies, errors = zip(*best.trail[-_PATIENCE - 1 :], strict=True)
        is_stuck = len(errors) > _PATIENCE and min(errors[1:]) > 0.9 * errors[0]
        # While the energy falls by percents a spike is being found, and estimates mean little.
        is_falling = energies[-1] < energies[0] - 0.01 * best.descent.scale
        if len(self.rounds) > _MOST_ROUNDS or (is_stuck and not is_falling):
            raise _GiveUp("refinement no longer lowers the estimate")

    def _next_discretisation(self) -> tuple[MeshChange, int]:
        level = self.findings[0].descent.level
        mesh, cell = level.problem.mesh, level.problem.mesh.topology.cell_name()
        if level.problem.degree < (wanted := _suitable_degree(self.findings, self.aim)):
            cells, limit = global_cells(mesh) * level.problem.fields, self.run.settings.memory_limit
            require_room(level.comm, cell, cells, wanted, limit, verified=True)
            return SameCells(following_wall(mesh, wanted)), wanted
        if refines_locally(mesh):
            return split_cells(self.run, level, self._mark()), level.problem.degree
        self.run.warn(f"{cell} cells cannot be refined locally, so the mesh was refined uniformly")
        return split_cells(self.run, level, None), level.problem.degree

    def _mark(self) -> Indices | None:
        """The cells with the largest indicators; None, for all, if they miss the error."""
        level = self.findings[0].descent.level
        unfinished = [each for each in self.findings if (each.relative_error or 1) > self.aim]
        marked = []
        for finding in unfinished or self.findings[:1]:
            assert finding.estimate is not None
            indicators = finding.indicators()
            explained = level.comm.allreduce(float(indicators.sum()))
            if explained < 0.3 * finding.estimate.raw:
                return None
            spared = max(
                min(0.3 * self.aim / finding.estimate.relative, 0.5),
                1 - _MARKED_SHARE[level.dimension],
            )
            marked.append(mark_largest(level, indicators, spared * explained))
        return np.unique(np.concatenate(marked))


def _is_clearly_better(earlier: Finding, later: Finding) -> bool:
    """As when cells have become so small that rounding spoils the energy."""
    # A rough estimate with a lower energy is a spike that is still being found.
    is_falling = later.energy < earlier.energy and earlier.error > 1e-5 * later.descent.scale
    is_falling = is_falling and later.error > 1e-3 * later.descent.scale
    agrees = abs(earlier.energy - later.energy) < later.error and not is_falling
    return earlier.error < later.error and agrees and len(earlier.trail) > 1


def _suitable_degree(findings: list[Finding], aim: float) -> int:
    """The least that should do if each degree gains as much as the last, as when u is smooth."""
    level, error = findings[0].descent.level, max(each.relative_error or 1 for each in findings)
    degree = level.problem.degree
    highest = 2 if aim >= 5e-3 else 3 if level.dimension == 3 and aim >= 5e-7 else 4
    is_enough = degree > 1 and 3 * error ** ((degree + 1) / degree) <= aim
    return min(degree + 1, highest) if is_enough else highest


def _summarise(finding: Finding) -> dict[str, Any]:
    level = finding.descent.level
    return {
        "degree": level.problem.degree,
        "cells": global_cells(level.problem.mesh),
        "dofs": level.dofs,
        "energy": finding.energy,
        "error_estimate": finding.relative_error,
    }


def _report(entry: dict[str, Any], rivals: int) -> str:
    return (
        f"degree {entry['degree']}, {entry['dofs']:,} unknowns: energy {entry['energy']:.12g}, "
        f"estimated error {entry['error_estimate']:.1e}"
        + f", {rivals} rival(s) left"
        * bool(rivals)
    )
