"""Rough solutions of rising Morse index, by local minimax over growing supports."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.linalg import null_space

from nmom_fem.analysis.morse import eigenpairs, spectrum
from nmom_fem.discrete.level import Level
from nmom_fem.manifolds.nodal import NodalNehari
from nmom_fem.manifolds.protocol import Manifold
from nmom_fem.manifolds.supported import SupportedNehari
from nmom_fem.runtime.parallel import Array, total
from nmom_fem.solver.descent import ROUGH, Descent, descend
from nmom_fem.solver.run import Run
from nmom_fem.solver.starts.proposed import Starts

_NODAL_STARTS = 6
_COPY = 5e-3  # relative gap within which rough energies may be copies of one solution
_MOST_RANKS = 60
_MOST_STEPS, _SUPPORTS_AN_ATTEMPT = 25, 3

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
    found = filter(None, (_pursued(run, manifold, guess) for manifold, guess in attempts))
    return sorted(found, key=lambda descent: descent.energy)


def _pursued(run: Run, manifold: Manifold, guess: Array) -> Descent | None:
    """A support that leads nowhere is replaced by the unstable directions where it stopped."""
    level, rank = manifold.level, manifold.morse_index
    for _ in range(_SUPPORTS_AN_ATTEMPT):
        if (start := manifold.point(guess)) is None:
            return None
        descent = descend(run, manifold, start, rough=ROUGH, most_steps=_MOST_STEPS)
        if descent.outcome.converged:
            return descent
        guess = descent.point.x
        if rank > 1:
            with level.functional.curvature(guess) as curvature:
                unstable = eigenpairs(level, guess, rank, curvature).vectors
            if len(unstable) < rank:
                return None
            manifold = _supported_by(descent, unstable)
    return None


def stabilised(descent: Descent) -> Descent:
    """On a manifold where it is a true minimum, and not one that only symmetry holds in place."""
    rank, norm = descent.manifold.morse_index, descent.outcome.gradient_norm
    found = spectrum(descent.level, descent.point, norm, rank)
    if found is None or found.index < 2:
        return descent
    return replace(descent, manifold=_supported_by(descent, [w for _, w in found.unstable]))


def _supported_by(descent: Descent, unstable: list[Array]) -> Manifold:
    """The support is what the unstable directions span beside the point itself."""
    rows = np.array(unstable)
    along = total(descent.level.comm, rows @ descent.point.image)
    return SupportedNehari(descent.level, list(null_space(along[None]).T @ rows))


def _distinct(pool: list[Descent]) -> list[Descent]:
    kept: list[Descent] = []
    for descent in pool:
        if not kept or descent.energy > (1 + _COPY) * kept[-1].energy:
            kept.append(descent)
    return kept


def _low_attempts(starts: Starts, minima: list[Array]) -> Iterator[Attempt]:
    """The minima, the symmetric positive solutions, two peaks, and one nodal line."""
    for x in [*minima, starts.landscape, *starts.symmetric()]:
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
    # Symmetry may make the mode itself stationary in the span without being its peak.
    near = modes[max(0, rank - 3) : rank + 1]
    mixed = own + sum(starts.random.uniform(-0.4, 0.4) * mode for mode in near)
    yield SupportedNehari(level, lower), own
    yield SupportedNehari(level, lower), mixed
    if len(solutions) >= rank - 1:
        yield SupportedNehari(level, [found.point.x for found in solutions[: rank - 1]]), mixed


def _modes(starts: Starts, count: int) -> list[Array]:
    """Eigenfunctions of the linearisation about a broad bump, in a basis that ranks agree on."""
    level, x = starts.level, starts.landscape
    x = peak.x if (peak := starts.rays.point(x)) else x
    with level.functional.curvature(x) as curvature:
        pairs = eigenpairs(level, x, count, curvature)
    return starts.aligned(np.array(pairs.values), pairs.vectors)
