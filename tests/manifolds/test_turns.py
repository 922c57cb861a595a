"""The scan of a ray, where a constant makes its energy that of one number."""

import numpy as np
import pytest
from pytest import approx

import nmom_fem as nm
from nmom_fem.levels.level import Level
from nmom_fem.manifolds.turns import Kind, find_turns


def turns(a, height):
    """Of a s²/2 - s⁴/4 + s⁶/6, for u = height × s."""
    potential, named = "h^2*((u/h)^4/4 - (u/h)^6/6)", {"h": height}
    problem = nm.general(nm.domains.interval(6), potential, a, constants=named, dirichlet="none")
    with Level(problem.prepared()) as level:
        return find_turns(level, level.assembler.ones())


@pytest.mark.parametrize("height", [1e-9, 1, 3e7])
@pytest.mark.parametrize("a", [0.01, 0.24])
def test_summit_and_valley_are_found_however_close(a, height):
    found = turns(a, height)
    assert [turn.kind for turn in found] == [Kind.SUMMIT, Kind.VALLEY]
    roots = np.sqrt(0.5 + np.array([-1, 1]) * np.sqrt(0.25 - a))
    assert [turn.height for turn in found] == approx(height * roots, rel=0.03)


@pytest.mark.parametrize(("a", "kinds"), [(0.27, [Kind.SHOULDER]), (0.5, [])])
def test_near_miss_is_a_shoulder_until_the_energy_is_convex(a, kinds):
    assert [turn.kind for turn in turns(a, 1)] == kinds
