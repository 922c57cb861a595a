"""Starts in the basins next to a minimum, where a part of it has moved on to another well."""

from collections.abc import Iterator

import numpy as np

from nmom_fem.levels.level import Level
from nmom_fem.manifolds.protocol import Point
from nmom_fem.manifolds.turns import Kind, find_turns, select
from nmom_fem.runtime.parallel import Array, largest, smallest
from nmom_fem.solver.starts.fronts import find_plateau

_HEIGHTS = 2 ** np.arange(-6, 1.1, 0.5)  # of a hop, over the minimum's own
_LEVELS, _PLANES = 5, 3  # at which a minimum is parted: by its values, and along each axis
RUGGED = 3  # minima: more than a double well has


def list_hops(level: Level, minimum: Point) -> Iterator[Array]:
    """Raise or lower each part of a minimum as far as the energy's next dip."""
    heights = largest(level.comm, np.abs(minimum.x)) * _HEIGHTS
    parts, plateau = list(_part(level, minimum.x, _LEVELS)), find_plateau(level)
    for axis in level.assembler.nodes[0].T:
        parts += [plateau * side for side in _part(level, axis, _PLANES)]
    for part in map(level.assembler.constrained, parts):
        for sign in (1, -1) if heights.any() and largest(level.comm, part) > 0 else ():
            turns = find_turns(level, sign * part, minimum, heights)
            yield from select(turns, Kind.VALLEY, Kind.SHOULDER)[:1]


def _part(level: Level, values: Array, count: int) -> Iterator[Array]:
    """Yield ramps that are 1 above, or below, each of so many levels of a nodal function."""
    low, high = smallest(level.comm, values), largest(level.comm, values)
    for number in range(count) if high > low else ():
        above = np.clip(count * (values - low) / (high - low) - number, 0, 1)
        yield from (above, 1 - above)
