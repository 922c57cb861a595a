"""The boundary of a mesh: a true wall, or the place where the whole space is cut off."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import scipy
import ufl
from dolfinx import fem

from nmom_fem.discrete.discretisation import Discretisation
from nmom_fem.errors import InputError
from nmom_fem.mesh.change import MeshChange, Remeshing
from nmom_fem.mesh.domains.builtin import build
from nmom_fem.mesh.domains.grading import GradedAxis
from nmom_fem.mesh.measures import Wall, find_wall
from nmom_fem.mesh.points.locate import Locator
from nmom_fem.mesh.tagged import TaggedMesh, true_dimension
from nmom_fem.problem.geometry.whole_space import exterior
from nmom_fem.problem.geometry.whole_space.fitting import Fitting, fit_box
from nmom_fem.problem.geometry.whole_space.repeats import repeats
from nmom_fem.problem.geometry.whole_space.tail import Tail
from nmom_fem.runtime.parallel import Array, Indices, anywhere, on_root, total

if TYPE_CHECKING:
    from nmom_fem.problem.problem import Problem

_LEAKED = 1e-3  # of the mass, in the outskirts
_ROOMY = 6  # cores: about the box of a solution that decays quickly


class Bounded:
    """The domain ends where the mesh does. Its methods are collective."""

    has_slow_tail = False  # whether the linear part leaves a solution to decay like a power
    negative_mode_warnings: tuple[str, ...] = ()
    walls_bind_states = False  # as on a lattice, where they say nothing about the whole space

    def __init__(self, mesh: TaggedMesh) -> None:
        self.mesh = mesh

    @cached_property
    def wall(self) -> Wall:
        """The facets of the true boundary."""
        return find_wall(self.mesh)

    def evaluate(self, u: fem.Function, points: Array) -> Array:
        """Evaluate u at points of the domain, which the cells may just miss: (n, components)."""
        return Locator(self.mesh, only=points).evaluate(u, points)[0]

    def translations(self, axes: list[Array]) -> list[Array]:
        """Select the axes along which a shift keeps the domain."""
        return []

    def depth(self, points: Array) -> Array:
        """Measure how far inside the domain points lie, up to a constant."""
        centres = self.wall.centres
        walls = np.concatenate(self.mesh.comm.allgather(centres[:: 1 + len(centres) // 2000]))
        return scipy.spatial.cKDTree(walls).query(points)[0] if len(walls) else 0 * points[:, 0]

    def is_well_meshed(self, points: Array) -> np.ndarray:
        """Tell at which points the mesh is fine enough to hold a solution's peak."""
        return np.ones(len(points), bool)

    def usable_share(self) -> float:
        """Give the share of the mesh's measure that one solution may take up."""
        return 1.0

    def repeats(self, problem: "Problem", start: Array, end: Array, reach: float) -> bool:
        """Tell whether a period of the problem takes one point to within `reach` of another."""
        return False

    def truncation_error(self, u: fem.Function) -> float:
        """Estimate what cutting the domain off adds to the energy, relative to ‖u‖²."""
        return 0.0

    def work_beyond(self, u: fem.Function, find_work: Callable[[], Array]) -> float:
        """Estimate a source's work where the domain is cut off, from its work on each unknown."""
        return 0.0

    def explain_flatness(self, u: fem.Function) -> list[str]:
        """Warn of what a flat direction of u may mean, if no symmetry causes it."""
        return []

    def has_room_for(self, u: fem.Function) -> bool:
        """Tell whether u has decayed where the domain is cut off."""
        return True

    def grounded(self, held: Indices) -> Indices:
        """Select, of the facets where u is held, those where a potential is 0."""
        return held

    def require_ground(self, held: Indices) -> None:
        """Raise InputError unless -Δφ = ρ has a solution, where u is held on these facets."""
        if not anywhere(self.mesh.comm, len(held) > 0):
            raise InputError(
                "a Coulomb term needs a Dirichlet boundary, where φ = 0: with none, -Δφ = ρ has no "
                "solution. In Python a screening serves instead"
            )

    def exterior_form(
        self, on: Discretisation, screening: float, order: int, stiffness: int
    ) -> ufl.Form | None:
        """State a potential's energy where the domain is cut off, for a multipole of that order."""
        return None

    def exterior_error(
        self, on: Discretisation, load: Array, potential: fem.Function, screening: float, order: int
    ) -> Callable[[float], float]:
        """Estimate the error that this leaves in ∫ρφ, as a function of the `inner_radius`."""
        return lambda _: 0.0

    def inner_radius(self) -> float:
        """Measure how far from its centre the domain is cut off."""
        return math.inf

    def outskirts(self, points: Array) -> Array:
        """Give a weight that rises from 0, half way out, to 1 where the domain is cut off."""
        return np.zeros(len(points))

    def is_leaking(self, points: Array, masses: Array) -> bool:
        """Tell whether some of a fixed mass, given by node, has left for where it is cut off."""
        if not self.has_slow_tail:
            return False
        outer, whole = total(
            self.mesh.comm, np.array([masses @ self.outskirts(points), masses.sum()])
        )
        return bool(outer > _LEAKED * whole)

    def widening(self) -> MeshChange | None:
        """Give the change to a domain that is cut off twice as far out, if it may be."""
        return None

    def fit(self, problem: "Problem", fitting: Fitting) -> "Problem":
        """Restate the problem on a mesh that has room for its lowest few states."""
        return problem


class WholeSpace(Bounded):
    """The mesh is a box, finest about its foci, that stands for ℝᴺ."""

    def __init__(self, mesh: TaggedMesh) -> None:
        super().__init__(mesh)
        self._axes = GradedAxis.all_of(mesh.labels.source)
        self.has_slow_tail = any(axis.is_tail_slow for axis in self._axes)
        if any(axis.widest for axis in self._axes):
            self.negative_mode_warnings = (
                "a lattice has negative modes in every cell, so negative_modes and the Morse index "
                "count those of this box; only their difference belongs to the soliton",
            )
            self.walls_bind_states = True

    @cached_property
    def wall(self) -> Wall:
        return Wall(*(column[:0] for column in vars(find_wall(self.mesh)).values()))

    def evaluate(self, u: fem.Function, points: Array) -> Array:
        return np.nan_to_num(Locator(self.mesh, only=points).evaluate_inside(u, points))

    def translations(self, axes: list[Array]) -> list[Array]:
        return axes

    def depth(self, points: Array) -> Array:
        centre = [axis.centre for axis in self._axes]
        return -np.linalg.norm(points[:, : len(centre)] - centre, axis=1)

    def is_well_meshed(self, points: Array) -> np.ndarray:
        return np.all([a.is_near_focus(x) for a, x in zip(self._axes, points.T, strict=False)], 0)

    def usable_share(self) -> float:
        return math.prod(min(_ROOMY * min(c for _, c in a.foci) / a.size, 1) for a in self._axes)

    def repeats(self, problem: "Problem", start: Array, end: Array, reach: float) -> bool:
        return on_root(self.mesh.comm, lambda: repeats(problem, start, end, reach))

    def work_beyond(self, u: fem.Function, find_work: Callable[[], Array]) -> float:
        return Tail(u).extrapolate(np.abs(find_work()))

    def truncation_error(self, u: fem.Function) -> float:
        return Tail(u).wall_energy()

    def explain_flatness(self, u: fem.Function) -> list[str]:
        cause = (
            "If it is sliding off to infinity, its place is no result and no ground state exists"
            if Tail(u).is_astray()
            else "Only its energy holds, as with equal wells that hardly meet"
        )
        return [f"the solution has a flat direction that is no symmetry of the problem. {cause}"]

    def has_room_for(self, u: fem.Function) -> bool:
        return not Tail(u).is_cramped(1e-3).any()

    def grounded(self, held: Indices) -> Indices:
        return held[:0]

    def require_ground(self, held: Indices) -> None:
        if (dimension := true_dimension(self.mesh)) < 3:
            raise InputError(
                f"a Coulomb term cannot be combined with the whole space in {dimension}D, where φ "
                "does not decay: it needs three dimensions or more, a bounded domain, or in Python "
                "a screening"
            )

    def exterior_form(
        self, on: Discretisation, screening: float, order: int, stiffness: int
    ) -> ufl.Form:
        return exterior.robin_form(on, screening, order, stiffness)

    def exterior_error(
        self, on: Discretisation, load: Array, potential: fem.Function, screening: float, order: int
    ) -> Callable[[float], float]:
        return exterior.robin_error(on, load, potential, screening, order)

    def inner_radius(self) -> float:
        return exterior.inner_radius(self.mesh)

    def outskirts(self, points: Array) -> Array:
        pairs = zip(self._axes, points.T, strict=False)
        gauges = [
            (np.abs(x - axis.centre) - axis.span) / (axis.size - axis.span) for axis, x in pairs
        ]
        return np.clip(2 * np.max(gauges, axis=0) - 1, 0, 1)

    def widening(self) -> MeshChange | None:
        source = self.mesh.labels.source
        if "size" in source or self.walls_bind_states:  # a lattice's cells do not grow
            return None
        box = [replace(axis, size=2 * axis.size - axis.span) for axis in self._axes]
        growth = max(new.stretch / old.stretch for new, old in zip(box, self._axes, strict=True))
        cells = {"cells": 2 * math.ceil(growth * source["cells"] / 2)}
        return Remeshing(
            self.mesh, build(self.mesh.comm, source | GradedAxis.describe(box) | cells)
        )

    def fit(self, problem: "Problem", fitting: Fitting) -> "Problem":
        return fit_box(problem, fitting)
