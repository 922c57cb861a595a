"""Whether the mesh resolves a solution's peak."""

import numpy as np

from nmom_fem.discrete.level import Level
from nmom_fem.manifolds.protocol import Point
from nmom_fem.runtime.parallel import total

_FEWEST_NODES_ACROSS = 3


def resolves_peak(level: Level, point: Point) -> bool:
    """False if only a handful of nodes carry the norm, as when a spike is one cell wide."""
    shares = np.abs(point.x * point.image) / point.norm**2
    first, second = total(level.comm, np.array([shares.sum(), shares @ shares]))
    return bool(first**2 / second >= _FEWEST_NODES_ACROSS**level.dimension)
