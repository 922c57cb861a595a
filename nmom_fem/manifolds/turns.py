"""All the summits and valleys of the energy along a ray, found roughly by a scan."""

import math
from dataclasses import dataclass
from enum import Enum, auto
from itertools import takewhile

import numpy as np

from nmom_fem.levels.level import Level
from nmom_fem.manifolds.protocol import Point
from nmom_fem.runtime.parallel import Array, dot, largest

# At which a ray is looked at: every other octave from 1e-5 to 1e18, and sparsely below.
HEIGHTS = 2.0 ** np.array([*range(-96, -16, 8), *range(-16, 61, 2)])
_SEEN_BESIDE_BASE = 1e-5  # of its height; a smaller offset drowns in the base's own residual
_RESOLUTION = 1.05  # the ratio of the two heights that enclose a turn
_ROUNDING = 1e-9  # of a slope


class Kind(Enum):
    SUMMIT = auto()
    VALLEY = auto()
    SHOULDER = auto()  # where the slope comes near 0, and keeps its sign


@dataclass(frozen=True)
class Turn:
    kind: Kind
    height: float  # max |u - base|
    x: Array


def find_turns(
    level: Level, direction: Array, base: Point | None = None, heights: Array = HEIGHTS
) -> list[Turn]:
    """List the turns along a ray from 0 or from a solution, lowest height first."""
    v = direction / (largest(level.comm, np.abs(direction)) or 1.0)
    origin, rest = (base.x, base.residual) if base else (0.0, 0.0)
    if base is not None:
        heights = heights[heights > _SEEN_BESIDE_BASE * largest(level.comm, np.abs(base.u.x.array))]

    def slope_at(height: float) -> float:
        with np.errstate(all="ignore"):
            return dot(level.comm, level.functional.residual(origin + height * v) - rest, v)

    slopes = np.array([*takewhile(math.isfinite, map(slope_at, heights))])
    scanned = heights[: len(slopes)]
    while len(more := _fill_in(scanned, slopes)):
        order = np.argsort(scanned := np.append(scanned, more))
        scanned, slopes = scanned[order], np.append(slopes, [*map(slope_at, more)])[order]
    middles, is_falling = np.sqrt(scanned[1:] * scanned[:-1]), slopes < 0
    found = [
        (Kind.VALLEY if is_falling[k] else Kind.SUMMIT, middles[k])
        for k in np.flatnonzero(np.diff(is_falling))
    ]
    found += [(Kind.SHOULDER, scanned[k]) for k in _dips(slopes)]
    found.sort(key=lambda turn: turn[1])
    return [Turn(kind, float(height), origin + height * v) for kind, height in found]


def select(turns: list[Turn], *kinds: Kind) -> list[Array]:
    """List the states at the turns of these kinds."""
    return [turn.x for turn in turns if turn.kind in kinds]


def _fill_in(heights: Array, slopes: Array) -> Array:
    """Halve the gaps about each change of sign, and about each dip that may hide two."""
    dips = _dips(slopes / heights)
    gaps = np.unique([*np.flatnonzero(np.diff(slopes < 0)), *dips, *(dips - 1)]).astype(int)
    gaps = gaps[heights[gaps + 1] > _RESOLUTION * heights[gaps]]
    return np.sqrt(heights[gaps] * heights[gaps + 1])


def _dips(values: Array) -> np.ndarray:
    """Find the places where the values are nearer to 0 than both neighbours of their sign."""
    sizes, signs = np.abs(values), np.sign(values)
    is_least = (1 + _ROUNDING) * sizes[1:-1] < np.minimum(sizes[:-2], sizes[2:])
    return 1 + np.flatnonzero(is_least & (signs[:-2] == signs[1:-1]) & (signs[2:] == signs[1:-1]))
