"""What a problem is like far beyond its features: whether anything can decay there."""

import itertools
from typing import TYPE_CHECKING

import numpy as np
from ufl.core.expr import Expr

from nmom_fem.discrete.assembly import NEARLY_ZERO
from nmom_fem.errors import InputError
from nmom_fem.mesh.tagged import is_axisymmetric
from nmom_fem.problem.coefficients import distance_from_axis
from nmom_fem.problem.forms import summed
from nmom_fem.problem.geometry.whole_space.chart import Chart
from nmom_fem.problem.geometry.whole_space.density import Density
from nmom_fem.problem.geometry.whole_space.natural_size import bound_energy
from nmom_fem.problem.terms.flow import Flow
from nmom_fem.runtime.parallel import Array

if TYPE_CHECKING:
    from nmom_fem.problem.problem import Problem

_SLANTS = np.sqrt([1.0, 2.0, 5.0])  # of rays that follow no channel along an axis or a diagonal


def require_confinement(
    problem: "Problem", density: Density, chart: Chart, flow: Flow | None
) -> None:
    """Look at a = E″(0) + Δ far beyond every feature. If it oscillates, only a solve can tell."""
    for group in problem.groups if problem.is_semilinear else ():
        reactions = [
            a for term in problem.terms if (a := term.reaction(problem, group)) is not None
        ]
        if (winding := problem.winding) and winding.applied is not None:
            reactions.append(2 * abs(winding.applied) / distance_from_axis(problem.mesh))  # |B|
        if reactions:
            _require_decay(problem, density, chart, reactions, flow)
    if problem.constraints.count and problem.has_one_minimum and flow is None:
        _require_no_free_axis(problem, density)


def _require_no_free_axis(problem: "Problem", density: Density) -> None:
    """Refuse a convex energy that a shift keeps: its one minimum would be the same after it."""
    shifts = {int(axis.argmax()) for axis in problem.geometry.coordinates.translations()}
    if free := shifts & density.absent_axes:
        name = "z" if is_axisymmetric(problem.mesh) else "xyz"[min(free)]
        raise InputError(
            f"no bound state was found: nothing depends on {name} and nothing attracts, so the "
            "mass spreads along that axis. It needs a trap there, or a domain without that axis"
        )


def _require_decay(
    problem: "Problem", density: Density, chart: Chart, reactions: list[Expr], flow: Flow | None
) -> None:
    rays, points = _far_points(problem, chart)
    parts = np.array([density.evaluate_other(part, points, NEARLY_ZERO) for part in reactions])
    with np.errstate(invalid="ignore"):
        a, rounding = parts.sum(axis=0), 1e-9 * np.abs(parts).max(axis=0)
        a = np.where(np.abs(a) < rounding, 0, a)
        falls = a[-1] < -10 * np.abs(a[: len(a) // 2]).max(axis=0)
    if flow and flow.speed is not None and (a[-1] <= 0).any():
        raise InputError(
            "the rotation is as fast as the trap or faster: V - W²r²/2 does not grow, so the "
            "cloud flies apart and the energy has no minimum"
        )
    if problem.constraints.count:
        if falls.any():
            raise InputError("the trap falls without bound at infinity, so E has no minimum")
        return
    hardy = (problem.geometry.coordinates.dimension - 2) ** 2 / 4
    is_negative = (a * (points**2).sum(axis=-1) < -hardy - 1).all(axis=0)
    is_lattice = min(chart.lattice_widths) < np.inf
    radiates = (falls if is_lattice else is_negative) & rays.all(axis=1)
    if not (radiates & _is_linear_tail(density, reactions, points, a, chart.size.height)).any():
        return
    if flow and flow.applied is not None:
        raise InputError(
            "no ground state is sought: a + |B| is negative at infinity, so the lowest Landau "
            "level gives the linear part infinitely many negative modes"
        )
    places = np.array([feature.point for feature in chart.features])
    forces = [force for term in problem.terms if (force := term.force(problem)) is not None]
    claim = "the problem has no solution that decays at infinity with a finite energy"
    if any(np.nan_to_num(density.evaluate_other(force, places)).any() for force in forces):
        claim = "only special sources leave a solution that decays at infinity, and none is sought"
    raise InputError(f"{claim}: a is negative there, so 0 lies in the spectrum of -Δ + a")


def _is_linear_tail(
    density: Density, reactions: list[Expr], points: Array, a: Array, height: float
) -> np.ndarray:
    """Tell along which rays a small u feels a alone, since the nonlinear part grows no faster."""
    with np.errstate(all="ignore"):
        whole = sum(density.evaluate_other(part, points, height) for part in reactions)
        near, far = (half.max(axis=0) for half in np.array_split(np.abs(whole / a), 2))
    return np.isfinite(far) & (far < 2 * near)


def is_trapped(problem: "Problem", density: Density, chart: Chart) -> bool:
    """Tell whether a rises without bound in every direction, so that any lattice ends in effect."""
    reactions = [summed(t.reaction(problem, g) for t in problem.terms) for g in problem.groups]
    if not problem.is_semilinear or any(a is None for a in reactions):
        return False
    points = _far_points(problem, chart)[1]
    samples = (density.evaluate_other(a, points, NEARLY_ZERO) for a in reactions)
    return all((a[-1] > 10 * np.abs(a[: len(a) // 2]).max(axis=0)).all() for a in samples)


def find_ionisation_level(problem: "Problem", density: Density, chart: Chart) -> float:
    """Find the multiplier from which a repulsion drives mass to infinity: a's one limit there."""
    a = summed(term.reaction(problem, problem.groups[0]) for term in problem.terms)
    is_repelled = any(term.may_repel and term.is_long_ranged for term in problem.nonlocal_terms)
    if not (is_repelled and problem.constraints.count and problem.is_semilinear) or a is None:
        return np.inf
    limits = density.evaluate_other(a, _far_points(problem, chart)[1][-40:], NEARLY_ZERO)
    is_constant = np.ptp(limits) < 1e-3 / chart.size.length**2
    return float(limits[-1].mean()) if is_constant else np.inf


def find_vacuum_density(problem: "Problem", density: Density, chart: Chart) -> float:
    """Find the energy density of u = 0 at infinity; 0 unless it tends to one constant."""
    values = density.at_rest(_far_points(problem, chart)[1])
    is_constant = np.isfinite(values).all() and np.ptp(values) < 1e-3 * np.abs(values).max()
    return float(values[-1].mean()) if is_constant else 0.0


def bound_energy_at_infinity(problem: "Problem", density: Density, chart: Chart) -> float:
    """Bound from above the energy of a bump that moves or spreads to infinity, if that can be."""
    if min(chart.lattice_widths) < np.inf:
        return np.inf
    rays, (points, *_) = _far_points(problem, chart)
    distance = np.abs(points).max()
    has_shifts = bool(problem.geometry.coordinates.translations())
    can_move = density.coefficients and has_shifts and not problem.winding
    places = points[rays.all(axis=1)] if can_move else []
    bounds = [bound_energy(problem, density, place, (0, distance / 30)) for place in places]
    if problem.constraints.count:  # it can also spread
        bounds.append(bound_energy(problem, density, 0 * points[0], (distance, np.inf)))
    return min(bounds, default=np.inf)


def _far_points(problem: "Problem", chart: Chart) -> tuple[Array, Array]:
    """Give rays, and points far out on them: (distances, rays, axes)."""
    axes, has_radius = problem.mesh.geometry.dim, problem.geometry.coordinates.has_radius
    rays = np.array([ray for ray in itertools.product((-1, 0, 1), repeat=axes) if any(ray)])
    rays = rays[rays[:, 0] >= 0] if has_radius else rays
    reach = max(abs(feature.place) for feature in chart.features) + chart.size.length
    return rays, reach * np.geomspace(1e3, 1e6, 400)[:, None, None] * rays * _SLANTS[:axes]
