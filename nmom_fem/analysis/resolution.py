"""Whether the mesh resolves a solution."""

import math

import numpy as np

from nmom_fem.manifolds.protocol import ENERGY_NOISE, Manifold, Point
from nmom_fem.runtime.parallel import total

UNRESOLVED = 1e-2  # an estimated error, relative to the energy scale
_FEWEST_NODES_ACROSS = 3


def is_resolved(manifold: Manifold, point: Point, error: float | None = None) -> bool:
    """Judge by the energy's estimated error if there is one, and else by the width of the peak."""
    if error is not None:
        return error <= UNRESOLVED * manifold.energy_scale(point)
    return count_nodes_across(manifold, point) >= _FEWEST_NODES_ACROSS


def hides_a_layer(manifold: Manifold, point: Point, error: float) -> bool:
    """Tell whether an error that is small for the bulk of a solution is large for its slopes."""
    return is_resolved(manifold, point, error) and error > UNRESOLVED * layer_scale(manifold, point)


def layer_scale(manifold: Manifold, point: Point) -> float:
    """Give the energy scale of the part that varies: of a wide droplet, that of its edge."""
    scale = manifold.energy_scale(point)
    if not manifold.level.problem.is_semilinear:
        return scale
    # A constant has no slopes at all, and its error is rounding.
    noise = 100 * ENERGY_NOISE * max(point.norm**2, abs(point.energy))
    slopes = sum(manifold.level.inner_product.slopes(each.x) for each in (point, *manifold.ends))
    return min(scale, 3 * slopes + noise / UNRESOLVED)


def count_nodes_across(manifold: Manifold, point: Point) -> float:
    """Count the nodes that carry the norm, along one axis; few if a spike is one cell wide."""
    if manifold.level.assembler.lift is not None and manifold.base is None:
        return math.inf  # without its boundary values the state has a step at the wall
    shares = np.abs(manifold.offset(point) * point.image) / point.norm**2
    first, second = total(manifold.comm, np.array([shares.sum(), shares @ shares]))
    return float(first**2 / second) ** (1 / manifold.level.dimension) if second else math.inf
