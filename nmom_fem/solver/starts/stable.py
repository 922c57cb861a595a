"""The stable solution u₀: the minimum that is reached by going down from 0."""

from collections.abc import Iterator

import numpy as np

from nmom_fem.analysis.assumptions import find_way_down, normalise_height
from nmom_fem.analysis.definiteness import pencil_at_zero
from nmom_fem.errors import InputError
from nmom_fem.levels.eigen import lowest_eigenpairs
from nmom_fem.levels.level import Level
from nmom_fem.manifolds.protocol import Point
from nmom_fem.manifolds.sphere import feasible_set
from nmom_fem.manifolds.turns import Kind, find_turns, select
from nmom_fem.optimize.composition import compose
from nmom_fem.optimize.loop import minimise
from nmom_fem.optimize.method_choice import Method
from nmom_fem.optimize.objective import Objective
from nmom_fem.optimize.stopping import Stopping
from nmom_fem.runtime.parallel import Array, dot
from nmom_fem.solver.starts.proposed import Starts

# Newton's steps approach u₀ from below, where a line search would leap over a low barrier.
_METHOD, _STOPPING = Method("newton"), Stopping(tol=1e-10, max_iterations=100)
NO_MINIMUM = (
    "no stable solution was found: going down from u = 0, the energy falls without bound. "
    "The source, the boundary value or the factor of the nonlinearity may be past the "
    "fold, or the linear part not positive; `branch` finds where the fold is"
)


class StableStart(Starts):
    """Yields the stable solution, and nothing else."""

    @staticmethod
    def exploring_level(level: Level) -> Level:
        return level

    def __iter__(self) -> Iterator[Array]:
        yield find_stable(self.level).x


def find_stable(level: Level, guess: Array | None = None) -> Point:
    """Go down from a guess, or else from 0. Raises InputError if there is no minimum."""
    free = Objective(feasible_set(level))

    def review(point: Point, steps: int, is_done: bool) -> Point | None:
        if start and (zero := free.manifold.vanished(point, start.norm)):
            return zero
        is_stale = not is_done and free.preconditioner.refresh(point, steps)
        return free.remeasured(point) if is_stale else None

    with np.errstate(all="ignore"):
        start = free.manifold.point(_first_guess(level) if guess is None else guess)
        outcome = start and minimise(free, start, compose(_METHOD, free), _STOPPING, None, review)
    if not (outcome and outcome.is_usable):
        raise InputError(NO_MINIMUM)
    return outcome.point


def _first_guess(level: Level) -> Array:
    zero = np.zeros(level.assembler.size)
    if (direction := find_way_down(level)) is None:
        with pencil_at_zero(level) as pencil:
            lowest = lowest_eigenpairs(pencil, 1, lambda _: 1e-4)
        if not lowest.values or lowest.values[0] >= 0:
            return zero
        sign = np.sign(dot(level.comm, lowest.vectors[0], level.functional.l2.volumes)) or 1
        direction = normalise_height(level, sign * lowest.vectors[0])
    dips = select(find_turns(level, direction), Kind.VALLEY, Kind.SHOULDER)
    return 0.8 * dips[0] if dips else direction  # short of it, and so of the summit behind it
