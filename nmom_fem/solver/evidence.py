"""Turn a finding into a Result: its facts, and the warnings that they call for."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from nmom_fem.analysis.angular import list_angular_values
from nmom_fem.analysis.extrema import extrema
from nmom_fem.analysis.morse import null_tolerance
from nmom_fem.analysis.symmetry.asymmetry import measure_asymmetry
from nmom_fem.analysis.vortices import find_density, find_vortices
from nmom_fem.manifolds.protocol import Point
from nmom_fem.mesh.measures import measure
from nmom_fem.mesh.tagged import is_whole_space, radial_dimension
from nmom_fem.optimize.loop import Status
from nmom_fem.problem.spaces import nodes
from nmom_fem.runtime.forms.jit import compile_form
from nmom_fem.runtime.parallel import dot, largest
from nmom_fem.solver.accuracy.adaptation import FIT_THE_JUMP
from nmom_fem.solver.accuracy.findings import Finding
from nmom_fem.solver.accuracy.rivals import Standings, is_above, warn_of_rivals
from nmom_fem.solver.descent import Descent
from nmom_fem.solver.result import Result
from nmom_fem.solver.run import Run

_UNRESOLVED = 1e-2  # estimated error, relative to the energy scale


def conclude(run: Run, standings: Standings) -> Result:
    """The best finding, with the other minima. Needs its level to be open still."""
    best = standings.best
    warn_of_rivals(run, best, standings.rivals)
    result = report(run, best)
    if not best.descent.outcome.converged or result.status == Status.SADDLE:
        return replace(result, local_minima=[each.energy for each in standings.listed])
    first, *others = standings.listed or [best]
    # The first of the list is the best itself, on the first mesh, unless a rival has won since.
    others = [first, *others] if first.energy - first.error > best.energy + best.error else others
    higher = [
        each.energy
        for each in others
        if is_above(each, best) and each.descent.number != best.descent.number
    ]
    return replace(result, local_minima=[best.energy, *higher])


def report(run: Run, finding: Finding) -> Result:
    descent, found = finding.descent, finding.spectrum
    status = descent.outcome.status
    if status is Status.CONVERGED:
        is_saddle = (
            found and not descent.seeks_saddle and found.index > descent.manifold.morse_index
        )
        status = Status.SADDLE if is_saddle else finding.status or status
    with run.phase("analysis"):
        point, warnings = _turn_upright(descent), _list_warnings(run, finding)
        facts = _describe(run, descent, point) | _count_modes(run, finding, warnings)
    result = run.result(
        descent.level,
        point,
        descent.history,
        converged=status is Status.CONVERGED,
        status=status.value,
        error_estimate=finding.relative_error,
        adaptation=finding.adaptation,
        **facts,
    )
    if unused := run.choice.unused():
        warnings.append(
            f"PETSc did not use the option(s) {', '.join(unused)}: misspelt, or for another solver "
            f"than {descent.level.riesz.description}"
        )
    settings = result.settings | {"linear_solver": descent.level.riesz.description}
    return replace(result, settings=settings, warnings=result.warnings + warnings)


def _describe(run: Run, descent: Descent, point: Point) -> dict[str, Any]:
    level, problem, base = descent.level, descent.level.problem, descent.manifold.base
    shown = find_density(point.u) if problem.is_complex else point.u
    extremes, outer = extrema(shown), level.steered or level
    facts: dict[str, Any] = {
        "h_norm": outer.h_norm(point.x),
        "gradient_norm": descent.outcome.gradient_norm,
        "max_value": extremes.max_value,
        "min_value": extremes.min_value,
        "peak": extremes.peak,
        "asymmetry": measure_asymmetry(shown, extremes),
        "measure": measure(problem.mesh),
        "mass": level.functional.l2.squared_norm(level.assembler.lifted(point.x)),
    }
    if outer is not level:
        facts["gradient_norm"] = math.sqrt(
            abs(dot(level.comm, point.residual, outer.riesz.solve(point.residual, 0.1)))
        )
    base = point if descent.manifold.holds_zero and facts["mass"] else base
    if base is not None:
        facts["base"] = {"energy": base.energy, "max_value": extrema(base.u).max_value}
    if problem.mass:
        facts["chemical_potential"] = point.multiplier / problem.multiplier_per_potential
    if problem.is_complex:
        facts |= {
            "max_value": math.sqrt(extremes.max_value),
            "min_value": math.sqrt(max(extremes.min_value, 0)),
        }
        level.assembler.set(point.x)
        facts["angular_momentum"] = level.assembler.scalar(
            compile_form(problem.angular_momentum_form())
        )
        facts["vortices"] = find_vortices(point.u) if problem.mesh.geometry.dim == 2 else None
    return facts


def _count_modes(run: Run, finding: Finding, warnings: list[str]) -> dict[str, Any]:
    descent, found = finding.descent, finding.spectrum
    if found is None:
        return {}
    error = finding.error / descent.scale
    facts: dict[str, Any] = {
        "morse_index": found.index,
        "nullity": found.nullity,
        "eigenvalues": [1 - value for value in found.values],
    }
    softest = min(
        (abs(v) for v, null in zip(found.values, found.is_null, strict=True) if not null), default=1
    )
    if radial_dimension(descent.level.problem.mesh):
        tolerance = null_tolerance(descent.point, descent.outcome.gradient_norm)
        # On a whole space the mesh moves the value of a translation by about its error.
        tolerance += 10 * error * is_whole_space(descent.level.problem.mesh)
        with run.phase("morse index"):
            values = list_angular_values(descent.manifold, descent.point)
        facts["radial_morse_index"] = found.index
        if values is None:
            warnings.append("the eigensolver did not converge, so the full Morse index is unknown")
            return facts | {"morse_index": None, "nullity": None}
        is_null = np.abs(values) <= tolerance
        facts["morse_index"] += int(((values < 0) & ~is_null).sum())
        facts["nullity"] += int(is_null.sum())
        softest = np.abs(values[~is_null]).min(initial=softest)
    if softest < 3 * error <= 3 * _UNRESOLVED:
        warnings.append(
            "an eigenvalue is within the discretisation error of 1, as near a bifurcation: the "
            "Morse index and the symmetry may change on a finer mesh"
        )
    return facts


def _turn_upright(descent: Descent) -> Point:
    """Flip each mostly negative component whose sign the energy does not notice."""
    point, level = descent.point, descent.level
    x, is_even = point.x, level.functional.power is not None
    labels = np.zeros(len(x), int) if level.problem.fields == 1 else nodes(level.problem.space)[1]
    for label in range(level.problem.fields if level.assembler.lift is None else 0):
        mine = np.where(labels == label, x, 0)
        if largest(level.comm, -mine) > 1.01 * largest(level.comm, mine):
            flipped = np.where(labels == label, -x, x)
            if (
                is_even
                or abs(level.functional.energy(flipped) - point.energy) <= 1e-11 * descent.scale
            ):
                x = flipped
    u: fem.Function = point.u if x is point.x else level.assembler.function(x)
    u.name = "u"
    return replace(point, u=u, x=x)


def _list_warnings(run: Run, finding: Finding) -> list[str]:
    descent, found, estimate = finding.descent, finding.spectrum, finding.estimate
    if not descent.outcome.converged:
        return []
    warnings, expected = [], descent.manifold.morse_index
    if estimate.error > _UNRESOLVED * descent.scale if estimate else not descent.is_resolved:
        warnings.append(
            "the mesh does not resolve the peak, so the energy and its error estimate are rough; "
            "use --accuracy, more cells or a higher degree"
        )
    if estimate and estimate.cuts and estimate.cuts.error > 0.01 * estimate.raw:
        warnings.append(
            "a coefficient jumps inside cells, so the energy converges slowly and its error "
            f"estimate is rough; {FIT_THE_JUMP}"
        )
    if run.settings.verify and found is None:
        warnings.append("the eigensolver did not converge, so the Morse index is unknown")
    if found and not descent.seeks_saddle and found.index < expected:
        warnings.append(f"the Morse index is {found.index}, where {expected} was expected")
    is_drifting = found and is_whole_space(descent.level.problem.mesh) and found.softest < 1e-4
    if found and found.slides and not is_whole_space(descent.level.problem.mesh):
        warnings.append(
            "the peak feels no wall, and can slide at no cost: the nullity counts those "
            "directions, and its place is no result"
        )
    elif is_drifting and not descent.level.problem.is_complex:
        warnings.append(
            "the solution has a flat direction that is no symmetry of the problem. If it is "
            "sliding off to infinity, its place is no result and no ground state exists"
        )
    return warnings
