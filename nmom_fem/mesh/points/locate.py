"""Values of a distributed Lagrange function at arbitrary points."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy
from dolfinx import fem
from dolfinx.mesh import Mesh

from nmom_fem.errors import InputError
from nmom_fem.mesh.cellwise import basis, components
from nmom_fem.mesh.distribution.routing import Route
from nmom_fem.mesh.points.boxtree import Positions
from nmom_fem.mesh.points.cellsearch import CellSearch, Matches
from nmom_fem.mesh.points.nearby import find_nearby_cells
from nmom_fem.mesh.reference import batches
from nmom_fem.runtime.parallel import Array, anywhere

_LANDMARKS_PER_RANK = 32  # cell centres, which bound a far point's distance from the mesh

type Functions = fem.Function | Sequence[fem.Function]  # several give their columns side by side


class Locator:
    """Evaluates functions on one mesh. Building and using it are collective.

    Given `only`, it is quicker to build, and serves only those points, which lie in the mesh.
    """

    def __init__(self, mesh: Mesh, only: Array | None = None) -> None:
        self._comm = mesh.comm
        cells = None if only is None else find_nearby_cells(mesh, only)
        self._search = search = CellSearch(mesh, cells)
        self._rank_boxes = self._comm.allgather(search.box)
        landmarks = search.centres[:: len(search.centres) // _LANDMARKS_PER_RANK + 1]
        self._landmarks = np.concatenate(self._comm.allgather(landmarks))

    def evaluate(self, u: Functions, points: Array) -> tuple[Array, Array]:
        """Evaluate `u` at this rank's points: values (n, components), distances from the mesh (n,).

        A point outside the mesh takes the value at the nearest point of a near cell, and its
        distance is to that cell. The ghost values of `u` must be up to date.
        """
        points = np.asarray(points, dtype=np.float64).reshape(-1, 3)
        if anywhere(self._comm, not np.isfinite(points).all()):
            raise InputError("cannot evaluate a function at a point that is not finite")
        values, distances = self._query(u, points, self._search.holding)
        left = np.flatnonzero(np.isinf(distances))
        if anywhere(self._comm, len(left) > 0):
            values[left], distances[left] = self._query(u, points[left], self._search.beside)
            far = np.flatnonzero(np.isinf(distances))
            # No rank beyond the nearest landmark can own the nearest centre.
            reach = scipy.spatial.cKDTree(self._landmarks).query(points[far])[0][:, None]
            values[far], distances[far] = self._query(u, points[far], self._search.nearest, reach)
        return values, distances

    def evaluate_inside(self, u: Functions, points: Array) -> Array:
        """Evaluate `u`, with NaN outside the mesh; for such points much quicker than `evaluate`."""
        values, distances = self._query(u, points, self._search.holding)
        values[np.isinf(distances)] = np.nan
        return values

    def _query(
        self,
        u: Functions,
        points: Array,
        search: Callable[[Array], Matches],
        reach: Array | float = 0.0,
    ) -> tuple[Array, Array]:
        """Let each rank within reach of a point search for it, and keep the best answer."""
        if self._comm.size == 1:
            matches = search(points)
            return _values(u, matches), matches.distances
        rows, ranks = ranks_within(self._rank_boxes, points, reach)
        route = Route(self._comm, ranks)
        matches = search(route.send(points[rows]))
        answers = route.reply(
            np.column_stack([matches.scores, matches.distances, _values(u, matches)])
        )
        best = np.full((len(points), answers.shape[1]), np.inf)
        np.minimum.at(best[:, 0], rows, answers[:, 0])
        winners = answers[:, 0] == best[rows, 0]
        best[rows[winners]] = answers[winners]
        return best[:, 2:], best[:, 1]


def ranks_within(
    boxes: list[tuple[Array, Array]], points: Array, reach: Array | float
) -> tuple[Positions, Positions]:
    """The pairs (point, rank) for which the rank's box is within `reach` along every axis."""
    low, high = points - reach, points + reach
    lowest, highest = low.min(axis=0, initial=np.inf), high.max(axis=0, initial=-np.inf)
    rows = [
        np.flatnonzero(((low <= upper) & (lower <= high)).all(axis=1))
        if np.all((lowest <= upper) & (lower <= highest))
        else np.empty(0, np.intp)
        for lower, upper in boxes
    ]
    return np.concatenate(rows), np.repeat(np.arange(len(rows)), [len(r) for r in rows])


def _values(u: Functions, matches: Matches) -> Array:
    functions = [u] if isinstance(u, fem.Function) else u
    parts = [(part, f.x.array) for f in functions for part in components(f.function_space)]
    values = np.zeros((len(matches.cells), len(parts)))
    found = np.flatnonzero(np.isfinite(matches.scores))
    for batch in batches(len(found), 4 * parts[0][0].element.dim):
        rows, last = found[batch], None
        for column, (part, array) in enumerate(parts):
            if last is None or not np.may_share_memory(part.dofs, last.dofs):
                last, table = part, basis(part.element, matches.reference_points[rows])
                dofs = part.dofs.take(matches.cells[rows], axis=0).astype(np.intp)
            values[rows, column] = np.einsum("ni,ni->n", array.take(dofs), table)
    return values
