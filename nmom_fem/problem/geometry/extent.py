"""The boundary of a mesh: a true wall, or the place where the whole space is cut off."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import scipy
from dolfinx import fem

from nmom_fem.mesh.measures import Wall, find_wall
from nmom_fem.mesh.tagged import TaggedMesh
from nmom_fem.problem.geometry.box import Tail, fit_box
from nmom_fem.runtime.parallel import Array

if TYPE_CHECKING:
    from nmom_fem.problem.problem import Problem

# Gives a rough solution of a problem, and whether its mesh resolves it; may skip the search.
type RoughSolver = Callable[["Problem", bool], tuple[fem.Function, bool]]


class Bounded:
    """The domain ends where the mesh does. Its methods are collective."""

    flat_direction_warnings: tuple[str, ...] = ()

    def __init__(self, mesh: TaggedMesh) -> None:
        self.mesh = mesh

    def wall(self) -> Wall:
        """Find the facets of the true boundary."""
        return find_wall(self.mesh)

    def translations(self, axes: list[Array]) -> list[Array]:
        """Select the axes along which a shift keeps the domain."""
        return []

    def depth(self, points: Array) -> Array:
        """Measure how far inside the domain points lie, up to a constant."""
        centres = self.wall().centres
        walls = np.concatenate(self.mesh.comm.allgather(centres[:: 1 + len(centres) // 2000]))
        return scipy.spatial.cKDTree(walls).query(points)[0] if len(walls) else 0 * points[:, 0]

    def is_well_meshed(self, points: Array) -> np.ndarray:
        """Tell at which points the mesh is fine enough to hold a solution's peak."""
        return np.ones(len(points), bool)

    def truncation_error(self, u: fem.Function) -> float:
        """Estimate what cutting the domain off adds to the energy, relative to ‖u‖²."""
        return 0.0

    def has_room_for(self, u: fem.Function) -> bool:
        """Tell whether u has decayed where the domain is cut off."""
        return True

    def fit(self, problem: "Problem", solve_roughly: RoughSolver, states: int) -> "Problem":
        """Restate the problem on a mesh that has room for its lowest few states."""
        return problem


class WholeSpace(Bounded):
    """The mesh is a box about the origin, with an evenly meshed core, that stands for ℝᴺ."""

    flat_direction_warnings = (
        "the solution has a flat direction that is no symmetry of the problem. If it is "
        "sliding off to infinity, its place is no result and no ground state exists",
    )

    def wall(self) -> Wall:
        return Wall(*(column[:0] for column in vars(find_wall(self.mesh)).values()))

    def translations(self, axes: list[Array]) -> list[Array]:
        return axes

    def depth(self, points: Array) -> Array:
        return -np.linalg.norm(points, axis=1)

    def is_well_meshed(self, points: Array) -> np.ndarray:
        core = np.array(self.mesh.labels.source["core"])
        return (np.abs(points[:, : len(core)]) <= 1.5 * core).all(axis=1)

    def truncation_error(self, u: fem.Function) -> float:
        return Tail(u).wall_energy()

    def has_room_for(self, u: fem.Function) -> bool:
        return not Tail(u).is_cramped(1e-3).any()

    def fit(self, problem: "Problem", solve_roughly: RoughSolver, states: int) -> "Problem":
        return fit_box(problem, solve_roughly, states)
