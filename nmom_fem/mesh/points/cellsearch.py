"""Finding, among the cells that one rank owns, the one that holds a point or lies near it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from dolfinx.mesh import Mesh

from nmom_fem.mesh.cellwise import geometry
from nmom_fem.mesh.points.boxtree import BoxTree, Positions
from nmom_fem.mesh.points.pullback import CellMaps
from nmom_fem.mesh.reference import ROUNDING, batches
from nmom_fem.mesh.tagged import owned_cells
from nmom_fem.runtime.parallel import Array, Indices

type Pairs = tuple[Positions, Positions]  # rows of points, and a cell to try for each

_FEW_CELLS, _FEW_POINTS = 1_000, 20_000  # whose boxes are searched before a k-d tree is imported
# Cells at equal distances are told apart by direction, which no partition changes.
_TIE_BREAK = 1e-9 * np.array([0.8147, 0.4759, 0.2893])


@dataclass(frozen=True)
class Matches:
    """The best cell found for each point. Of several ranks' matches, the lowest score wins."""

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
    """Search structures over the given cells, or all that are owned. Nothing communicates."""

    def __init__(self, mesh: Mesh, cells: Indices | None = None) -> None:
        self._cells = np.arange(owned_cells(mesh)) if cells is None else cells.astype(np.intp)
        self._maps = CellMaps(mesh)
        self._dimension = mesh.topology.dim
        self.centres, lower, upper = _cell_boxes(mesh, self._cells)
        self._lower, self._upper = lower, upper
        self.box = lower.min(axis=0, initial=np.inf), upper.max(axis=0, initial=-np.inf)
        diameters = np.linalg.norm(upper - lower, axis=1)
        self._reach = diameters.max(initial=0.0)
        self._rounding = np.zeros(owned_cells(mesh))  # in coordinates
        self._rounding[self._cells] = ROUNDING * (diameters + np.abs(self.centres) @ np.ones(3))
        # Along a line the mesh's own order is as good as a tree's.
        self._boxes_suffice = len(self._cells) <= _FEW_CELLS or self._dimension == 1

    def holding(self, points: Array) -> Matches:
        """Find a cell that contains each point, where there is one."""
        matches = Matches.empty(len(points), self._dimension)
        is_brief = self._boxes_suffice and len(points) <= _FEW_POINTS
        for rows in batches(len(points), 8):
            left = np.arange(rows.start, rows.stop)
            for neighbours in () if is_brief else ([1], [2, 3], [4, 5, 6]):
                self._accept_inside(points, *self._neighbours(points, left, neighbours), matches)
                left = left[np.isinf(matches.scores[left])]
            # Beside a much smaller cell, the right one's centre can be far down the list.
            for tried, cells in self.find_candidates(points[left]):
                self._accept_inside(points, left[tried], cells, matches)
        return matches

    def beside(self, points: Array) -> Matches:
        """Find the nearest of the cells whose bounding boxes contain each point."""
        matches = Matches.empty(len(points), self._dimension)
        for rows, cells in self.find_candidates(points):
            # Try the likeliest cell first: its distance rules out most of the others.
            clearances = self._maps.clearance(points[rows], cells)
            order = np.lexsort((clearances, rows))
            likeliest = order[np.diff(rows[order], prepend=-1) != 0]
            self._accept_nearest(points, rows[likeliest], cells[likeliest], matches)
            candidates = clearances <= 1.000001 * matches.distances[rows] + self._rounding[cells]
            candidates[likeliest] = False
            self._accept_nearest(points, rows[candidates], cells[candidates], matches)
        return matches

    def nearest(self, points: Array) -> Matches:
        """Find the cell with the nearest centre, and project each point onto it."""
        size = np.abs(points).sum(axis=1, keepdims=True)
        scores, cells = self._tree.query(points + _TIE_BREAK * (size + 1e-3))
        cells = self._cells[cells]
        found, gaps = self._maps.project(points, cells)
        return Matches(cells, found, np.linalg.norm(gaps, axis=1), scores)

    def find_candidates(self, points: Array) -> Iterator[Pairs]:
        """Yield, in batches, every pair of a point and a cell whose bounding box contains it."""
        for part in batches(len(points), 50):
            rows, boxes = self._boxes.containing(points[part])
            yield part.start + rows, self._cells[self._order[boxes]]

    def _neighbours(self, points: Array, rows: Positions, which: list[int]) -> Pairs:
        """Pair each point with the cells of its n-th nearest centres, for each n in `which`."""
        _, cells = self._tree.query(points[rows], k=which, distance_upper_bound=self._reach)
        pairs, places = np.nonzero(cells < len(self.centres))
        return rows[pairs], self._cells[cells[pairs, places]]

    def _accept_inside(
        self, points: Array, rows: Positions, cells: Positions, matches: Matches
    ) -> None:
        if not self._maps.affine:
            possible = self._maps.clearance(points[rows], cells) <= self._rounding[cells]
            rows, cells = rows[possible], cells[possible]
        found, gaps = self._maps.pull_back(points[rows], cells)
        inside = np.einsum("ni,ni->n", gaps, gaps) <= self._rounding[cells] ** 2
        matches.offer(rows[inside], cells[inside], found[inside], gaps[inside])

    def _accept_nearest(
        self, points: Array, rows: Positions, cells: Positions, matches: Matches
    ) -> None:
        matches.offer(rows, cells, *self._maps.project(points[rows], cells))

    @cached_property
    def _boxes(self) -> BoxTree:
        return BoxTree(self._lower[self._order], self._upper[self._order])

    @cached_property
    def _order(self) -> Positions:
        """One that keeps neighbours together; a mesh's own does that roughly."""
        return np.arange(len(self._cells)) if self._boxes_suffice else self._tree.indices

    @cached_property
    def _tree(self) -> "scipy.spatial.cKDTree":
        return scipy.spatial.cKDTree(self.centres, balanced_tree=False, compact_nodes=False)


def _cell_boxes(mesh: Mesh, cells: Positions) -> tuple[Array, Array, Array]:
    """Each cell's centre and box, with room for curved sides and for near misses."""
    nodes = geometry(mesh).dofs.take(cells, axis=0)
    centres, lower, upper = np.empty((3, len(nodes), 3))
    for rows in batches(len(nodes), 3 * nodes.shape[1]):
        x = mesh.geometry.x.take(nodes[rows].T, axis=0)
        centres[rows], lower[rows], upper[rows] = x.mean(axis=0), x.min(axis=0), x.max(axis=0)
    widths = upper - lower
    if mesh.topology.dim < mesh.geometry.dim:
        widths[:] = widths.max(axis=1, keepdims=True)
    widths[:, mesh.geometry.dim :] = widths.max(axis=1, keepdims=True)
    # An irrational share keeps the points of regular grids off the sides of the boxes.
    margins = widths * (np.pi / 12 if geometry(mesh).element.degree > 1 else np.pi / 30)
    return centres, lower - margins, upper + margins
