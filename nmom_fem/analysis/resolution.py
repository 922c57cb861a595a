"""Whether the mesh resolves a solution."""

import math

import numpy as np

from nmom_fem.manifolds.protocol import ENERGY_NOISE, Manifold, Point
from nmom_fem.runtime.parallel import total

UNRESOLVED = 1e-2  # an estimated error, relative to the energy scale
_ROUGH_LAYER = 3e-2  # likewise, relative to ∫|∇u|²
_FEWEST_NODES_ACROSS = 3


def is_resolved(manifold: Manifold, point: Point, error: float | None = None) -> bool:
    """Judge by the energy's estimated error if there is one, and else by the width of the peak."""
    if error is not None:
        return error <= UNRESOLVED * manifold.energy_scale(point)
    return count_nodes_across(manifold, point) >= _FEWEST_NODES_ACROSS


def hides_a_layer(manifold: Manifold, point: Point, error: float) -> bool:
    """Tell whether an error that is small for the bulk of a solution is large for its slopes."""
    if not (manifold.level.problem.is_semilinear and is_resolved(manifold, point, error)):
        return False
    is_seen = error > 100 * ENERGY_NOISE * max(
        point.norm**2, abs(point.energy)
    )  # a constant has no slopes at all
    return is_seen and error > _ROUGH_LAYER * manifold.level.inner_product.slopes(point.x)


def count_nodes_across(manifold: Manifold, point: Point) -> float:
    """Count the nodes that carry the norm, along one axis; few if a spike is one cell wide."""
    if manifold.level.assembler.lift is not None and manifold.base is None:
        return math.inf  # without its boundary values the state has a step at the wall
    shares = np.abs(manifold.offset(point) * point.image) / point.norm**2
    first, second = total(manifold.comm, np.array([shares.sum(), shares @ shares]))
    return float(first**2 / second) ** (1 / manifold.level.dimension) if second else math.inf
