"""States in which a front parts two others, and where the second would take over first."""

import numpy as np

from nmom_fem.analysis.assumptions import find_landscape, normalise_height
from nmom_fem.levels.level import Level
from nmom_fem.runtime.parallel import Array

_FLATNESS = 4  # of a plateau: the factor on the landscape that is cut off


def find_plateau(level: Level) -> Array:
    """Make a state that is about 1, but for fronts at the Dirichlet boundary."""
    return np.tanh(_FLATNESS * normalise_height(level, find_landscape(level)))


def blend(first: Array, second: Array, depths: Array) -> Array:
    """Take `first` where the depth is below 0, `second` where it is above 1, and pass smoothly."""
    share = np.clip(depths, 0, 1)
    return first + share**2 * (3 - 2 * share) * (second - first)


def measure_cost(level: Level, first: Array, second: Array) -> Array:
    """Find about each node the energy for each volume of going from one state to the other."""
    nodes, weights = np.polynomial.legendre.leggauss(4)
    states = [first + (1 + node) / 2 * (second - first) for node in nodes]
    work = weights / 2 @ np.array([*map(level.functional.residual, states)]) * (second - first)
    # A node of a higher degree may have no volume of its own, so both are smoothed.
    smooth, volumes = (level.riesz.solve(b, 1e-6) for b in (work, level.functional.l2.volumes))
    return np.divide(smooth, volumes, out=0 * smooth, where=volumes > 0)
