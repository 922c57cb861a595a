"""The warnings that a solution's evidence calls for."""

from collections.abc import Iterator

import numpy as np

from nmom_fem.analysis.morse import FLAT, Spectrum
from nmom_fem.analysis.resolution import hides_a_layer, is_resolved
from nmom_fem.solver.accuracy.adaptation import FIT_THE_JUMP
from nmom_fem.solver.accuracy.verified import VerifiedSolution
from nmom_fem.solver.run import Run

LOWER_AT_INFINITY = (
    "this is only a local minimum: a state that spreads without end, or leaves for infinity, lies "
    "lower, so there may be no ground state"
)
LOWER_MINIMUM = (
    "this is the minimum that is reached from u = 0, and another lies lower, with energy {:.8g}; "
    "--initial reaches it, `states` lists both, and `barrier` finds the saddle between them"
)
_TRIAL_ERROR = 1e-3  # of the energy scale, from the quadrature of a bump at infinity


def list_caveats(run: Run, solution: VerifiedSolution, full: Spectrum | None) -> list[str]:
    """List the warnings about a solution, whose spectrum with the angular modes is `full`."""
    caveats = []
    if solution.descent.outcome.converged:
        caveats += [*_about_mesh(solution), *_about_index(run, solution, full)]
        caveats += _about_cancellation(run, solution)
    if spectrum := solution.spectrum:
        caveats += _about_flat_directions(run, solution, spectrum)
    if unused := run.choice.unused():
        caveats.append(
            f"PETSc did not use the option(s) {', '.join(unused)}: misspelt, or for another solver "
            f"than {solution.descent.level.riesz.description}"
        )
    return caveats


def warn_of_candidates(run: Run, candidates: list[VerifiedSolution]) -> None:
    """Name the minima that a finer mesh may show to be lower than the best."""
    if not candidates:
        return
    nearest = min(candidates, key=lambda each: each.energy - each.error)
    signature, axes = nearest.descent.signature, nearest.descent.level.problem.mesh.geometry.dim
    width = signature.width or 1.0
    centre = np.round(signature.centre[:axes] / width, 2) * width + 0
    place = ", ".join(f"{x:.3g}" for x in centre)
    run.warn(
        f"the search cannot tell this solution from {len(candidates)} other(s) within the errors, "
        f"such as one with energy {nearest.energy:.8g} about ({place}): on a finer mesh another "
        f"may be the lowest; use {'a finer ' if run.settings.accuracy else ''}--accuracy"
    )


def warn_of_lower_at_infinity(run: Run, best: VerifiedSolution) -> None:
    """Say if a bump far beyond the box lies lower than what should be the lowest of its kind."""
    manifold, margin = best.descent.manifold, best.error + _TRIAL_ERROR * best.descent.scale
    is_comparable = (manifold.is_bounded or manifold.morse_index == 1) and not run.may_collapse
    if is_comparable and best.descent.outcome.converged and run.far_energy < best.energy - margin:
        run.warn(LOWER_AT_INFINITY)


def _about_mesh(solution: VerifiedSolution) -> Iterator[str]:
    descent, estimate = solution.descent, solution.estimate
    if descent.leans_on_box:
        yield (
            "the solution has not decayed at the walls of the box, so the energy and its error "
            "estimate are rough; a larger size would help"
        )
    elif not is_resolved(descent.manifold, descent.point, estimate.error if estimate else None):
        yield (
            "the mesh does not resolve the peak, so the energy and its error estimate are rough; "
            "use --accuracy, more cells or a higher degree"
        )
    elif estimate and hides_a_layer(descent.manifold, descent.point, estimate.error):
        yield (
            "the mesh does not resolve a thin layer, such as the edge of a cloud, so the Morse "
            "index and the error estimate are rough; use a finer --accuracy, or more cells"
        )
    if estimate and estimate.cuts and estimate.cuts.error > 0.01 * estimate.raw:
        yield (
            "a coefficient jumps inside cells, so the energy converges slowly and its error "
            f"estimate is rough; {FIT_THE_JUMP}"
        )


def _about_cancellation(run: Run, solution: VerifiedSolution) -> Iterator[str]:
    steered, reported = solution.relative_error or 0, solution.reported_error or 0
    if (accuracy := run.settings.accuracy) and steered <= accuracy < reported:
        yield (
            "the terms of the energy nearly cancel: the accuracy is met for their size, but the "
            f"energy's own relative error is {reported:.0e}; use a finer --accuracy"
        )


def _about_index(run: Run, solution: VerifiedSolution, full: Spectrum | None) -> Iterator[str]:
    descent, spectrum = solution.descent, solution.spectrum
    if spectrum is None or full is None:
        if run.settings.verify:
            yield "the eigensolver did not converge, so the Morse index is unknown"
        return
    if not descent.seeks_saddle and spectrum.index < (expected := descent.manifold.morse_index):
        yield f"the Morse index is {spectrum.index}, where {expected} was expected"
    is_doubtful = solution.has_doubtful_mode(full) and not full.has_flat_top
    if is_doubtful and is_resolved(descent.manifold, descent.point, solution.error):
        yield (
            "an eigenvalue is within the discretisation error of 1, as near a bifurcation: the "
            "Morse index and the symmetry may change on a finer mesh"
        )


def _about_flat_directions(run: Run, solution: VerifiedSolution, spectrum: Spectrum) -> list[str]:
    problem = solution.descent.level.problem
    if spectrum.has_flat_top:
        return [
            "the top of the path is flat, as where a front slides far from every wall: the barrier "
            "holds, but the saddle's place is no result, and only the descents show its Morse index"
        ]
    if spectrum.slides and len(spectrum.slides) > len(run.symmetries.translations):
        return [
            "the peak feels no wall, and can slide at no cost: the nullity counts those "
            "directions, and its place is no result"
        ]
    is_flat = spectrum.softest < FLAT and not problem.field.has_soft_modes
    return problem.geometry.extent.explain_flatness(solution.descent.point.u) if is_flat else []
