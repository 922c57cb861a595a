"""Turn a verified solution into a Result."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from nmom_fem.analysis.angular import add_angular_modes
from nmom_fem.analysis.morse import Spectrum
from nmom_fem.analysis.symmetry.asymmetry import measure_asymmetry
from nmom_fem.analysis.symmetry.symmetries import have_same_energy, is_even
from nmom_fem.discrete.extrema import Extrema, extrema
from nmom_fem.levels.level import Level
from nmom_fem.manifolds.protocol import Point
from nmom_fem.mesh.measures import measure
from nmom_fem.optimize.loop import Status
from nmom_fem.optimize.preconditioner import restore_metric
from nmom_fem.runtime.forms.jit import compile_form
from nmom_fem.runtime.parallel import dot, largest
from nmom_fem.solver.accuracy.candidates import Ranking
from nmom_fem.solver.accuracy.verified import EstimatedEnergy, VerifiedSolution
from nmom_fem.solver.caveats import (
    LOWER_MINIMUM,
    list_caveats,
    warn_of_candidates,
    warn_of_lower_at_infinity,
)
from nmom_fem.solver.descent import Descent
from nmom_fem.solver.dynamics.report import Dynamics, find_dynamics
from nmom_fem.solver.result import Result
from nmom_fem.solver.run import Run

_LUMP = 1e-3  # of the height; less is a ripple


def conclude(run: Run, ranking: Ranking) -> Result:
    """Report the best solution, with the other minima. Their levels must be open still."""
    best = ranking.best
    warn_of_candidates(run, ranking.candidates)
    warn_of_lower_at_infinity(run, best)
    result = report(run, best)
    if not best.descent.outcome.converged or result.status == Status.SADDLE:
        return _with_minima(result, [each.estimated_energy for each in ranking.listed])
    # The list is from the first mesh, on which the best has its own start's number.
    others = [each for each in ranking.listed if each.descent.number != best.descent.number]
    others = [each for each in others if not each.looks_like(best)]
    # One that seems lower by less than the errors has been refined as a candidate, and has lost.
    known = [ranking.beaten.get(each.descent.number, each.estimated_energy) for each in others]
    known.sort(key=lambda each: each.energy)
    lower = [each for each in known if each.energy + (each.error or 0) < best.energy - best.error]
    lower = lower if best.descent.manifold.holds_zero else []
    higher = [each for each in known if each.energy > best.energy]
    warnings = result.warnings + [LOWER_MINIMUM.format(each.energy) for each in lower[:1]]
    minima = [*lower, best.estimated_energy, *higher]
    return _with_minima(replace(result, warnings=warnings), minima)


def _with_minima(result: Result, minima: list[EstimatedEnergy]) -> Result:
    """List the energies, and their errors if the run has estimated any."""
    energies = [each.energy for each in minima]
    errors = None if result.error_estimate is None else [each.error for each in minima]
    return replace(result, local_minima=energies, local_minima_errors=errors)


def report(run: Run, solution: VerifiedSolution) -> Result:
    """Make the Result of a solution, with its facts and the warnings that they call for."""
    descent, spectrum, status = solution.descent, solution.spectrum, judge_status(solution)
    with run.phase("analysis"):
        if spectrum is not None:  # which was found in the metric at the solution
            restore_metric(descent.manifold, descent.point)
        point = _turn_upright(descent)
        facts = _describe(run, descent, point)
    if spectrum is not None:
        with run.phase("morse index"):
            full = add_angular_modes(run.symmetries, descent.manifold, descent.point, spectrum)
        facts |= _describe_modes(descent.level, spectrum, full)
        spectrum = full
    dynamics = Dynamics()
    if descent.outcome.converged:
        dynamics = find_dynamics(run, descent.level, point.x, solution.relative_error or 0)
    status = (dynamics.status or status) if status is Status.CONVERGED else status
    result = run.result(
        descent.level,
        point,
        descent.history,
        converged=status is Status.CONVERGED,
        status=status.value,
        error_estimate=solution.reported_error,
        adaptation=solution.adaptation,
        dynamics=dynamics.record,
        mode_shapes=dynamics.shapes,
        **facts,
    )
    settings = result.settings | {"linear_solver": descent.level.riesz.description}
    warnings = result.warnings + list_caveats(run, solution, spectrum) + dynamics.warnings
    return replace(result, settings=settings, warnings=warnings)


def describe_sizes(level: Level, point: Point, extremes: Extrema) -> dict[str, Any]:
    """Give the heights of a solution, from the extrema of its profile, and its mass."""
    return {
        "max_value": level.problem.field.height(extremes.max_value),
        "min_value": level.problem.field.height(extremes.min_value),
        "mass": level.functional.l2.squared_norm(level.assembler.lifted(point.x)),
    }


def describe_base(base: Point) -> dict[str, float]:
    return {"energy": base.energy, "max_value": extrema(base.u).max_value}


def judge_status(solution: VerifiedSolution) -> Status:
    """Give the status of the solution itself, whatever becomes of its modes."""
    descent, spectrum = solution.descent, solution.spectrum
    if not descent.outcome.converged:
        return descent.outcome.status
    if spectrum and not descent.seeks_saddle and not solution.is_minimum:
        return Status.SADDLE
    return solution.status or Status.CONVERGED


def _describe(run: Run, descent: Descent, point: Point) -> dict[str, Any]:
    level, problem = descent.level, descent.level.problem
    profile, outer = problem.field.profile(point.u), level.with_user_metric or level
    extremes = extrema(profile)
    facts = describe_sizes(level, point, extremes) | {
        "h_norm": outer.inner_product.norm(point.x),
        "gradient_norm": descent.outcome.gradient_norm,
        "peak": problem.geometry.coordinates.describe_place(extremes.peak),
        "asymmetry": None if run.is_start else measure_asymmetry(profile, extremes),
        "measure": measure(problem.mesh),
        "potentials": level.functional.potentials(point.x),
        "vortices": problem.field.vortices(point.u),
        **problem.constraints.describe(point.multipliers),
    }
    if outer is not level:
        gradient = outer.riesz.solve(point.residual, 0.1)
        facts["gradient_norm"] = math.sqrt(abs(dot(level.comm, point.residual, gradient)))
    manifold = descent.manifold
    is_stable = manifold.holds_zero and not descent.seeks_saddle
    left_base = manifold.ends[0] if len(manifold.ends) == 1 else None  # at the edge of its rays
    if base := point if is_stable and facts["mass"] else manifold.base or left_base:
        facts["base"] = describe_base(base)
    for term in problem.terms:
        for name, form in term.observables(problem).items():
            level.assembler.set_state(point.x)
            facts[name] = level.assembler.scalar(compile_form(problem.weighted(form)))
    return facts


def _describe_modes(level: Level, on_mesh: Spectrum, full: Spectrum | None) -> dict[str, Any]:
    return {
        "morse_index": full and full.index,
        "nullity": full and full.nullity,
        "eigenvalues": [1 - mode.value for mode in on_mesh.modes],
        "eigenvalue_errors": [mode.error for mode in on_mesh.modes],
        **level.problem.geometry.coordinates.describe_index(on_mesh.index),
    }


def _turn_upright(descent: Descent) -> Point:
    """Flip each mostly negative component whose sign the energy does not notice."""
    point, level, count = descent.point, descent.level, descent.level.problem.components
    x, labels = point.x, level.assembler.nodes[1] if count > 1 else 0
    may_flip = level.assembler.lift is None and not descent.manifold.ends
    for component in range(count * may_flip):
        own = np.where(labels == component, x, 0)
        is_negative = largest(level.comm, -own) > 1.01 * largest(level.comm, own)
        x = x - 2 * own if is_negative and is_even(level, x, component) else x
    is_lowest = descent.manifold.morse_index <= 1 and not descent.seeks_saddle and count == 1
    # Lumps that do not touch may have any signs, and the ground state has one.
    has_lumps = is_lowest and largest(level.comm, -x) > _LUMP * largest(level.comm, x) > 0
    if has_lumps and may_flip and have_same_energy(level, x, np.abs(x)):
        x = np.abs(x)
    u = point.u if x is point.x else level.assembler.function(x)
    u.name = "u"
    return replace(point, u=u, x=x)
