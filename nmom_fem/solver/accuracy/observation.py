"""Checks of an estimate, and of a solution's very existence, against what refinement does."""

from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace

import numpy as np

from nmom_fem.analysis.resolution import count_nodes_across
from nmom_fem.errors import InputError, TooLargeError
from nmom_fem.mesh.refinement import refines_locally
from nmom_fem.mesh.tagged import global_cells
from nmom_fem.runtime.parallel import largest
from nmom_fem.solver.accuracy.findings import (
    Finding,
    advance,
    check_index,
    mark_largest,
    split_cells,
)
from nmom_fem.solver.run import Run

_SAFETY = 1.5
_MOST_STEPS = 300  # in a round
_PATCH = {1: 4, 2: 12, 3: 48}  # cells around a point, by dimension
_POOR_RULE = 5e-3  # a cell's relative error of quadrature that suggests an unbounded coefficient
_PROBING_ROUNDS = {1: 6, 2: 3, 3: 3}
_COLLAPSE_ROUNDS = {1: 16, 2: 6, 3: 4}
_SETTLED = {1: 2e-3, 2: 2e-2, 3: 3e-2}  # the relative change of a true solution's height in a round
_WIDE = 10  # nodes across; a solution that shrinks with the mesh has fewer, except in 1D
_LONGEST_SHRINKING = 10  # the factor on its height


def calibrate(trail: Sequence[tuple[float, float]]) -> float:
    """By how much the last raw estimate is too low, given each round's energy and estimate.

    If the error is a fixed multiple of the estimate, it is the energy's change over the
    estimate's. That holds however slowly they converge.
    """
    (energy, last), earlier = trail[-1], trail[:-1][-8:]
    near = [(abs(old - energy), error - last) for old, error in earlier if error < 30 * last]
    clear = [change / drop for change, drop in near[-3:] if drop > 0.3 * last]
    if not near:  # it fell so fast that nothing slow is left to see
        return 1.0
    change, drop = max(near, key=lambda pair: pair[1])
    return max(1.0, _SAFETY * max(clear or [change / max(drop, 0.02 * last)]))


def _find_singular_cells(finding: Finding) -> np.ndarray | None:
    """A few cells in which a finer rule or one degree more may show only a sliver of the error."""
    estimate, estimator, level = finding.estimate, finding.estimator, finding.descent.level
    assert estimate is not None and estimator is not None
    if estimate.relative < 1e-12:
        return None
    suspects = []
    if estimate.consistency > 0.02 * estimate.raw:
        errors, sizes = estimate.rule_errors, estimate.rule_sizes
        is_cut = estimate.cuts.by_cell > 0 if estimate.cuts else False
        suspects.append(
            (np.where((errors > _POOR_RULE * sizes) & ~np.array(is_cut), errors, 0), 0.005)
        )
    if level.problem.principal_form() is not None:
        suspects.append((estimator.gains(estimate), 0.3))
    patch = _PATCH[level.dimension]
    for indicators, share in suspects:
        top = np.sort(np.concatenate(level.comm.allgather(np.sort(indicators)[-patch:])))[-patch:]
        is_few = share < 0.1 or global_cells(level.problem.mesh) > 10 * patch
        if is_few and top.sum() > share * estimate.raw:
            return indicators >= max(0.999 * top[0], 0.01 * top[-1])
    return None


def check_singularities(run: Run, finding: Finding) -> Finding:
    """Where the error gathers at a point, refine a copy there and see how the energy moves."""
    if finding.estimate is None:
        return finding
    with run.phase("error estimate"), ExitStack() as keep:
        if (region := _find_singular_cells(finding)) is None:
            return finding
        trail = _refine_region(run, finding, region, keep)
    if len(trail) < 3 or trail[-1][1] > 0.98 * trail[1][1]:
        run.warn(
            "the error gathers at a singular point, where refinement did not confirm the "
            "estimate: it may be far too low"
        )
    if len(trail) < 3:
        return finding
    (first, before), (last, left) = trail[0], trail[-1]
    observed = _SAFETY * abs(first - last) + calibrate(trail[1:]) * left
    error = max(finding.estimate.error, finding.estimate.raw - before + observed)
    return replace(finding, estimate=replace(finding.estimate, error=error))


def _refine_region(
    run: Run, finding: Finding, region: np.ndarray, keep: ExitStack
) -> list[tuple[float, float]]:
    """Each round's energy, and the region's share of its estimate."""
    level, trail = finding.descent.level, []
    rounds = _PROBING_ROUNDS[level.dimension] * refines_locally(level.problem.mesh)
    with suppress(TooLargeError):
        while True:
            level, indicators = finding.descent.level, finding.indicators() * region
            trail.append((finding.energy, share := level.comm.allreduce(float(indicators.sum()))))
            if len(trail) > rounds:
                break
            change = split_cells(run, level, mark_largest(level, indicators, 0.02 * share))
            if not (
                moved := advance(run, [finding], change, level.problem.degree, keep, _MOST_STEPS)
            ):
                break
            finding, region = moved[0], region[change.ancestry.parents]
    return trail


def require_no_collapse(run: Run, finding: Finding) -> None:
    """Refuse a discrete solution that only the mesh keeps from shrinking to a point."""
    descent, dimension = finding.descent, finding.descent.level.dimension
    if finding.estimate is None and descent.is_resolved:
        return
    if dimension > 1 and count_nodes_across(descent.manifold, descent.point) > _WIDE:
        return
    first = height = _height(finding)
    with run.phase("refinement"), ExitStack() as keep, suppress(TooLargeError):
        for _ in range(_COLLAPSE_ROUNDS[dimension] if finding.estimate else 0):
            level, indicators = finding.descent.level, finding.indicators()
            spared = (0.2 if dimension > 1 else 0.03) * level.comm.allreduce(
                float(indicators.sum())
            )
            marked = (
                mark_largest(level, indicators, spared)
                if refines_locally(level.problem.mesh)
                else None
            )
            if not (
                moved := advance(
                    run,
                    [finding],
                    split_cells(run, level, marked),
                    level.problem.degree,
                    keep,
                    _MOST_STEPS,
                )
            ):
                break
            finding, before, height = moved[0], height, _height(moved[0])
            if height > _LONGEST_SHRINKING * first:
                break
            if abs(height / before - 1) < _SETTLED[dimension] and _has_a_size(run, finding):
                return
    raise InputError(
        "the solution collapses: it shrinks to a cell as the mesh is refined, and its height "
        f"went from {first:.4g} to {height:.4g} without settling. At and above the critical "
        "power, or with too strong an attraction, the continuous problem has no such solution; "
        "one that is merely narrow needs more cells"
    )


def _height(finding: Finding) -> float:
    return largest(finding.descent.level.comm, np.abs(finding.descent.point.x))


def _has_a_size(run: Run, finding: Finding) -> bool:
    """At the critical power a narrow peak may rest at any width, with a null mode to show it."""
    spectrum = check_index(
        run, replace(finding, descent=replace(finding.descent, seeks_saddle=True))
    ).spectrum
    return spectrum is not None and spectrum.softest > max(1e-4, 3 * (finding.relative_error or 0))
