"""Checks of an estimate, and of a solution's very existence, against what refinement does."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from nmom_fem.analysis.morse import FLAT
from nmom_fem.analysis.resolution import count_nodes_across, hides_a_layer
from nmom_fem.errors import InputError
from nmom_fem.mesh.refinement import Refinement, refines_locally
from nmom_fem.mesh.tagged import global_cells, is_spectral, owned_cells
from nmom_fem.runtime.parallel import Array, largest
from nmom_fem.solver.accuracy.refinement import (
    Finer,
    RefinementFailed,
    mark_largest,
    refinements,
    split_cells,
)
from nmom_fem.solver.accuracy.verified import VerifiedSolution, check_index, solve_again
from nmom_fem.solver.run import Run
from nmom_fem.solver.settings import FINEST_ACCURACY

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
    """Find by how much the last raw estimate is too low, from each round's energy and estimate.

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


def check_singularities(run: Run, solution: VerifiedSolution) -> VerifiedSolution:
    """Where the error gathers at a point, refine a copy there and see how the energy moves."""
    if solution.estimate is None:
        return solution
    level = solution.descent.level
    with run.phase("error estimate"), ExitStack() as keep:
        if (region := _find_singular_cells(solution)) is None:
            return solution
        rounds = _PROBING_ROUNDS[level.dimension] * refines_locally(level.problem.mesh)
        copies = _probe(run, solution, region, 0.02, rounds, keep)
        trail = [(copy.energy, run.comm.allreduce(float(left.sum()))) for copy, left in copies]
    # Once it has fallen to rounding, it grows again as the cells shrink.
    trail = trail[: max(3, 1 + int(np.argmin([left for _, left in trail] or [0])))]
    if len(trail) < 3 or trail[-1][1] > 0.98 * trail[1][1]:
        run.warn(
            "the error gathers at a singular point, where refinement did not confirm the "
            "estimate: it may be far too low"
        )
    if len(trail) < 3:
        return solution
    (first, before), (last, left) = trail[0], trail[-1]
    observed = _SAFETY * abs(first - last) + calibrate(trail[1:]) * left
    return solution.with_error(max(solution.error, solution.estimate.raw - before + observed))


def require_no_collapse(run: Run, solution: VerifiedSolution) -> None:
    """Refuse a discrete solution that only the mesh keeps from shrinking to a point."""
    descent, dimension = solution.descent, solution.descent.level.dimension
    if solution.estimate is None and descent.is_resolved:
        return
    if dimension > 1 and count_nodes_across(descent.manifold, descent.point) > _WIDE:
        return
    heights, spared = [_height(solution)], 0.2 if dimension > 1 else 0.03
    everywhere = np.ones(owned_cells(descent.level.problem.mesh), bool)
    with run.phase("refinement"), ExitStack() as keep:
        copies = _probe(run, solution, everywhere, spared, _COLLAPSE_ROUNDS[dimension], keep)
        for finer, _ in islice(copies, 1, None) if solution.estimate else ():
            heights.append(_height(finer))
            if heights[-1] > _LONGEST_SHRINKING * heights[0]:
                break
            if abs(heights[-1] / heights[-2] - 1) < _SETTLED[dimension] and _has_a_size(run, finer):
                return
    raise InputError(
        "the solution collapses: it shrinks to a cell as the mesh is refined, and its height "
        f"went from {heights[0]:.4g} to {heights[-1]:.4g} without settling. At and above the "
        "critical power, or with too strong an attraction, the least energy may not be attained; "
        "a solution that is merely narrow needs more cells"
        + descent.level.problem.constraints.saddle_advice
    )


def _probe(
    run: Run,
    solution: VerifiedSolution,
    region: np.ndarray,
    spared: float,
    rounds: int,
    keep: ExitStack,
) -> Iterator[tuple[VerifiedSolution, Array]]:
    """Yield a solution, then copies refined within a region, with their indicators there."""
    indicators = solution.indicators() * region

    def choose() -> Finer:
        level = solution.descent.level
        return split_cells(run, level, mark_largest(level, indicators, spared))

    def find_again(finer: Finer) -> list[VerifiedSolution]:
        return solve_again(run, [solution], finer, keep, _MOST_STEPS)

    yield solution, indicators
    with suppress(RefinementFailed):
        for found, finer in refinements(run, choose, find_again, rounds):
            assert isinstance(finer.change, Refinement)
            solution, region = found[0], region[finer.change.ancestry.parents]
            yield solution, (indicators := solution.indicators() * region)


def _find_singular_cells(solution: VerifiedSolution) -> np.ndarray | None:
    """Find a few cells where a finer rule or one degree more may show only part of the error."""
    estimate, estimator, level = solution.estimate, solution.estimator, solution.descent.level
    assert estimate is not None and estimator is not None
    if estimate.relative < FINEST_ACCURACY or is_spectral(level.problem.mesh):  # which has none
        return None
    patch, suspects = _PATCH[level.dimension], []  # indicators, and the share that is too much
    if estimate.consistency > 0.02 * estimate.raw:
        is_poor = estimate.rule_errors > _POOR_RULE * estimate.rule_sizes
        is_poor &= estimate.cuts.by_cell == 0 if estimate.cuts else True
        suspects.append((estimate.rule_errors * is_poor, 0.005))
    has_layer = hides_a_layer(solution.descent.manifold, solution.descent.point, estimate.raw)
    has_many_cells = global_cells(level.problem.mesh) > 10 * patch
    if has_many_cells and (has_layer or not level.problem.is_semilinear):
        suspects.append((estimator.gains(estimate), 0.3))
    for indicators, share in suspects:
        top = np.sort(np.concatenate(level.comm.allgather(np.sort(indicators)[-patch:])))[-patch:]
        if top.sum() > share * estimate.raw:
            return indicators >= max(0.999 * top[0], 0.01 * top[-1])
    return None


def _height(solution: VerifiedSolution) -> float:
    return largest(solution.descent.level.comm, np.abs(solution.descent.point.x))


def _has_a_size(run: Run, solution: VerifiedSolution) -> bool:
    """Tell whether it has no null mode, as a peak at the critical power that rests at any width."""
    as_it_is = replace(solution, descent=replace(solution.descent, seeks_saddle=True))
    spectrum = check_index(run, as_it_is).spectrum
    return spectrum is not None and spectrum.softest > max(FLAT, 3 * (solution.relative_error or 0))
