"""Give the minima their evidence, and keep each until the errors separate it from the best."""

from dataclasses import dataclass, field, replace

from nmom_fem.analysis.morse import FLAT
from nmom_fem.analysis.symmetry.copies import are_copies
from nmom_fem.analysis.symmetry.orbits import find_slides
from nmom_fem.optimize.stopping import DEFAULT_TOLERANCE
from nmom_fem.solver.accuracy.observation import check_singularities, require_no_collapse
from nmom_fem.solver.accuracy.verified import (
    EstimatedEnergy,
    VerifiedSolution,
    check_index,
    estimate_error,
    make_estimator,
)
from nmom_fem.solver.descent import Descent
from nmom_fem.solver.run import Run

_MOST_LISTED = 6  # minima; each costs a Morse index
_FAR = 20  # errors of the best, beyond which a resolved minimum needs no estimate of its own


@dataclass(frozen=True)
class Ranking:
    """The best solution, and those that it was compared with."""

    best: VerifiedSolution
    candidates: list[VerifiedSolution] = field(default_factory=list)  # that may yet prove lower
    listed: list[VerifiedSolution] = field(default_factory=list)  # distinct minima, ascending
    # By a start's number: the energy and the error with which refinement showed it to be higher.
    beaten: dict[int, EstimatedEnergy] = field(default_factory=dict)


def verify(run: Run, minima: list[Descent]) -> Ranking:
    """Estimate the errors of the minima, check their indices, and rank them."""
    if not (run.settings.verify or run.may_collapse):
        solutions = list(map(VerifiedSolution, minima))
        return Ranking(solutions[0], listed=_list_distinct(solutions))
    first = _verify_lowest(run, minima[0])
    solutions = [first, *_estimate_others(run, first, minima[1:])]
    if first.descent.outcome.converged:
        solutions = _leave_saddles(run, solutions)
    best = _prefer_centred(run, solutions)
    others = [each for each in solutions if each is not best]
    candidates = find_candidates(run, best, others)
    # A mesh gives each copy of the best an energy of its own.
    higher = [each for each in others if _is_minimum(run, each) and not _is_copy(run, best, each)]
    listed = _list_distinct([best] * best.is_minimum + higher)
    best = best if run.settings.accuracy else check_singularities(run, best)
    return Ranking(best, candidates, listed)


def find_candidates(
    run: Run, best: VerifiedSolution, others: list[VerifiedSolution]
) -> list[VerifiedSolution]:
    """Select those that may be lower than the best, one of each family of symmetric copies."""
    kept = [best]
    for solution in others:
        if _may_be_lower(solution, best) and not any(_is_copy(run, k, solution) for k in kept):
            kept.append(solution)
    return kept[1:]


def _verify_lowest(run: Run, descent: Descent) -> VerifiedSolution:
    estimator = make_estimator(run, descent.level)
    solution = estimate_error(run, estimator, VerifiedSolution(descent, estimator=estimator))
    if run.may_collapse:
        require_no_collapse(run, solution)
    return check_index(run, solution)


def _estimate_others(
    run: Run, best: VerifiedSolution, descents: list[Descent]
) -> list[VerifiedSolution]:
    solutions = []
    for place, descent in enumerate(descents, 1):
        is_near = descent.energy < best.energy + _FAR * best.error or not descent.is_resolved
        wanted = best.estimator if is_near or place < _MOST_LISTED else None
        solution = VerifiedSolution(descent, estimator=best.estimator)
        solutions.append(estimate_error(run, wanted, solution))
    return solutions


def _leave_saddles(run: Run, solutions: list[VerifiedSolution]) -> list[VerifiedSolution]:
    """Check the index of each that would be listed."""

    def order(solution: VerifiedSolution) -> float:
        margin = solution.descent.iteration_error * solution.descent.scale
        return solution.energy - margin * bool(solution.spectrum)  # a checked one wins a tie

    for _ in range(2 * _MOST_LISTED):
        solutions = sorted((s for s in solutions if s.descent.outcome.converged), key=order)
        pending = [each for each in _list_distinct(solutions) if not (each.spectrum or each.status)]
        if not pending:
            break
        if not (checked := check_index(run, pending[0])).spectrum:
            checked = replace(checked, status=checked.descent.outcome.status)
        solutions = [checked if each is pending[0] else each for each in solutions]
    return solutions


def _prefer_centred(run: Run, solutions: list[VerifiedSolution]) -> VerifiedSolution:
    """Take the lowest; where it can slide, take its copy from the first start, which is central."""
    best = solutions[0]
    for solution in solutions[1:] if best.spectrum and best.spectrum.slides else []:
        is_first = solution.descent.number == 0 and _may_be_lower(solution, best)
        if is_first and _is_copy(run, best, solution):
            centred = check_index(run, solution)
            return centred if centred.is_minimum else best
    return best


def _list_distinct(solutions: list[VerifiedSolution]) -> list[VerifiedSolution]:
    distinct: list[VerifiedSolution] = []
    for solution in solutions:
        is_wanted = solution.descent.outcome.converged and len(distinct) < _MOST_LISTED
        if is_wanted and not any(map(solution.looks_like, distinct)):
            distinct.append(solution)
    return distinct


def _is_minimum(run: Run, solution: VerifiedSolution) -> bool:
    """Beyond the index, ask of a stable solution that it is no front which has only slowed down."""
    spectrum = solution.spectrum
    if not (spectrum and solution.is_minimum and solution.descent.manifold.holds_zero):
        return solution.is_minimum
    return not (spectrum.is_flat(run.symmetries) or solution.has_doubtful_mode(spectrum))


def _may_be_lower(other: VerifiedSolution, best: VerifiedSolution) -> bool:
    # A discrete energy lies above the true one, but for the small errors of quadrature.
    return other.estimate is not None and other.energy - other.error < best.energy + best.error / 10


def _is_copy(run: Run, best: VerifiedSolution, other: VerifiedSolution) -> bool:
    descent, error = best.descent, best.blur() + other.blur()
    if best.spectrum:  # each iteration stops short along a soft mode, and |u|² shows that twice
        error += (4 * DEFAULT_TOLERANCE / max(best.spectrum.softest, FLAT)) ** 2
    if not descent.looks_like(other.descent, error):
        return False
    # A mesh may hold a narrow spike in place, so that its spectrum shows no sliding.
    slides = best.spectrum.slides if best.spectrum else []
    slides = slides or find_slides(run.symmetries, descent.manifold, descent.point, only_free=True)
    return are_copies(run.symmetries, descent.signature, other.descent.signature, error, slides)
