"""Energies with several wells: their minima, and the summits before them."""

import math

import pytest
from exact import CUBIC_QUINTIC, FLAT_TOPS, double_well, error
from pytest import approx

import nmom_fem as nm
from nmom_fem.domains import interval, line, space

pytestmark = pytest.mark.lengthy


def soliton(dimension, a, length=1, height=1):
    mesh = line() if dimension == 1 else space(radial=dimension)
    potential = "(h/L)^2 * ((u/h)^4/4 - (u/h)^6/6)"
    return nm.general(mesh, potential, a / length**2, constants={"h": height, "L": length})


@pytest.mark.parametrize("sign", [1, -1])
def test_lower_of_two_unequal_minima(sign):
    problem = nm.general(interval(), "-u^4/4 - s*u^3/6", a=-20, constants={"s": sign})
    result = nm.solve(problem, stable=True)
    assert error(result, -136.03572441) < 3 * result.error_estimate < 1e-8
    assert result.local_minima == approx([result.energy, -98.6996], rel=1e-6)
    assert (result.morse_index, result.warnings) == (0, [])
    assert nm.solve(problem, stable=True, starts=1).local_minima[1:] == []


def test_minimum_from_zero_stays_the_answer_and_names_a_lower_one():
    problem = nm.general(interval(), "u^4/4 - u^6/6", a=0.12, dirichlet="none")
    result, s = nm.solve(problem, stable=True), (1 + math.sqrt(1 - 4 * 0.12)) / 2
    lower = 2 * (0.12 * s / 2 - s**2 / 4 + s**3 / 6)
    assert (result.energy, result.local_minima) == (0, approx([lower, 0]))
    assert f"another lies lower, with energy {lower:.8g}" in result.warnings[0]
    assert nm.solve(problem, stable=True, initial=1).energy == approx(lower)


def test_lowest_minimum_may_change_its_sign():
    tilted = nm.general(interval(), "20*u*sin(3*x) - 25*(1 - u^2)^2", dirichlet="none")
    result = nm.solve(tilted, stable=True)
    assert result.energy == approx(nm.solve(tilted, stable=True, initial="x").energy)
    assert result.min_value < -1 and result.local_minima[1] > result.energy + 10


def test_front_that_only_slows_down_is_no_minimum():
    assert nm.solve(double_well("interval", 200), stable=True).local_minima == approx([0], abs=1e-9)


@pytest.mark.slow
def test_minimum_needs_no_count_of_the_negative_modes():
    result = nm.solve(nm.general(interval(2000), "-5e4 * (u^4/4 + 1/4)", a=-5e4), stable=True)
    assert (result.converged, result.negative_modes) == (True, None)
    assert result.energy == approx(2 * math.sqrt(2 * 5e4) / 3, rel=1e-4)  # half a kink at each wall


@pytest.mark.parametrize(("dimension", "a"), CUBIC_QUINTIC)
@pytest.mark.slow
def test_summit_before_a_valley(dimension, a):
    result = nm.solve(soliton(dimension, a), accuracy=1e-6)
    assert error(result, CUBIC_QUINTIC[dimension, a]) < 3 * result.error_estimate + 1e-9 < 2e-6
    assert (result.morse_index, result.nullity, result.warnings) == (1, dimension, [])


@pytest.mark.parametrize(("length", "height"), [(1, 1), (300, 1e-4)])
@pytest.mark.parametrize(
    ("dimension", "a"), [(1, 0.18), (2, 0.16), pytest.param(3, 0.175, marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_flat_top_beyond_the_manifolds_edge(dimension, a, length, height):
    result = nm.solve(soliton(dimension, a, length, height), accuracy=1e-7)
    assert error(result, FLAT_TOPS[dimension, a] * height**2 * length ** (dimension - 2)) < 1e-7
    assert (result.morse_index, result.nullity) == (1, dimension)


@pytest.mark.parametrize("height", [1, 20, 60])
def test_ray_holds_its_first_summit_from_any_height(height):
    problem = nm.general(interval(), "u^4/4 - 0.02*u^6/6 + 1e-5*u^8/8")
    result = nm.solve(problem, initial=f"{height} * (1 - x^2)")
    assert (result.morse_index, result.max_value < 2) == (1, True)


def test_saddle_above_a_tilted_well_is_its_barriers():
    problem = nm.general(interval(), "u - u^4/4", a=-20)
    assert nm.solve(problem).energy == approx(nm.barrier(problem).energy, rel=1e-9)


def test_double_well_is_sent_to_the_commands_that_suit_it():
    with pytest.raises(nm.InputError, match="--stable finds the minimum, `barrier`"):
        nm.solve(double_well("interval", 20))


@pytest.mark.parametrize(
    ("numbers", "lowest"),
    [
        ((60, 45, 13), [-732.13239]),
        pytest.param((60, 45, 12), [-672.7976, -659.328, -658.447], marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_lowest_of_very_many_minima(numbers, lowest):
    """A pendulum's wells make terraces. The values are from a Legendre-Galerkin solver."""
    constants = dict(zip("ABC", numbers, strict=True))
    problem = nm.general(interval(size=2), "-A*cos(u) + B*u*sin(pi*x) + C*u", constants=constants)
    result = nm.solve(problem, stable=True)
    assert result.local_minima[: len(lowest)] == approx(lowest, rel=2e-6)
    assert any("more minima than are listed" in warning for warning in result.warnings)


@pytest.mark.slow
def test_norm_is_the_solutions_own_whichever_was_examined_last():
    problem = double_well("interval", 100, 10, cells=64)
    for state in nm.states(problem, 2):
        alone = nm.solve(problem, stable=True, initial=state)
        assert state.h_norm == approx(alone.h_norm, rel=1e-5)
