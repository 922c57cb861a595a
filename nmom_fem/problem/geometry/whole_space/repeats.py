"""Whether the coefficients repeat from one place to another, as from well to well of a lattice."""

from typing import TYPE_CHECKING

import numpy as np

from nmom_fem.mesh.change import NotPortableError
from nmom_fem.problem.geometry.whole_space.density import Density
from nmom_fem.runtime.parallel import Array

if TYPE_CHECKING:
    from nmom_fem.problem.problem import Problem

_EXACT = 1e-9  # of a coefficient's range


def repeats(problem: "Problem", start: Array, end: Array, reach: float) -> bool:
    """Correct the shift from `start` to `end` by Gauss and Newton, until nothing changes by it."""
    try:
        density = Density(problem)
    except NotPortableError:
        return False
    if problem.flow or not problem.geometry.coordinates.translations():
        return False
    axes, guess = density.axes, (end - start)[: density.axes]
    random, length = np.random.default_rng(0), np.linalg.norm(guess)
    points = start[:axes] + length * np.geomspace(1e-3, 2, 400)[:, None] * random.normal(
        size=(400, axes)
    )

    def sample(shift: Array) -> Array:
        return np.array([density.evaluate(each, points + shift) for each in density.coefficients])

    still, shift, step = sample(0 * guess), guess, 1e-6 * reach
    if not (still.size and np.isfinite(still).all()):
        return False
    ranges = np.maximum(np.ptp(still, axis=1, keepdims=True), 1e-300)
    for _ in range(8):
        gap = ((sample(shift) - still) / ranges).ravel()
        moved = [((sample(shift + step * unit) - still) / ranges).ravel() for unit in np.eye(axes)]
        if not (np.isfinite(moved).all() and np.linalg.norm(shift - guess) <= reach):
            return False
        if np.abs(gap).max() < _EXACT:
            return True
        shift = shift - np.linalg.lstsq((moved - gap).T / step, gap, rcond=1e-6)[0]
    return False
