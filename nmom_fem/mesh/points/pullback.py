"""From physical points to reference coordinates, for many (point, cell) pairs at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from nmom_fem.mesh import reference
from nmom_fem.mesh.cellwise import geometry
from nmom_fem.runtime.parallel import Array

_MAX_STEPS = 60  # enough to reach rounding if each step halves the error
# The last step, in reference coordinates. Newton's next would be below rounding, but the search
# for a nearest point on a curved cell converges only linearly.
_NEWTON_TOL, _PROJECTION_TOL = 1e-9, 1e-13


class _Method(NamedTuple):
    step: Callable[[Array, Array, Array], Array]  # (at, tangents, gaps) -> the next points
    tolerance: float


class CellMaps:
    """The maps from the reference cell to the cells of a mesh."""

    def __init__(self, mesh: Mesh) -> None:
        shape = geometry(mesh)
        self._element, self._nodes = shape.element, shape.dofs
        self._x = np.ascontiguousarray(mesh.geometry.x, dtype=np.float64)
        self._cell = shape.element.cell_type
        self._dimension = mesh.topology.dim
        self._fills_space = mesh.topology.dim == mesh.geometry.dim
        self._slopes_at_midpoint = self._tabulate(1, reference.midpoint(self._cell)[None])[0, 1:]
        self.affine = shape.element.degree == 1 and reference.is_simplex(self._cell)

    def pull_back(self, points: Array, cells: NDArray[np.integer]) -> tuple[Array, Array]:
        """Invert the maps by Newton's method: reference points, and the gaps from their images.

        The gap vanishes for a point in its cell; for others it need not be the shortest.
        """
        return self._in_batches(_Method(self._newton_step, _NEWTON_TOL), points, cells)

    def project(self, points: Array, cells: NDArray[np.integer]) -> tuple[Array, Array]:
        """Find each cell's nearest point, with its gap; slower than `pull_back`."""
        return self._in_batches(_Method(self._constrained_step, _PROJECTION_TOL), points, cells)

    def clearance(self, points: Array, cells: NDArray[np.integer]) -> Array:
        """A cheap lower bound on each point's distance from its cell."""
        bounds = np.empty(len(cells))
        for rows in reference.batches(len(cells), self._element.dim):
            distinct, which = np.unique(cells[rows], return_inverse=True)
            normals, heights = self._enclosing_planes(distinct)
            beyond = np.einsum("nfi,ni->fn", normals[which], points[rows]) - heights[which].T
            bounds[rows] = beyond.max(axis=0)
        return bounds

    def _enclosing_planes(self, cells: NDArray[np.integer]) -> tuple[Array, Array]:
        """A plane along each side, with the whole cell behind it: unit normals, and offsets."""
        nodes = self._x[self._nodes[cells]]
        first, nodes = nodes[:, :1], nodes - nodes[:, :1]
        tangents = self._slopes_at_midpoint @ nodes
        metric = tangents @ tangents.mT
        gradients = np.stack(
            [reference.solve_small(metric, t) for t in tangents.transpose(2, 0, 1)], 2
        )
        far_sides = (
            gradients.sum(axis=1, keepdims=True) if reference.is_simplex(self._cell) else gradients
        )
        normals = np.concatenate([-gradients, far_sides], axis=1)
        normals /= np.maximum(np.linalg.norm(normals, axis=2, keepdims=True), np.finfo(float).tiny)
        hull = first + reference.to_bernstein(self._element) @ nodes
        return normals, (hull @ normals.mT).max(axis=1)

    def _in_batches(
        self, method: _Method, points: Array, cells: NDArray[np.integer]
    ) -> tuple[Array, Array]:
        found, gaps = np.empty((len(cells), self._dimension)), np.empty((len(cells), 3))
        solve = self._solve_affine if self.affine else self._iterate
        for rows in reference.batches(len(cells), 4 * self._element.dim):
            nodes = self._x.take(self._nodes.take(cells[rows], axis=0), axis=0)
            # Measured from the first vertex, small cells far from the origin keep their digits.
            found[rows], gaps[rows] = solve(
                method, points[rows] - nodes[:, 0], nodes - nodes[:, :1]
            )
        return found, gaps

    def _solve_affine(self, method: _Method, points: Array, nodes: Array) -> tuple[Array, Array]:
        tangents = nodes[:, 1:]
        found = method.step(np.zeros((len(points), self._dimension)), tangents, points)
        return found, points - np.einsum("ni,nij->nj", found, tangents)

    def _iterate(self, method: _Method, points: Array, nodes: Array) -> tuple[Array, Array]:
        found = np.tile(reference.midpoint(self._cell), (len(points), 1))
        moving = np.arange(len(points))
        for _ in range(_MAX_STEPS):
            before = found[moving]
            jet = self._tabulate(1, before) @ nodes[moving]
            found[moving] = after = method.step(before, jet[:, 1:], points[moving] - jet[:, 0])
            moving = moving[np.abs(after - before).max(axis=1) > method.tolerance]
            if len(moving) == 0:
                break
        return found, points - (self._tabulate(0, found) @ nodes)[:, 0]

    def _tabulate(self, order: int, points: Array) -> Array:
        """The geometry's basis and its derivatives up to `order`: (points, derivatives, nodes)."""
        return np.asarray(self._element.tabulate(order, points))[..., 0].transpose(1, 0, 2)

    def _newton_step(self, at: Array, tangents: Array, gaps: Array) -> Array:
        if self._fills_space:
            size = self._dimension
            change = reference.solve_small(tangents[:, :, :size].mT, gaps[:, :size])
        else:
            change = reference.solve_small(*_normal_equations(tangents, gaps))
        return reference.clamp(self._cell, at + change)

    def _constrained_step(self, at: Array, tangents: Array, gaps: Array) -> Array:
        metric, right_side = _normal_equations(tangents, gaps)
        return reference.minimize_quadratic(self._cell, at, -right_side, metric)


def _normal_equations(tangents: Array, gaps: Array) -> tuple[Array, Array]:
    return np.einsum("nik,njk->nij", tangents, tangents), np.einsum("nij,nj->ni", tangents, gaps)
