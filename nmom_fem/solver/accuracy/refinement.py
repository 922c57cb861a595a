"""The one loop of refinement, and the finer discretisations that it goes through."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nmom_fem.discrete.spaces import HIGHEST_DEGREE
from nmom_fem.errors import TooLargeError
from nmom_fem.levels.level import Level
from nmom_fem.mesh.change import MeshChange, Remeshing, SameCells
from nmom_fem.mesh.domains.builtin import build, following_wall
from nmom_fem.mesh.domains.grading import GradedAxis
from nmom_fem.mesh.refinement import refinement, refines_locally
from nmom_fem.mesh.tagged import global_cells
from nmom_fem.optimize.loop import Status
from nmom_fem.runtime.memory import require_room
from nmom_fem.runtime.parallel import Array, Indices, largest, total
from nmom_fem.solver.run import Run

# On a spectral mesh: of the error; and in one round, of its size or of its cells across.
_GAIN_A_DEGREE, _MOST_GROWTH = 8.0, 1.5


@dataclass(frozen=True)
class Finer:
    """The next discretisation."""

    change: MeshChange
    degree: int


class RefinementFailed(Exception):
    """Refinement cannot go on; the message says why."""

    def __init__(self, reason: str, status: Status = Status.ACCURACY_NOT_REACHED) -> None:
        super().__init__(reason)
        self.status = status


def refinements[T](
    run: Run, choose: Callable[[], Finer], find_again: Callable[[Finer], T | None], most_rounds: int
) -> Iterator[tuple[T, Finer]]:
    """Yield what is found on each discretisation that is chosen, until the caller has enough.

    Raises RefinementFailed if the memory or the rounds run out first, or if nothing is found.
    """
    for _ in range(most_rounds):
        try:
            with run.phase("refinement"):
                finer = choose()
        except TooLargeError as error:
            raise RefinementFailed(str(error), Status.MEMORY_LIMIT) from error
        if not (found := find_again(finer)):
            raise RefinementFailed("the iteration did not converge on a finer mesh")
        yield found, finer
    raise RefinementFailed("refinement no longer lowers the estimate")


def raise_degree(run: Run, level: Level, degree: int) -> Finer:
    """Keep the cells, and curve the wall to suit the new degree."""
    _require_room(run, level, global_cells(level.problem.mesh), degree)
    return Finer(SameCells(following_wall(level.problem.mesh, degree)), degree)


def enrich_grid(run: Run, level: Level, gain: float) -> Finer:
    """Raise the degree of a spectral mesh, and then add cells, to cut the error by a factor."""
    degree = level.problem.degree
    wanted = degree + max(math.ceil(math.log(gain, _GAIN_A_DEGREE)), 1)
    if wanted <= HIGHEST_DEGREE or (degree < HIGHEST_DEGREE and wanted == HIGHEST_DEGREE + 1):
        return raise_degree(run, level, min(wanted, HIGHEST_DEGREE))
    growth = min(wanted / HIGHEST_DEGREE, _MOST_GROWTH)
    return _regrid(run, level, growth, {})


def widen_grid(run: Run, level: Level) -> Finer:
    """Move the walls of a spectral mesh out, with cells of about the same sizes."""
    box = GradedAxis.all_of(level.problem.mesh.labels.source)
    wider = [replace(axis, size=_MOST_GROWTH * axis.size) for axis in box]
    return _regrid(run, level, wider[0].stretch / box[0].stretch, GradedAxis.describe(wider))


def _regrid(run: Run, level: Level, growth: float, changes: dict[str, Any]) -> Finer:
    mesh = level.problem.mesh
    cells = 2 * math.ceil(mesh.labels.source["cells"] * growth / 2)
    _require_room(run, level, cells**level.dimension, HIGHEST_DEGREE)
    finer = build(level.comm, mesh.labels.source | changes | {"cells": cells})
    return Finer(Remeshing(mesh, finer), HIGHEST_DEGREE)


def split_cells(run: Run, level: Level, marked: Indices | None) -> Finer:
    """Split the marked cells; all of them for None, or if they cannot be split one by one."""
    mesh, cells = level.problem.mesh, global_cells(level.problem.mesh)
    marked = marked if refines_locally(mesh) else None
    # Keeping the mesh conforming splits about as many cells again.
    split = cells if marked is None else min(cells, 2 * level.comm.allreduce(len(marked)))
    _require_room(run, level, cells + (2**level.dimension - 1) * split, level.problem.degree)
    return Finer(refinement(mesh, marked), level.problem.degree)


def mark_largest(level: Level, indicators: Array, spared: float) -> Indices:
    """Mark all cells but those whose small indicators hold at most that share of the sum."""
    bins = 0.999 * largest(level.comm, indicators) * 0.8 ** np.arange(200)[::-1]
    counts = np.bincount(np.searchsorted(bins, indicators), indicators, len(bins) + 1)
    sums = np.cumsum(total(level.comm, counts))
    unmarked = int(np.searchsorted(sums[:-1], spared * sums[-1], side="right"))
    return np.flatnonzero(indicators >= bins[max(0, unmarked - 1)]).astype(np.int32)


def _require_room(run: Run, level: Level, cells: int, degree: int) -> None:
    cell, limit = level.problem.mesh.topology.cell_name(), run.settings.memory_limit
    require_room(
        level.comm,
        cell,
        cells * level.problem.components,
        degree,
        limit,
        verified=True,
        has_matrix=not level.is_matrix_free,
    )
