"""Finding, among the cells that one rank owns, the one that holds a point or lies near it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dolfinx.mesh import Mesh
from scipy.spatial import cKDTree

from nmom_fem.mesh.boxtree import BoxTree, Positions
from nmom_fem.mesh.cellwise import geometry
from nmom_fem.mesh.pullback import CellMaps
from nmom_fem.mesh.reference import batches
from nmom_fem.mesh.tagged import owned_cells
from nmom_fem.parallel import Array

# Cells at equal distances are told apart by direction, which no partition changes.
_TIE_BREAK = 1e-9 * np.array([0.8147, 0.4759, 0.2893])
_ROUNDING = 16 * np.finfo(np.float64).eps


@dataclass(frozen=True)
class Matches:
    """A cell for each point. Of several ranks' matches, the lowest score wins."""

    cells: Positions
    reference_points: Array
    distances: Array
    scores: Array  # infinite where no cell was found

    @staticmethod
    def empty(count: int, dimension: int) -> "Matches":
        far = np.full(count, np.inf)
        return Matches(np.zeros(count, np.intp), np.zeros((count, dimension)), far, far.copy())

    def offer(self, rows: Positions, cells: Positions, found: Array, gaps: Array) -> None:
        """Keep, for each of the `rows`, the best cell so far."""
        distances = np.sqrt(np.einsum("ni,ni->n", gaps, gaps))
        scores = distances + gaps @ _TIE_BREAK
        np.fmin.at(self.scores, rows, scores)
        best = np.flatnonzero(scores == self.scores[rows])
        rows = rows[best]
        self.cells[rows], self.distances[rows] = cells[best], distances[best]
        self.reference_points[rows] = found[best]


class CellSearch:
    """Search structures over the owned cells. Nothing here communicates."""

    def __init__(self, mesh: Mesh) -> None:
        self._maps = CellMaps(mesh)
        self._dimension = mesh.topology.dim
        self.centres, self.lower, self.upper = _cell_boxes(mesh)
        self._tree = cKDTree(self.centres, balanced_tree=False, compact_nodes=False)

    def holding(self, points: Array) -> Matches:
        """The nearest cell whose box holds the point; a cell that holds it, if there is one."""
        matches = Matches.empty(len(points), self._dimension)
        tolerances = _ROUNDING * np.abs(points).sum(axis=1)
        order = _by_neighbourhood(points)
        for rows in batches(len(points), 8):
            left = order[rows]
            for neighbours in ([1], [2, 3], [4, 5, 6, 7, 8]):
                left = self._try_neighbours(points, left, neighbours, matches, tolerances)
            self._try_boxes(points, left, matches, tolerances)
        return matches

    def nearest(self, points: Array) -> Matches:
        """The cell with the nearest centre."""
        size = np.abs(points).sum(axis=1, keepdims=True)
        scores, cells = self._tree.query(points + _TIE_BREAK * (size + 1e-3))
        found, gaps = self._maps.project(points, cells)
        return Matches(cells, found, np.linalg.norm(gaps, axis=1), scores)

    def _try_neighbours(
        self, points: Array, rows: Positions, which: list[int], matches: Matches, tolerances: Array
    ) -> Positions:
        """Look in the cells with the n-th nearest centres; returns the rows still unmatched."""
        _, cells = self._tree.query(points[rows], k=which, distance_upper_bound=self._reach)
        pairs, ranks = np.nonzero(cells < len(self.centres))
        self._accept_inside(points, rows[pairs], cells[pairs, ranks], matches, tolerances)
        return rows[np.isinf(matches.scores[rows])]

    def _try_boxes(
        self, points: Array, rows: Positions, matches: Matches, tolerances: Array
    ) -> None:
        """Look in every cell that can hold the point, however unequal the cells are."""
        for part in batches(len(rows), 50):
            pairs, boxes = self._boxes.containing(points[rows[part]])
            tried, cells = rows[part][pairs], self._tree.indices[boxes]
            self._accept_inside(points, tried, cells, matches, tolerances)
            outside = np.isinf(matches.scores[tried])
            tried, cells = tried[outside], cells[outside]
            matches.offer(tried, cells, *self._maps.project(points[tried], cells))

    def _accept_inside(
        self, points: Array, rows: Positions, cells: Positions, matches: Matches, tolerances: Array
    ) -> None:
        found, gaps = self._maps.pull_back(points[rows], cells)
        limits = tolerances[rows] + self._cell_tolerances[cells]
        inside = np.einsum("ni,ni->n", gaps, gaps) <= limits**2
        matches.offer(rows[inside], cells[inside], found[inside], gaps[inside])

    @cached_property
    def _boxes(self) -> BoxTree:
        return BoxTree(self.lower[self._tree.indices], self.upper[self._tree.indices])

    @cached_property
    def _diameters(self) -> Array:
        return np.linalg.norm(self.upper - self.lower, axis=1)

    @cached_property
    def _cell_tolerances(self) -> Array:
        return _ROUNDING * self._diameters

    @cached_property
    def _reach(self) -> float:
        return float(self._diameters.max(initial=0.0))


def _by_neighbourhood(points: Array) -> Positions:
    """An order that visits nearby points together; scattered queries are bound by the cache."""
    axes = [x for x in points.T if len(x) and np.ptp(x) > 0]
    bins = 2 ** (16 // max(len(axes), 1)) - 1
    keys = np.zeros(len(points), np.uint16)
    for x in axes:
        keys = keys * bins + ((x - x.min()) / np.ptp(x) * (bins - 1)).astype(np.uint16)
    return np.argsort(keys, kind="stable")


def _cell_boxes(mesh: Mesh) -> tuple[Array, Array, Array]:
    """Each owned cell's centre and box, with room for curved sides and for near misses."""
    nodes = geometry(mesh).dofs[: owned_cells(mesh)]
    centres, lower, upper = np.empty((3, len(nodes), 3))
    for rows in batches(len(nodes), 3 * nodes.shape[1]):
        x = mesh.geometry.x.take(nodes[rows].T, axis=0)
        centres[rows], lower[rows], upper[rows] = x.mean(axis=0), x.min(axis=0), x.max(axis=0)
    widths = upper - lower
    if mesh.topology.dim < mesh.geometry.dim:
        widths[:] = widths.max(axis=1, keepdims=True)
    widths[:, mesh.geometry.dim :] = widths.max(axis=1, keepdims=True)
    # An irrational share keeps the points of regular grids off the sides of the boxes.
    margins = widths * (np.pi / 10 if geometry(mesh).element.degree > 1 else np.pi / 30)
    return centres, lower - margins, upper + margins
