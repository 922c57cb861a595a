"""Raise the degree and refine until the error estimate meets the request."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from nmom_fem.analysis.estimate import Estimator
from nmom_fem.discrete.level import Level
from nmom_fem.errors import TooLargeError
from nmom_fem.mesh.change import MeshChange, SameCells
from nmom_fem.mesh.domains.builtin import following_wall
from nmom_fem.mesh.refinement import refinement, refines_locally
from nmom_fem.mesh.tagged import global_cells
from nmom_fem.optimize.loop import Status
from nmom_fem.runtime.memory import require_room
from nmom_fem.runtime.parallel import Array, Indices, largest, total
from nmom_fem.solver.descent import Descent, descend
from nmom_fem.solver.escape import settle
from nmom_fem.solver.evidence import Finding, estimated
from nmom_fem.solver.run import Run

_AIM = 0.5  # of the request, since an estimate is no bound
_MOST_ROUNDS = 60
_PATIENCE = 5  # rounds without a lower estimate
_MARKED_SHARE = {1: 0.95, 2: 0.9, 3: 0.7}  # of the error, at most, by dimension


def adapt(
    run: Run, finding: Finding, estimator: Estimator, keep: ExitStack, *, escape: bool = True
) -> Finding:
    """The most accurate finding reached. `keep` holds its level open; the others are freed."""
    assert run.settings.accuracy is not None
    accuracy = _AIM * run.settings.accuracy
    rounds, refusal = [_summary(finding)], "refinement no longer lowers the estimate"
    best = finding
    while (status := _verdict(rounds, accuracy)) is None:
        try:
            with run.phase("refinement"):
                change, degree = _next_discretisation(run, finding, estimator, accuracy)
        except TooLargeError as error:
            status, refusal = Status.MEMORY_LIMIT, str(error)
            break
        if (descent := _continued(run, finding.descent, change, degree, keep)) is None:
            status = Status.ACCURACY_NOT_REACHED
            break
        estimator = Estimator(descent.level.problem)
        finding = estimated(run, estimator, Finding(descent))
        if finding.estimate and finding.estimate.relative <= accuracy:
            finding = _settled(run, finding, estimator, escape)
        if finding.estimate is None:
            return replace(finding, status=Status.ACCURACY_NOT_REACHED, adaptation=rounds)
        rounds.append(_summary(finding))
        run.progress.say(_report(rounds[-1]))
        best = best if _is_clearly_better(best, finding) else finding
    if status is not Status.CONVERGED and best is not finding:
        problem = best.descent.level.problem
        again = _continued(run, best.descent, SameCells(problem.mesh), problem.degree, keep)
        if again is not None:
            estimator = Estimator(again.level.problem)
            finding = estimated(run, estimator, Finding(again))
    if finding.spectrum is None:
        finding = _settled(run, finding, estimator, escape)
    if finding.estimate and finding.estimate.relative <= run.settings.accuracy:
        status = Status.CONVERGED
    else:
        run.warn(f"the accuracy {run.settings.accuracy:g} was not reached: {refusal}")
    return replace(finding, status=status, adaptation=rounds)


def _is_clearly_better(earlier: Finding, later: Finding) -> bool:
    """As when cells have become so small that rounding spoils the energy."""
    assert earlier.estimate is not None and later.estimate is not None
    gap = abs(earlier.descent.energy / later.descent.energy - 1)
    error = later.estimate.relative
    return earlier.estimate.relative < error and gap < error < 1e-3


def _continued(
    run: Run, old: Descent, change: MeshChange, degree: int, keep: ExitStack
) -> Descent | None:
    with ExitStack() as fresh:
        level = fresh.enter_context(Level(old.level.problem.on(change, degree), old.level.choice))

        def carry(x: Array) -> Array:
            carried = change.function(old.level.assembler.set(x), level.problem.space)
            return level.assembler.values(carried)

        manifold = old.manifold.on(level, carry)
        if (start := manifold.point(carry(old.point.x))) is None:
            return None
        keep.close()
        keep.enter_context(fresh.pop_all())
    run.aim_at(level)
    with run.phase("iteration"):
        return descend(run, manifold, start)


def _settled(run: Run, finding: Finding, estimator: Estimator, escape: bool) -> Finding:
    descent, spectrum = settle(run, finding.descent, escape=escape)
    if descent is finding.descent:
        return replace(finding, spectrum=spectrum)
    return estimated(run, estimator, Finding(descent, spectrum))


def _verdict(rounds: list[dict[str, Any]], accuracy: float) -> Status | None:
    errors = [entry["error_estimate"] for entry in rounds]
    if errors[-1] <= accuracy:
        return Status.CONVERGED
    # While the energy still falls by percents a spike is being found, and estimates mean little.
    recent = [entry["energy"] for entry in rounds[-_PATIENCE - 1 :]]
    is_stuck = len(errors) > _PATIENCE and min(errors[-_PATIENCE:]) > 0.9 * errors[-_PATIENCE - 1]
    if len(rounds) > _MOST_ROUNDS or (is_stuck and recent[-1] > 0.99 * recent[0]):
        return Status.ACCURACY_NOT_REACHED
    return None


def _summary(finding: Finding) -> dict[str, Any]:
    assert finding.estimate is not None
    level = finding.descent.level
    return {
        "degree": level.problem.degree,
        "cells": global_cells(level.problem.mesh),
        "dofs": level.dofs,
        "energy": finding.descent.energy,
        "error_estimate": finding.estimate.relative,
    }


def _report(entry: dict[str, Any]) -> str:
    return (
        f"degree {entry['degree']}, {entry['dofs']:,} unknowns: energy {entry['energy']:.12g}, "
        f"estimated error {entry['error_estimate']:.1e}"
    )


def _next_discretisation(
    run: Run, finding: Finding, estimator: Estimator, accuracy: float
) -> tuple[MeshChange, int]:
    level, limit = finding.descent.level, run.settings.memory_limit
    mesh, degree = level.problem.mesh, level.problem.degree
    cell, cells, children = mesh.topology.cell_name(), global_cells(mesh), 2**level.dimension
    if degree < (wanted := _suitable_degree(level.dimension, accuracy)):
        require_room(level.comm, cell, cells, wanted, limit, verified=True)
        return SameCells(following_wall(mesh, wanted)), wanted
    marked = None
    if refines_locally(mesh):
        marked = _marked(finding, estimator, accuracy)
    else:
        run.warn(f"{cell} cells cannot be refined locally, so the mesh was refined uniformly")
    # Keeping the mesh conforming splits about as many cells again.
    split = cells if marked is None else min(cells, 2 * level.comm.allreduce(len(marked)))
    require_room(level.comm, cell, cells + (children - 1) * split, degree, limit, verified=True)
    return refinement(mesh, marked), degree


def _suitable_degree(dimension: int, accuracy: float) -> int:
    """Few distinct degrees, since each compiles its own forms."""
    if accuracy >= 5e-3:
        return 2
    return 3 if dimension == 3 and accuracy >= 5e-7 else 4


def _marked(finding: Finding, estimator: Estimator, accuracy: float) -> Indices | None:
    """The cells with the largest indicators; None, for all, if they do not explain the error."""
    assert finding.estimate is not None
    comm, dimension = finding.descent.level.comm, finding.descent.level.dimension
    indicators = estimator.indicators(finding.descent.point, finding.estimate)
    explained = comm.allreduce(float(indicators.sum()))
    if explained < 0.3 * finding.estimate.relative:
        return None
    spared = max(0.3 * accuracy / finding.estimate.relative, 1 - _MARKED_SHARE[dimension])
    threshold = _threshold(comm, indicators, spared * explained)
    return np.flatnonzero(indicators >= threshold).astype(np.int32)


def _threshold(comm: MPI.Comm, indicators: Array, spared: float) -> float:
    """The highest of a ladder of values below which the indicators sum to at most `spared`."""
    ladder = 0.999 * largest(comm, indicators) * 0.8 ** np.arange(200)[::-1]
    sums = total(
        comm, np.bincount(np.searchsorted(ladder, indicators), indicators, len(ladder) + 1)
    )
    rungs = int(np.searchsorted(np.cumsum(sums[:-1]), spared, side="right"))
    return float(ladder[max(0, rungs - 1)])
