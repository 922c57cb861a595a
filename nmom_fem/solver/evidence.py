"""Turn a descent into a Result: its facts, its error estimate and the warnings they call for."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nmom_fem.analysis.asymmetry import asymmetry_given
from nmom_fem.analysis.estimate import Estimate, Estimator
from nmom_fem.analysis.extrema import extrema
from nmom_fem.analysis.morse import Spectrum
from nmom_fem.analysis.resolution import resolves_peak
from nmom_fem.discrete.functional import PowerFunctional
from nmom_fem.manifolds.protocol import Point
from nmom_fem.mesh.cellwise import components
from nmom_fem.mesh.change import NotPortableError
from nmom_fem.mesh.measures import measure
from nmom_fem.optimize.loop import Status
from nmom_fem.problem.spaces import nodes
from nmom_fem.runtime.parallel import largest
from nmom_fem.solver.descent import Descent
from nmom_fem.solver.result import Result
from nmom_fem.solver.run import Run

_UNRESOLVED = 1e-2  # estimated relative error


@dataclass(frozen=True)
class Finding:
    """A descent with what is known of it. `status` overrides that of a converged loop."""

    descent: Descent
    spectrum: Spectrum | None = None
    estimate: Estimate | None = None
    status: Status | None = None
    adaptation: list[dict[str, Any]] = field(default_factory=list)


def estimator_for(run: Run, descent: Descent) -> Estimator | None:
    try:
        with run.phase("error estimate"):
            return Estimator(descent.level.problem)
    except NotPortableError as reason:
        run.warn(f"there is no error estimate, because {reason}")
        return None


def estimated(run: Run, estimator: Estimator | None, finding: Finding) -> Finding:
    descent = finding.descent
    if estimator is None or not descent.outcome.converged:
        return finding
    with run.phase("error estimate"):
        estimate = estimator(descent.point, descent.outcome.gradient_norm)
    if not np.isfinite(estimate.relative):
        run.warn("there is no error estimate, because a coefficient is not finite between nodes")
        return finding
    return replace(finding, estimate=estimate)


def concluded(run: Run, finding: Finding, expected_index: int | None) -> Result:
    """Needs the descent's level to be open still."""
    descent, found = finding.descent, finding.spectrum
    status = descent.outcome.status
    if status is Status.CONVERGED and found and expected_index and found.index > expected_index:
        status = Status.SADDLE
    elif status is Status.CONVERGED:
        status = finding.status or status
    with run.phase("analysis"):
        point = _upright(descent)
        extremes = extrema(point.u)
        facts = {
            "max_value": extremes.max_value,
            "min_value": extremes.min_value,
            "peak": extremes.peak,
            "asymmetry": asymmetry_given(point.u, extremes),
            "measure": measure(descent.level.problem.mesh),
        }
        own_warnings = _warnings(run, finding, expected_index)
    if found is not None:
        facts |= {"morse_index": found.index, "nullity": found.nullity, "eigenvalues": found.values}
    result = run.result(
        descent.level,
        point,
        descent.history,
        converged=status is Status.CONVERGED,
        status=status.value,
        gradient_norm=descent.outcome.gradient_norm,
        error_estimate=finding.estimate.relative if finding.estimate else None,
        adaptation=finding.adaptation,
        **facts,
    )
    settings = result.settings | {"linear_solver": descent.level.riesz.description}
    return replace(result, settings=settings, warnings=result.warnings + own_warnings)


def _upright(descent: Descent) -> Point:
    """Flip each mostly negative component whose sign the energy does not notice."""
    point, level = descent.point, descent.level
    x, is_power = point.x, isinstance(level.functional, PowerFunctional)
    labels = np.zeros(len(x), int) if is_power else nodes(level.problem.space)[1]
    for label in range(len(components(level.problem.space))):
        mine = np.where(labels == label, x, 0)
        if largest(level.comm, -mine) > 1.01 * largest(level.comm, mine):
            flipped = np.where(labels == label, -x, x)
            if is_power or np.isclose(level.functional.energy(flipped), point.energy, 1e-11, 0):
                x = flipped
    u = point.u if x is point.x else level.assembler.function(x)
    u.name = "u"
    return replace(point, u=u)


def _warnings(run: Run, finding: Finding, expected_index: int | None) -> list[str]:
    descent, found = finding.descent, finding.spectrum
    error = finding.estimate.relative if finding.estimate else None
    if not descent.outcome.converged:
        return []
    warnings = []
    if error > _UNRESOLVED if error else not resolves_peak(descent.level, descent.point):
        warnings.append(
            "the mesh does not resolve the peak, so the energy and its error estimate are rough; "
            "use --accuracy, more cells or a higher degree"
        )
    jumps = finding.estimate.cuts if finding.estimate else None
    if error and jumps and jumps.error > 0.01 * error * abs(descent.energy):
        warnings.append(
            "a coefficient jumps inside cells, so the energy converges slowly and its error "
            "estimate is rough; a mesh with a line along the jump does far better"
        )
    if run.settings.verify and found is None:
        warnings.append("the eigensolver did not converge, so the Morse index is unknown")
    if found and expected_index and found.index < expected_index:
        warnings.append(f"the Morse index is {found.index}, where {expected_index} was expected")
    doubtful = [m for m in found.values if m not in found.null_values] if found else []
    if error and error <= _UNRESOLVED and any(abs(m - 1) < 3 * error for m in doubtful):
        warnings.append(
            "an eigenvalue is within the discretisation error of 1, as near a bifurcation: the "
            "Morse index and the symmetry may change on a finer mesh"
        )
    return warnings
