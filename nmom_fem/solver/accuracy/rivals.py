"""Give the minima their evidence, and keep each until the errors separate it from the best."""

from dataclasses import dataclass, field, replace

import numpy as np

from nmom_fem.analysis.symmetry.orbits import are_copies, find_free_slides
from nmom_fem.solver.accuracy.findings import (
    Finding,
    check_index,
    estimate_error,
    locate,
    make_estimator,
)
from nmom_fem.solver.accuracy.observation import check_singularities, require_no_collapse
from nmom_fem.solver.descent import Descent
from nmom_fem.solver.run import Run

_MOST_LISTED = 6  # minima; each costs a Morse index
_ALWAYS_ESTIMATED = 5
_FAR = 20  # errors of the best, beyond which a resolved minimum needs no estimate of its own


@dataclass(frozen=True)
class Standings:
    best: Finding
    rivals: list[Finding] = field(default_factory=list)  # that may yet prove lower
    listed: list[Finding] = field(default_factory=list)  # distinct minima, ascending


def verify(run: Run, minima: list[Descent]) -> Standings:
    if not (run.settings.verify or run.may_collapse):
        return Standings(Finding(minima[0]), listed=_list_distinct([*map(Finding, minima)]))
    estimator = make_estimator(run, minima[0].level)
    best = estimate_error(run, estimator, Finding(minima[0], estimator=estimator))
    if run.may_collapse:
        require_no_collapse(run, best)
    best = check_index(run, best)
    findings = [best]
    for number, descent in enumerate(minima[1:]):
        is_near = descent.energy < best.energy + _FAR * best.error or not descent.is_resolved
        wanted = estimator if is_near or number < _ALWAYS_ESTIMATED else None
        findings.append(estimate_error(run, wanted, Finding(descent, estimator=estimator)))
    if best.descent.outcome.converged:
        findings = _leave_saddles(run, findings)
    best = _prefer_centred(run, findings)
    rivals = find_rivals(run, best, [each for each in findings if each is not best])
    slides = best.spectrum.slides if best.spectrum else []
    minimal = [each for each in findings if _is_minimum(each) and each is not best]
    # The mesh holds a sliding spike at many places, each with an energy of its own.
    listed = _list_distinct(
        [
            *[best] * _is_minimum(best),
            *(each for each in minimal if not (slides and is_copy(run, best, each))),
        ]
    )
    return Standings(
        best if run.settings.accuracy else check_singularities(run, best), rivals, listed
    )


def _leave_saddles(run: Run, findings: list[Finding]) -> list[Finding]:
    """Check the index of each that would be listed."""
    for _ in range(2 * _MOST_LISTED):
        usable = [each for each in findings if each.descent.outcome.converged]
        findings = sorted(
            usable, key=lambda each: each.energy - 1e-10 * each.descent.scale * bool(each.spectrum)
        )
        pending = [each for each in _list_distinct(findings) if not (each.spectrum or each.status)]
        if not pending:
            break
        checked = check_index(run, pending[0])
        checked = (
            checked if checked.spectrum else replace(checked, status=checked.descent.outcome.status)
        )
        findings = [checked if each is pending[0] else each for each in findings]
    return findings


def _is_minimum(finding: Finding) -> bool:
    spectrum = finding.spectrum
    return spectrum is not None and spectrum.index <= finding.descent.manifold.morse_index


def _list_distinct(findings: list[Finding]) -> list[Finding]:
    """Energies within the discretisation error of each other count once."""
    distinct: list[Finding] = []
    for finding in findings:
        if finding.descent.outcome.converged and (not distinct or is_above(finding, distinct[-1])):
            distinct.append(finding)
    return distinct[:_MOST_LISTED]


def is_above(higher: Finding, lower: Finding) -> bool:
    scale = lower.descent.scale
    blur = min(max(higher.error or 1e-4 * scale, lower.error, 1e-8 * scale), 1e-3 * scale)
    return higher.energy > lower.energy + blur


def _prefer_centred(run: Run, findings: list[Finding]) -> Finding:
    """Where a spike can slide, the mesh would choose its place; the first start is central."""
    best = findings[0]
    if best.spectrum and best.spectrum.slides:
        for finding in findings[1:]:
            is_first = finding.descent.number == 0 and may_be_lower(finding, best)
            if is_first and is_copy(run, best, finding):
                centred = check_index(run, finding)
                return centred if _is_minimum(centred) else best
    return best


def may_be_lower(rival: Finding, best: Finding) -> bool:
    """A discrete energy lies above the true one, but for the small errors of quadrature."""
    return rival.estimate is not None and rival.energy - rival.error < best.energy + best.error / 10


def is_copy(run: Run, best: Finding, other: Finding) -> bool:
    first, second = locate(best).footprint, locate(other).footprint
    assert first is not None and second is not None
    error = max(best.error, other.error) / best.descent.scale
    # A mesh may hold a narrow spike in place, so that its spectrum shows no sliding.
    slides = best.spectrum.slides if best.spectrum else []
    slides = slides or find_free_slides(run.invariance, best.descent.manifold, best.descent.point)
    return are_copies(run.invariance, first, second, error, slides)


def find_rivals(run: Run, best: Finding, others: list[Finding]) -> list[Finding]:
    """Those that may be lower, with one of each family of symmetric copies."""
    kept = [best]
    for finding in filter(lambda each: may_be_lower(each, best), others):
        kept[0], finding = locate(kept[0]), locate(finding)
        if not any(is_copy(run, each, finding) for each in kept):
            kept.append(finding)
    return kept[1:]


def warn_of_rivals(run: Run, best: Finding, rivals: list[Finding]) -> None:
    if not rivals:
        return
    nearest = locate(min(rivals, key=lambda rival: rival.energy - rival.error))
    assert nearest.footprint is not None
    centre = nearest.footprint.centre[: best.descent.level.problem.mesh.geometry.dim]
    place = ", ".join(
        f"{x:.3g}"
        for x in np.round(centre / nearest.footprint.width, 2) * nearest.footprint.width + 0
    )
    run.warn(
        f"the search cannot tell this minimum from {len(rivals)} other(s) within the errors, such "
        f"as one with energy {nearest.energy:.8g} about ({place}): on a finer mesh another may be "
        f"the lowest; use {'a finer ' if run.settings.accuracy else ''}--accuracy"
    )
