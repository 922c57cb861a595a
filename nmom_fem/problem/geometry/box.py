"""Fit the box that stands for the whole space to the solution, by rough solves on small meshes."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from dolfinx import fem

from nmom_fem.discrete.pointwise import Pointwise
from nmom_fem.discrete.sampling import quadrature_points
from nmom_fem.discrete.spaces import nodes, owned_size
from nmom_fem.errors import InputError
from nmom_fem.mesh.cellwise import physical_points, squared_slopes
from nmom_fem.mesh.change import Remeshing
from nmom_fem.mesh.domains.builtin import build
from nmom_fem.mesh.measures import cell_measures, find_wall
from nmom_fem.mesh.reference import midpoint
from nmom_fem.mesh.refinement import is_lattice
from nmom_fem.mesh.tagged import tagged
from nmom_fem.problem.forms import summed
from nmom_fem.runtime.parallel import Array, best_row, largest, smallest, total

if TYPE_CHECKING:
    from nmom_fem.problem.geometry.extent import RoughSolver
    from nmom_fem.problem.problem import Problem

_SURVEY_CELLS = {1: 128, 2: 32, 3: 10}  # by the mesh's dimension, at degree 2
_CHART_CELLS, _CHART_BOX = {1: 4000, 2: 120, 3: 20}, 200.0  # on which coefficients are looked at
_MOST_BOXES, _LEAP = 14, 4.0  # tried in a survey, and the most by which two in a row differ
_NO_DECAY = "the problem has no solution that decays at infinity"


class Tail:
    """How far a function reaches in its box, along each axis. Collective."""

    def __init__(self, u: fem.Function) -> None:
        self._u, self._mesh = u, tagged(u.function_space.mesh)
        self._comm, self.box = self._mesh.comm, np.array(self._mesh.labels.source["box"])
        self._places = np.abs(nodes(u.function_space)[0][:, : len(self.box)])
        sizes = np.abs(u.x.array[: owned_size(u.function_space)])
        self._sizes = sizes / (largest(self._comm, sizes) or 1)
        middle, measures = midpoint(self._mesh.basix_cell())[None], cell_measures(self._mesh)
        cells = np.arange(len(measures))
        weights = measures * squared_slopes(u, cells)
        centres = physical_points(self._mesh, middle, cells)[:, 0, : len(self.box)]
        self._stiffness, *moments = total(
            self._comm, np.append(weights.sum(), weights @ np.abs(centres))
        )
        # The mean distance of the slopes: a spike's width, or the radius of a cloud.
        self.core = np.array(moments) / (self._stiffness or 1)

    def reach(self, share: float) -> Array:
        """Find the distances beyond which u is below that share of its height."""
        return np.array([largest(self._comm, axis) for axis in self._places[self._sizes > share].T])

    def is_cramped(self, share: float) -> np.ndarray:
        """Tell along which axes u is still above that share of its height near the wall."""
        return self.reach(share) > 0.8 * self.box

    def wall_energy(self) -> float:
        """Estimate the walls' cost over ‖u‖². Moving one out gains ½|∂u/∂n|², decaying as u²."""
        wall, gauge = find_wall(self._mesh), (self._places / self.box).max(axis=1)
        flux = self._comm.allreduce(float(wall.areas @ squared_slopes(self._u, wall.cells)))
        inner, outer = (
            max(largest(self._comm, self._sizes[gauge >= s]), 1e-300) for s in (0.5, 0.75)
        )
        length = self.box.max() / max(4 * math.log(inner / outer), 1)
        return 0.6 * length * flux / (self._stiffness or 1)


@dataclass(frozen=True)
class _Box:
    """The half-widths of a box, and those of its evenly meshed core."""

    size: Array
    core: Array

    def restate(self, problem: "Problem", cells: int, degree: int) -> "Problem":
        mesh, shape = problem.mesh, {"box": self.size.tolist(), "core": self.core.tolist()}
        source = mesh.labels.source | shape | {"cells": cells}
        if (source, degree) == (mesh.labels.source, problem.degree):
            return problem
        return problem.on(Remeshing(mesh, build(mesh.comm, source)), degree)


def fit_box(problem: "Problem", solve_roughly: "RoughSolver", states: int) -> "Problem":
    """Restate the problem in a box that holds so many states, each wider than the last."""
    source = problem.mesh.labels.source
    if not problem.holds_whole_wall() or problem.boundary_value is not None:
        raise InputError("on a whole space u decays to 0: it needs dirichlet='all', with no value")
    reach = _chart_coefficients(problem)
    if not is_lattice(problem.mesh):  # refined already, as on a restart
        return problem
    size = np.array(source["size"]) if "size" in source else np.maximum(8.0, _round_up(2 * reach))
    first = _Box(size, np.maximum(size / 6, np.minimum(reach, size)))
    box = _survey(problem.averaged(), solve_roughly, first)
    widening = 1 if "size" in source else states ** (1 / 2 / len(size))
    box = _Box(widening * box.size, widening * box.core)
    return box.restate(problem, source["cells"], problem.degree)


def _survey(problem: "Problem", solve_roughly: "RoughSolver", box: _Box) -> _Box:
    """Solve in one box after another, until the solution is resolved and has room."""
    cells, cores = _SURVEY_CELLS[problem.mesh.topology.dim], list[float]()
    for _ in range(_MOST_BOXES):
        u, is_resolved = solve_roughly(box.restate(problem, cells, 2), len(cores) < 3)
        if not (tail := Tail(u)).core.all():  # the zero solution
            return box
        cores.append(tail.core.max())
        box, fits = _next_box(problem, box, tail, is_resolved)
        if fits:
            return box
    _require_settled(cores)
    return box


def _next_box(problem: "Problem", box: _Box, tail: Tail, is_resolved: bool) -> tuple[_Box, bool]:
    """Choose the box that a solution calls for, and tell whether it can be trusted to."""
    near, far = tail.reach(1e-2), tail.reach(1e-4)
    size, is_cramped = box.size, np.zeros(len(far), bool)
    if "size" not in problem.mesh.labels.source:
        # As far again takes u to 1e-7 or below, and the energy's error to 1e-14.
        margin = 1.5 + problem.geometry.coordinates.hidden_dimensions / 2  # they weigh the tail
        is_cramped = tail.is_cramped(1e-4)
        size = _round_up(np.where(is_cramped, _LEAP * size, far + margin * (far - near)))
    core = _round_up(np.minimum(2 * tail.core, size))
    if is_cramped.any():
        return _Box(size, core), False
    if is_resolved and (core > box.core / 3).all():
        return _Box(size, core), True
    return _Box(np.maximum(size, box.size / _LEAP), core), False


def _require_settled(cores: list[float]) -> None:
    """Refuse a solution whose core goes on shrinking or spreading from box to box."""
    if 0.8 < cores[-1] / cores[-3] < 1.25:  # it decays like a power, which the estimate allows for
        return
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
    """Round up to a quarter octave, so that neither rounding nor the ranks change the mesh."""
    return 2 ** (np.ceil(4 * np.log2(np.maximum(lengths, 1e-100)) - 0.01) / 4)


def _chart_coefficients(problem: "Problem") -> Array:
    """Find how far out the best wells of a and of the nonlinearity lie."""
    axes = problem.mesh.topology.dim
    if not problem.is_semilinear:
        return np.zeros(axes)
    chart = _Box(np.full(axes, _CHART_BOX), np.ones(axes)).restate(problem, _CHART_CELLS[axes], 1)
    mesh, points = chart.mesh, quadrature_points(chart.mesh, chart.quadrature_degree)
    places = np.abs(physical_points(mesh, points)[..., :axes])
    distances, ones = places.max(axis=2), np.ones(places.shape[:2])

    def evaluate(expression: object) -> Array:
        pointwise = Pointwise([0.0 if expression is None else expression], mesh, points, chart.u)
        return pointwise(slice(None), [ones] * chart.components)[0] * ones

    reactions = [evaluate(term.reaction(chart)) for term in chart.quadratic_terms]
    _require_confinement(problem, distances, reactions)
    force = evaluate(summed(term.force(chart) for term in chart.other_terms))
    reach = np.zeros(axes)
    for score in (-sum(reactions), force):
        score = np.nan_to_num(score, nan=-np.inf)
        best, central = largest(mesh.comm, score), largest(mesh.comm, score[distances < 0.2])
        is_best = score >= best - 1e-3 * (best - central)
        _, place = best_row(mesh.comm, -distances[is_best], places[is_best])
        reach = np.maximum(reach, place if place.max() < _CHART_BOX / 2 else 0)
    return reach


def _require_confinement(problem: "Problem", distances: Array, reactions: list[Array]) -> None:
    """Refuse a linear part that falls toward infinity."""
    comm, a, is_rim = problem.mesh.comm, np.sum(reactions, axis=0), distances > 0.9 * _CHART_BOX
    lowest, inner = smallest(comm, a[is_rim]), smallest(comm, a[distances < _CHART_BOX / 2])
    if problem.vorticity and lowest <= 1e-9 * largest(comm, np.abs(reactions)[:, is_rim]):
        raise InputError(
            "the rotation is as fast as the trap or faster: V - W²r²/2 does not grow, so the "
            "cloud flies apart and the energy has no minimum"
        )
    if problem.constraints.count and lowest < min(0, 2 * inner):
        raise InputError(f"{_NO_DECAY}: the trap falls there")
    if not problem.constraints.count and lowest < -1e-3 / _CHART_BOX**2:
        raise InputError(f"{_NO_DECAY}: a is negative there")
