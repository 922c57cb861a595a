"""Restate a problem on the whole space in a box that suits it."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from nmom_fem.discrete.spaces import is_lagrange, nodes, owned_size
from nmom_fem.errors import InputError
from nmom_fem.mesh.change import NotPortableError
from nmom_fem.mesh.domains.catalogue import default_cells
from nmom_fem.mesh.domains.grading import GradedAxis
from nmom_fem.mesh.refinement import is_lattice
from nmom_fem.mesh.tagged import is_spectral
from nmom_fem.problem.geometry.whole_space.chart import Chart, Feature, draw_chart, find_summit
from nmom_fem.problem.geometry.whole_space.density import Density
from nmom_fem.problem.geometry.whole_space.far_field import (
    bound_energy_at_infinity,
    find_ionisation_level,
    find_vacuum_density,
    is_trapped,
    require_confinement,
)
from nmom_fem.problem.geometry.whole_space.spectral import (
    FIRST_DEGREE,
    count_cells,
    describe_cells,
    has_default_cells,
    is_analytic,
)
from nmom_fem.problem.geometry.whole_space.survey import (
    Box,
    RoughSolver,
    Survey,
    enough_cells,
    restate,
)
from nmom_fem.problem.terms.potential import GivenPotential
from nmom_fem.runtime.parallel import Array, best_row, on_root

if TYPE_CHECKING:
    from nmom_fem.problem.problem import Problem

_APART = 4.0  # natural lengths
_FINER_FOR_FRONTS = 4
_WIDER_TOPS = (1, 4, 16)  # decay lengths


@dataclass(frozen=True)
class Fitting:
    """What the solver asks of a box, and lends to find it."""

    solve_roughly: RoughSolver
    warn: Callable[..., None]
    note_far_energy: Callable[[float], None]  # that a state can have by leaving for infinity
    states: int = 1  # that it must hold, each wider than the last
    accuracy: float | None = None
    starts: Iterable[Expr] = ()  # of the iteration: expressions, or Functions on any mesh
    may_choose_cells: bool = False  # as where they will be adapted for a ground state anyway


def fit_box(problem: "Problem", fitting: Fitting) -> "Problem":
    """Restate the problem in a box that holds its coefficients' features and its solution."""
    source, comm = problem.mesh.labels.source, problem.mesh.comm
    if not problem.holds_whole_wall() or problem.boundary_value is not None:
        raise InputError("on a whole space u decays to 0: it needs dirichlet='all', with no value")
    density = Density(cloud := problem.averaged())
    chart = on_root(comm, lambda: draw_chart(cloud, density))
    try:
        on_root(comm, lambda: require_confinement(cloud, density, chart, problem.flow))
    except InputError as reason:
        if "size" not in source:
            raise
        fitting.warn(f"only the walls of the given box hold this solution, since {reason}")
    if chart.size.is_scale_free and not any(f.width < math.inf for f in chart.features):
        raise InputError(
            "no single ground state was found: the energy is the same at every width, as at the "
            "critical power, so solutions come as a family that differs by scale. A weight or a "
            "linear term may single one out"
        )
    fitting.warn(*chart.unseen)
    vacuum = on_root(comm, lambda: find_vacuum_density(cloud, density, chart))
    far_energy = on_root(comm, lambda: bound_energy_at_infinity(cloud, density, chart))
    fitting.note_far_energy(far_energy)
    if not is_lattice(problem.mesh):  # refined already, as on a restart
        _warn_of_outside(chart, GradedAxis.all_of(source), fitting)
        return _without_vacuum(problem, vacuum)
    for start in fitting.starts if problem.geometry.coordinates.translations() else ():
        with suppress(NotPortableError):
            chart = _hold(chart, _find_peak(problem, start, chart))
    if "size" in source:
        _warn_of_outside(chart, GradedAxis.all_of(source), fitting)
        chart = _confine(chart, source["size"])
    ionisation = on_root(comm, lambda: find_ionisation_level(cloud, density, chart))
    has_trap = on_root(comm, lambda: is_trapped(cloud, density, chart))
    chart = replace(chart, ionisation_level=ionisation, is_trapped=has_trap)
    survey = partial(
        Survey, _without_vacuum(cloud, vacuum), fitting.solve_roughly, fitting.accuracy
    )
    if fitting.may_choose_cells and has_default_cells(problem) and is_analytic(problem, density):
        with suppress(InputError):  # tetrahedra may still serve, or else will tell the cause
            box = _survey(partial(survey, is_spectral=True), chart, far_energy)
            few = count_cells(box, FIRST_DEGREE)
            return _without_vacuum(restate(problem, box, few, FIRST_DEGREE, True), vacuum)
    box = _survey(survey, chart, far_energy)
    widening = 1 if "size" in source else fitting.states ** (1 / 2 / len(box))
    box = [_widen(axis, widening) for axis in box]
    degree = 2 if is_spectral(problem.mesh) else problem.degree  # as on a restart
    source, usual = describe_cells(source, False), default_cells(source)
    # On a line the cells can keep their width at little cost, and be too fine to hold a front.
    for_fronts = _FINER_FOR_FRONTS if fitting.states > 1 and not box[0].is_radius else 1
    wanted = usual * math.ceil(widening) * for_fronts if len(box) == 1 else usual
    cells = enough_cells(box, wanted) if source["cells"] == usual else source["cells"]
    added = {"added_cells": cells - usual} if cells > source["cells"] == usual else {}
    return _without_vacuum(restate(problem, box, cells, degree, False, **added), vacuum)


def _survey(survey: Callable[[Chart], Survey], chart: Chart, far_energy: float) -> Box:
    """Find the box. Where only the tail's length is known, a flat top may need wider first ones."""
    for factor in _WIDER_TOPS if chart.size.is_decay_length else ():
        wider = replace(chart, size=replace(chart.size, length=factor * chart.size.length))
        with suppress(InputError):
            return survey(wider).run(far_energy)
    return survey(chart).run(far_energy)


def _find_peak(problem: "Problem", start: Expr, chart: Chart) -> Array:
    if not (isinstance(start, fem.Function) and is_lagrange(start.function_space)):
        return on_root(problem.mesh.comm, lambda: find_summit(problem, start, chart.size.length))
    sizes = np.abs(start.x.array[: owned_size(start.function_space)])
    _, peak = best_row(problem.mesh.comm, sizes, nodes(start.function_space)[0])
    return peak[: problem.mesh.geometry.dim]


def _hold(chart: Chart, point: Array) -> Chart:
    """Add a start's peak to the features, along each axis on which it lies apart from them all."""
    features = list(chart.features)
    for axis, place in enumerate(point):
        along = chart.along(axis)
        if min(abs(feature.place - place) for feature in along) > _APART * chart.size.length:
            if not any(feature.depth for feature in chart.features):  # any place is as good
                features = [feature for feature in features if feature.axis != axis]
            features.append(Feature(point, axis, math.inf, 0.0))
    return replace(chart, features=features)


def _without_vacuum(problem: "Problem", density: float) -> "Problem":
    """Take off a constant in the energy density, whose integral would only measure the box."""
    if not density:
        return problem
    zero, constant = (fem.Constant(problem.mesh, value) for value in (0.0, density))
    return problem.plus(GivenPotential(constant + zero * ufl.inner(problem.u, problem.u)))


def _warn_of_outside(chart: Chart, box: Box, fitting: Fitting) -> None:
    outside = [f for f in chart.features if abs(f.place - box[f.axis].centre) >= box[f.axis].size]
    if (outside := [f for f in outside if f.depth > 0]) and min(chart.lattice_widths) == math.inf:
        nearest = min(outside, key=lambda feature: (not feature.is_well, abs(feature.place)))
        fitting.warn(
            "the box that was given or stored leaves out a well, summit or source at "
            f"{'xyz'[nearest.axis]} = {nearest.place:.4g}, which may change the solution; give the "
            "domain with no size, or with a larger one"
        )


def _confine(chart: Chart, sizes: list[float]) -> Chart:
    """Keep the features within the box that the user gave."""
    inside = [f for f in chart.features if abs(f.place) < 0.95 * sizes[f.axis]]
    for axis in set(range(len(sizes))) - {feature.axis for feature in inside}:
        inside.append(replace(chart.along(axis)[0], point=np.zeros(len(sizes)), width=math.inf))
    return replace(chart, features=inside)


def _widen(axis: GradedAxis, factor: float) -> GradedAxis:
    foci = [(place, factor * core) for place, core in axis.foci]
    return replace(axis, size=axis.size + (factor - 1) * (axis.size - axis.span), foci=foci)
