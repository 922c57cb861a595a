"""How far a function reaches in its box, and what the walls cost it. All is collective."""

import math
from functools import cached_property

import basix
import numpy as np
from dolfinx import fem

from nmom_fem.discrete.spaces import degree_of, nodes, owned_size
from nmom_fem.mesh.cellwise import components, physical_points, squared_slopes, squared_slopes_at
from nmom_fem.mesh.domains.grading import GradedAxis
from nmom_fem.mesh.measures import Wall, cell_measures, find_wall
from nmom_fem.mesh.tagged import is_spectral, owned_cells, tagged, true_dimension
from nmom_fem.runtime.parallel import Array, best_row, largest, smallest, total

CLEAR = 3e-3  # of the height: the ripples of a rough solve on wide cells stay below it


class Tail:
    """Distances are taken from the box's centre, along each axis."""

    def __init__(self, u: fem.Function) -> None:
        self._u, self._mesh = u, tagged(u.function_space.mesh)
        self._comm, axes = self._mesh.comm, GradedAxis.all_of(self._mesh.labels.source)
        self.centre, self.box, self.span = np.transpose([(a.centre, a.size, a.span) for a in axes])
        self._distances = np.abs(nodes(u.function_space)[0][:, : len(axes)] - self.centre)
        self._gauges = ((self._distances - self.span) / (self.box - self.span)).max(axis=1)
        sizes = np.abs(u.x.array[: owned_size(u.function_space)])
        self.height = largest(self._comm, sizes)
        self._sizes = sizes / (self.height or 1)
        # A cell's midpoint stands for it, unless it is one of a few of a high degree.
        self._rule = degree_of(u.function_space) if is_spectral(self._mesh) else 0
        points, weights = basix.make_quadrature(self._mesh.basix_cell(), self._rule)
        cells = np.arange(len(measures := cell_measures(self._mesh)))
        volumes = np.outer(measures, weights / np.sum(weights))
        self._slopes = (volumes * squared_slopes_at(u, points, cells)).ravel()
        self._middles = physical_points(self._mesh, points, cells).reshape(-1, 3)[:, : len(axes)]
        self._stiffness = self._comm.allreduce(float(self._slopes.sum())) or 1.0

    def reach(self, share: float) -> Array:
        """Find the distances beyond which u is below that share of its height."""
        return np.array([largest(self._comm, d) for d in self._distances[self._sizes > share].T])

    @cached_property
    def clear_reaches(self) -> list[Array]:
        """Likewise for 10 `CLEAR` and `CLEAR`, between the sparse nodes of a spectral mesh too."""
        (part,), cells = components(self._u.function_space), slice(owned_cells(self._mesh))
        at = basix.create_lattice(self._mesh.basix_cell(), 8, basix.LatticeType.equispaced, True)
        sizes = np.abs(part.at(self._u.x.array, at, cells)) / self.height
        distances = np.abs(physical_points(self._mesh, at, cells) - self.centre)
        beyond = (distances[sizes > share].T for share in (10 * CLEAR, CLEAR))
        return [np.array([largest(self._comm, d) for d in each]) for each in beyond]

    def is_cramped(self, share: float) -> np.ndarray:
        """Tell along which axes u is still above that share of its height near the wall."""
        return self.reach(share) - self.span > 0.8 * (self.box - self.span)

    def is_slow(self) -> np.ndarray:
        """Tell along which axes u decays like a power rather than exponentially."""
        near, far = self.clear_reaches if self._rule else (self.reach(1e-2), self.reach(1e-4))
        offsets, cores = self._locate()
        return far - near > 2 * np.maximum(near - offsets, cores)

    def is_astray(self) -> bool:
        """Tell whether u lies well beyond every feature of the coefficients."""
        is_among = self._gauges <= max(smallest(self._comm, self._gauges), 0) + 1e-9
        return largest(self._comm, self._sizes[is_among]) < 1e-2

    def cores(self) -> Array:
        return self._locate()[1]

    def gather(self, axis: int, places: Array) -> tuple[Array, Array]:
        """Give each place its share of the nearest slopes, and twice their mean distance."""
        distances = np.abs(self._middles[:, axis, None] - places)
        nearest, weights = distances.argmin(axis=1), self._slopes / self._stiffness
        sums = [np.bincount(nearest, w, len(places)) for w in (weights, weights * distances.min(1))]
        shares, moments = total(self._comm, np.array(sums))
        return shares, 2 * moments / np.maximum(shares, 1e-300)

    def focus(self, axis: int) -> tuple[float, float]:
        """Find the middle of the slopes, and twice their mean distance from it."""
        place = self._comm.allreduce(float(self._slopes @ self._middles[:, axis])) / self._stiffness
        return place, float(self.gather(axis, np.array([place]))[1][0])

    def wall_energy(self) -> float:
        """Estimate the walls' cost over ‖u‖². Moving one out gains ½|∂u/∂n|², which decays."""
        wall = find_wall(self._mesh)
        flux = self._comm.allreduce(float(wall.areas @ self._slopes_at(wall)))
        return 0.6 * flux * (self.box - self.span).max() / self._decay_rate() / self._stiffness

    def extrapolate(self, by_node: Array) -> float:
        """Estimate the part beyond the walls of a sum that falls from octave to octave."""
        shells = [(low < self._gauges) & (self._gauges <= 2 * low) for low in (0.25, 0.5)]
        inner, outer = total(self._comm, np.array([by_node[shell].sum() for shell in shells]))
        return outer**2 / max(inner - outer, outer / 4) if outer else 0.0

    def _slopes_at(self, wall: Wall) -> Array:
        """Average |∇u|² over each facet, or take it in the middle of the cell beside it."""
        if not self._rule:
            return squared_slopes(self._u, wall.cells)
        cell, slopes = self._mesh.basix_cell(), np.zeros(len(wall.cells))
        points, weights = basix.make_quadrature(basix.CellType.quadrilateral, self._rule)
        for side, vertices in enumerate(basix.topology(cell)[2]):
            origin, *ends = basix.geometry(cell)[vertices[:3]]
            at, rows = origin + points @ (ends - origin), wall.sides == side
            slopes[rows] = squared_slopes_at(self._u, at, wall.cells[rows]) @ weights
        return slopes

    def _locate(self) -> tuple[Array, Array]:
        """Give the distance of the `focus` from the centre, and its core, along each axis."""
        places, cores = np.transpose([self.focus(axis) for axis in range(len(self.box))])
        return np.abs(places - self.centre), cores

    def _decay_rate(self) -> float:
        """Bound from below the α with which the cost falls as R^-α, from how u nears the wall.

        A harmonic function, which is the slowest to decay, gives the least; an exponential more.
        """
        power = true_dimension(self._mesh) - 2 or 1e-3
        rate = 0.0
        for side, start in ((1, 0.5), (-1, 0.75)):
            is_out = (start <= self._gauges) & (self._gauges < 0.999)
            size, (gauge,) = best_row(self._comm, self._sizes[is_out], self._gauges[is_out, None])
            if size < 0:  # no node lies there
                return max(abs(power), 0.5)
            rate += side * math.log(max(size, 1e-300) / abs(gauge**-power - 1))
        return max(abs(power), 0.5) + 4 * max(rate, 0)
