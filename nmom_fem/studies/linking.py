"""Rough solutions of rising Morse index, by local minimax over growing supports."""

from collections.abc import Iterator
from contextlib import closing
from itertools import combinations

import numpy as np

from nmom_fem.analysis.morse import eigenpairs
from nmom_fem.linalg.level import Level
from nmom_fem.optimize.manifold import Manifold
from nmom_fem.optimize.peaks import NodalNehari, SupportedNehari
from nmom_fem.parallel import Array
from nmom_fem.studies.descent import Descent, descend
from nmom_fem.studies.run import Run
from nmom_fem.studies.starts import Starts

_NODAL_STARTS = 6
_COPY = 5e-3  # relative gap within which rough energies may be copies of one solution
_MOST_RANKS = 60

type Attempt = tuple[Manifold, Array]


def candidates(run: Run, level: Level, minima: list[Array], count: int) -> list[Descent]:
    """In ascending energy. Supports grow until they yield nothing among the lowest `count`."""
    starts = Starts(level, run.settings.seed)
    pool = _reached(run, _low_attempts(starts, minima))
    modes: list[Array] = []
    fruitless = 0
    for rank in range(2, min(4 * count + 4, _MOST_RANKS, level.free_dofs) + 1):
        if len(modes) < min(rank + 2, level.free_dofs):
            modes = _modes(starts, min(2 * rank + 4, level.free_dofs))
        if len(modes) < rank:
            break
        new = _reached(run, _linking_attempts(starts, modes, rank, _distinct(pool)))
        pool = sorted(pool + new, key=lambda descent: descent.energy)
        lowest = _distinct(pool)[:count]
        is_useful = any(descent.energy < (1 - _COPY) * lowest[-1].energy for descent in new)
        fruitless = 0 if len(lowest) < count or is_useful else fruitless + 1
        if fruitless == 2:
            break
    return pool


def _reached(run: Run, attempts: Iterator[Attempt]) -> list[Descent]:
    found = []
    for manifold, guess in attempts:
        if (start := manifold.point(guess)) is not None:
            found.append(descend(run, manifold, start, rough=True))
    converged = [descent for descent in found if descent.outcome.converged]
    return sorted(converged, key=lambda descent: descent.energy)


def _distinct(pool: list[Descent]) -> list[Descent]:
    kept: list[Descent] = []
    for descent in pool:
        if not kept or descent.energy > (1 + _COPY) * kept[-1].energy:
            kept.append(descent)
    return kept


def _low_attempts(starts: Starts, minima: list[Array]) -> Iterator[Attempt]:
    """The minima, the most symmetric positive solution, two peaks, and one nodal line."""
    for x in [*minima, starts.landscape]:
        yield starts.rays, x
    for first, second in combinations(minima, 2):
        yield SupportedNehari(starts.level, [first]), first + second
    if starts.fields == 1:
        for guess in starts.sign_changing(_NODAL_STARTS):
            yield NodalNehari(starts.level), guess


def _linking_attempts(
    starts: Starts, modes: list[Array], rank: int, solutions: list[Descent]
) -> Iterator[Attempt]:
    """Supports of rank - 1 modes, which see each multiplicity, and of as many solutions."""
    level, lower, own = starts.level, modes[: rank - 1], modes[rank - 1]
    mixed = own + sum(starts.random.uniform(0.2, 0.8) * mode for mode in modes[rank : rank + 2])
    yield SupportedNehari(level, lower), own
    yield SupportedNehari(level, lower), mixed
    if len(solutions) >= rank - 1:
        yield SupportedNehari(level, [found.point.x for found in solutions[: rank - 1]]), mixed


def _modes(starts: Starts, count: int) -> list[Array]:
    """Eigenfunctions of the linearisation about a broad bump, in a basis that ranks agree on."""
    level, x = starts.level, starts.landscape
    x = peak.x if (peak := starts.rays.point(x)) else x
    with closing(level.functional.curvature(x)) as curvature:
        pairs = eigenpairs(level, x, count, curvature)
    return starts.aligned(np.array(pairs.values), pairs.vectors)
