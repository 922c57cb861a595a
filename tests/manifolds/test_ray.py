"""The search for the peak along a ray, on rises whose root is known."""

import math

import numpy as np
import pytest

from nmom_fem.manifolds.ray import RaySearch


@pytest.mark.parametrize("flatness", [0, 0.5, 3])
def test_the_flat_foot_of_a_degenerate_energy_is_no_peak(flatness):
    """The rise of s^m - s^q also vanishes at 0 if m > 2, as for the p-Laplacian."""
    random = np.random.default_rng(0)
    for _ in range(200):
        search, steepness = RaySearch(), random.uniform(0.2, 5)
        for exponent in random.choice([-1, 1], 5) * 10 ** random.uniform(-15, 1.5, 5):
            peak = math.exp(exponent)

            def rise(scale, peak=peak, steepness=steepness):
                return (scale / peak) ** flatness * (1 - (scale / peak) ** steepness)

            assert search(rise) == pytest.approx(peak, rel=1e-8, abs=0)
