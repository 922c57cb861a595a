"""How far a solution reaches in a box that stands for the whole space, and what the walls cost."""

import math

import numpy as np

from nmom_fem.manifolds.protocol import Manifold, Point
from nmom_fem.mesh.cellwise import physical_points, squared_slopes
from nmom_fem.mesh.measures import cell_measures, find_wall
from nmom_fem.mesh.reference import midpoint
from nmom_fem.problem.spaces import nodes
from nmom_fem.runtime.parallel import Array, largest, total


class Tail:
    """Collective. Lengths are distances from the origin along each axis."""

    def __init__(self, manifold: Manifold, point: Point) -> None:
        self._problem, self._point, self._comm = manifold.level.problem, point, manifold.comm
        mesh = self._problem.mesh
        self.box = np.array(mesh.labels.source["box"])
        self._places = np.abs(nodes(self._problem.space)[0][:, : len(self.box)])
        self._sizes = np.abs(point.x) / (largest(self._comm, np.abs(point.x)) or 1)
        middle, measures = midpoint(mesh.basix_cell())[None], cell_measures(mesh)
        cells = np.arange(len(measures))
        weights = measures * squared_slopes(point.u, cells)
        centres = physical_points(mesh, middle, cells)[:, 0, : len(self.box)]
        self._stiffness, *moments = total(
            self._comm, np.append(weights.sum(), weights @ np.abs(centres))
        )
        # The mean distance of the slopes: a spike's width, or the radius of a cloud.
        self.core = np.array(moments) / (self._stiffness or 1)

    def reach(self, share: float) -> Array:
        """Beyond it, u is below that share of its height."""
        return np.array([largest(self._comm, axis) for axis in self._places[self._sizes > share].T])

    def wall_energy(self) -> float:
        """Moving a wall out gains ½|∂u/∂n|² for each volume, and that decays as u² does."""
        wall, gauge = find_wall(self._problem.mesh), (self._places / self.box).max(axis=1)
        flux = self._comm.allreduce(float(wall.areas @ squared_slopes(self._point.u, wall.cells)))
        inner, outer = (
            max(largest(self._comm, self._sizes[gauge >= s]), 1e-300) for s in (0.5, 0.75)
        )
        length = self.box.max() / max(4 * math.log(inner / outer), 1)
        return 0.6 * length * flux / (self._stiffness or 1) * self._point.norm**2
