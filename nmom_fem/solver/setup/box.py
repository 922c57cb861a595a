"""Fit the box that stands for the whole space to the solution, by rough solves on small meshes."""

from dataclasses import replace

import numpy as np
import ufl

from nmom_fem.analysis.error.truncation import Tail
from nmom_fem.errors import InputError
from nmom_fem.mesh.cellwise import physical_points
from nmom_fem.mesh.change import NotPortableError, Remeshing
from nmom_fem.mesh.domains.builtin import build
from nmom_fem.mesh.refinement import is_lattice
from nmom_fem.mesh.tagged import is_whole_space, radial_dimension, wall_facets
from nmom_fem.optimize.stopping import Stopping
from nmom_fem.problem.coefficients import quadrature_points
from nmom_fem.problem.named.semilinear import Semilinear
from nmom_fem.problem.pointwise import Pointwise, values_at
from nmom_fem.problem.problem import Problem
from nmom_fem.runtime.parallel import Array, anywhere, best_row, largest, smallest
from nmom_fem.solver.run import Run
from nmom_fem.solver.search import search
from nmom_fem.solver.settings import Settings
from nmom_fem.solver.setup.choice import open_manifold

_SURVEY_CELLS = {1: 128, 2: 32, 3: 10}  # by the mesh's dimension, at degree 2
_SURVEY = Settings(stopping=Stopping(1e-6, max_iterations=60), starts=4, verify=False)
_CHART_CELLS, _CHART_BOX = {1: 4000, 2: 120, 3: 20}, 200.0  # on which coefficients are looked at
_MOST_BOXES, _LEAP = 14, 4.0
_NO_DECAY = "the problem has no solution that decays at infinity"


def fit_box(run: Run, problem: Problem, widen: int = 1) -> Problem:
    """The problem itself, unless it is posed on a whole space that can be meshed anew.

    `widen` is the number of states that it must hold, each wider than the last.
    """
    mesh = problem.mesh
    if not is_whole_space(mesh):
        return problem
    is_loose = any(len(held) < len(wall_facets(mesh)) for held in problem.held_facets)
    if anywhere(mesh.comm, is_loose) or "boundary_value" in problem.terms:
        raise InputError("on a whole space u decays to 0: it needs dirichlet='all', with no value")
    with run.phase("box"):
        try:
            reach = _chart_coefficients(problem)
            if not is_lattice(mesh):  # refined already, as on a restart
                return problem
            box, core = _survey(run, problem.averaged(), reach)
            if "size" not in mesh.labels.source:
                box, core = box * widen ** (1 / 2 / len(box)), core * widen ** (1 / 2 / len(box))
        except NotPortableError as reason:
            run.warn(f"the box was not fitted to the solution, because {reason}")
            return problem
        is_fitted = [box.tolist(), core.tolist()] == [
            mesh.labels.source[k] for k in ("box", "core")
        ]
        return (
            problem
            if is_fitted
            else _restate(problem, box, core, mesh.labels.source["cells"], problem.degree)
        )


def _restate(problem: Problem, box: Array, core: Array, cells: int, degree: int) -> Problem:
    source = problem.mesh.labels.source | {
        "box": box.tolist(),
        "core": core.tolist(),
        "cells": cells,
    }
    return problem.on(Remeshing(problem.mesh, build(problem.mesh.comm, source)), degree)


def _survey(run: Run, problem: Problem, reach: Array) -> tuple[Array, Array]:
    """The box's half-widths, and those of its evenly meshed core."""
    source, cells = problem.mesh.labels.source, _SURVEY_CELLS[problem.mesh.topology.dim]
    is_given = "size" in source
    box = np.array(source["size"]) if is_given else np.maximum(8.0, _round_up(2 * reach))
    core, cores = np.maximum(box / 6, np.minimum(reach, box)), list[float]()
    settings = replace(
        _SURVEY, stable=run.settings.stable, sign_changing=run.settings.sign_changing
    )
    margin = 1.5 + ((radial_dimension(problem.mesh) or 1) - 1) / 2  # r^(N-1) weighs the tail
    for _ in range(_MOST_BOXES):
        with Run(run.comm, settings if len(cores) < 3 else replace(settings, starts=1)) as trial:
            manifold = open_manifold(trial, _restate(problem, box, core, cells, 2))
            best = search(trial, manifold, [])[0]
            tail, is_resolved = Tail(best.manifold, best.point), best.is_resolved
        run.poll()
        if not tail.core.all():  # the zero solution
            return box, core
        near, far = tail.reach(1e-2), tail.reach(1e-4)
        is_cramped = (far > 0.8 * box) & (not is_given)
        # As far again takes u to 1e-7 or below, and the energy's error to 1e-14.
        wanted = (
            box
            if is_given
            else _round_up(np.where(is_cramped, _LEAP * box, far + margin * (far - near)))
        )
        centre = _round_up(np.minimum(2 * tail.core, wanted))
        cores.append(tail.core.max())
        is_sharp = is_resolved and (centre > core / 3).all()
        if is_sharp and not is_cramped.any():
            return wanted, centre
        box, core = (
            wanted if is_sharp or is_cramped.any() else np.maximum(wanted, box / _LEAP),
            centre,
        )
    if (
        0.8 < cores[-1] / cores[-3] < 1.25
    ):  # it decays like a power; the estimate allows for the rest
        return box, core
    if cores[-1] < cores[0]:
        raise InputError(
            "the solution collapses: it shrinks to a point however small the cells are, as at or "
            "above a critical power, or with too strong an attraction"
        )
    raise InputError(
        f"{_NO_DECAY}: it spreads or moves outward with every box that is tried. It needs a "
        "positive a at infinity and a g that does not grow, or with a prescribed mass a trap"
    )


def _round_up(lengths: Array) -> Array:
    """To a ladder, so that neither rounding nor the ranks change the mesh."""
    return 2 ** (np.ceil(4 * np.log2(np.maximum(lengths, 1e-100)) - 0.01) / 4)


def _chart_coefficients(problem: Problem) -> Array:
    """How far out the best wells of a and of the nonlinearity lie; refuses an a that falls."""
    axes = problem.mesh.topology.dim
    if not isinstance(problem, Semilinear):
        return np.zeros(axes)
    chart = _restate(problem, np.full(axes, _CHART_BOX), np.ones(axes), _CHART_CELLS[axes], 1)
    assert isinstance(chart, Semilinear)
    mesh, points = chart.mesh, quadrature_points(chart.mesh, chart.quadrature_degree)
    places = np.abs(physical_points(mesh, points)[..., :axes]).reshape(-1, axes)
    force = Pointwise([chart.terms.get("g", 1) * chart.forces()[0]], mesh, points, chart.u)
    ones = np.ones((len(places) // len(points), len(points)))
    a = values_at(ufl.as_ufl(chart.terms.get("a", 0.0)), mesh, points)
    effective, is_rim = (a - chart.least_a()).ravel(), places.max(axis=1) > 0.9 * _CHART_BOX
    lowest = smallest(mesh.comm, effective[is_rim])
    if problem.is_complex and lowest <= 1e-9 * largest(mesh.comm, np.abs(a).ravel()[is_rim]):
        raise InputError(
            "the rotation is as fast as the trap or faster: V - W²r²/2 does not grow, so the "
            "cloud flies apart and the energy has no minimum"
        )
    inner = smallest(mesh.comm, effective[places.max(axis=1) < _CHART_BOX / 2])
    if lowest < (min(0, 2 * inner) if problem.mass else -1e-3 / _CHART_BOX**2):
        raise InputError(
            f"{_NO_DECAY}: {'the trap falls' if problem.mass else 'a is negative'} there"
        )
    reach = np.zeros(axes)
    for score in (-effective, (force(slice(None), [ones] * chart.fields)[0] * ones).ravel()):
        score = np.nan_to_num(score, nan=-np.inf)
        best = largest(mesh.comm, score)
        is_best = score >= best - 1e-3 * (
            best - largest(mesh.comm, score[places.max(axis=1) < 0.2])
        )
        _, place = best_row(mesh.comm, -places[is_best].max(axis=1), places[is_best])
        reach = np.maximum(reach, place if place.max() < _CHART_BOX / 2 else 0)
    return reach
