"""Whether the mesh resolves a solution's peak."""

import math

import numpy as np

from nmom_fem.manifolds.protocol import Manifold, Point
from nmom_fem.runtime.parallel import total

_FEWEST_NODES_ACROSS = 3


def resolves_peak(manifold: Manifold, point: Point) -> bool:
    """False if only a handful of nodes carry the norm, as when a spike is one cell wide."""
    return count_nodes_across(manifold, point) >= _FEWEST_NODES_ACROSS


def count_nodes_across(manifold: Manifold, point: Point) -> float:
    shares = np.abs(manifold.offset(point) * point.image) / point.norm**2
    first, second = total(manifold.comm, np.array([shares.sum(), shares @ shares]))
    return float(first**2 / second) ** (1 / manifold.level.dimension) if second else math.inf
