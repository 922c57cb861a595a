"""What the box must hold: far wells and sources, lattices and slow tails; and what it refuses."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from exact import FAR_SOURCES, FAR_WELLS, GAP_SOLITON, SLOW_TAILS, WIDE_TRAP, error
from pytest import approx

import nmom_fem as nm
from nmom_fem.domains import line, plane, space

pytestmark = pytest.mark.lengthy


def check(result, energy, within=0):
    assert error(result, energy) - within < 3 * result.error_estimate < 1e-4
    assert not result.warnings


@pytest.mark.parametrize("case", FAR_WELLS, ids=str)
def test_wells_are_found_at_any_place(case):
    check(nm.solve(case.problem()), case.energy, case.within)


@pytest.mark.parametrize("case", FAR_SOURCES, ids=str)
def test_sources_are_found_at_any_place_and_of_either_sign(case):
    check(nm.solve(case.problem(), stable=True), case.energy, case.within)


def test_cloud_fills_both_traps_of_the_plane():
    def energy(trap, mass):
        result = nm.solve(nm.gpe(plane(), trap, interaction=10, mass=mass), accuracy=1e-5)
        return result.energy

    # The barrier is so high that each half of the cloud is alone in its well.
    both = energy("x^2*(x-20)^2/800 + y^2/2", 1)
    assert both == approx(2 * energy("x^2*(x-20)^2/800 + y^2/2 + 9*(1+tanh(x-10))", 0.5), rel=1e-4)


def test_problem_sees_a_far_well():
    V = fem.functionspace(line(), ("Lagrange", 2))
    (x,) = ufl.SpatialCoordinate(V.mesh)

    def energy(u):
        return u.dx(0) ** 2 / 2 + (1 - ufl.cosh(x - 30) ** -2) * u**2 / 2 - u**4 / 4

    result = nm.solve(nm.Problem(V, energy=energy, dirichlet="all"))
    check(result, 1 / 3)
    assert result.peak == approx([30], abs=1e-3)


def test_callable_is_sampled_for_its_wells():
    check(nm.solve(nm.power(line(), 3, a=lambda x: 1 - np.cosh(x[0] - 120) ** -2)), 1 / 3)
    unseen = nm.solve(nm.power(line(), 3, a=lambda x: 1 - np.cosh(x[0] - 1e6) ** -2))
    assert "constant wherever it was sampled" in unseen.warnings[0]


def test_given_box_names_the_well_that_it_leaves_out():
    result = nm.solve(nm.power(line(size=20), 3, a="1-sech(x-120)^2"))
    assert result.problem["box"] == [20]
    assert "at x = 120," in result.warnings[0]


def test_endless_unequal_wells_are_warned_of():
    result = nm.solve(nm.power(line(), 3, a="2+cos(x)+cos(sqrt(2)*x)"))
    assert any("better wells than the box holds" in warning for warning in result.warnings)


def test_lattice_in_two_coefficients_has_no_better_well():
    result = nm.solve(nm.power(line(), 3, a="2+2*cos(2*x+0.7)+cos(x)", g="1+0.5*sin(x)"))
    assert result.converged and result.warnings == []


def test_box_grows_for_the_work_of_a_slow_source():
    source = "(1+x^2)^(-0.5) + 2*(1+x^2)^(-1.5) - 3*x^2*(1+x^2)^(-2.5)"  # of u = 1/√(1 + x²)
    problem = nm.general(line(), f"u*({source}) - u^4/4", a=1)
    check(nm.solve(problem, stable=True, accuracy=1e-6), -15 * math.pi / 16, 1e-6)


def test_well_that_loses_to_a_distant_step_is_no_ground_state():
    result = nm.solve(nm.power(line(), 3, a="1-sech(x)^2", g="6+5*tanh(x-200)"))
    assert error(result, 1 / 3) < 1e-6  # beyond the step it is (4/3) / 11
    (warning,) = result.warnings
    assert "only a local minimum" in warning


@pytest.mark.parametrize("given", ["formula", "callable", "result"])
def test_box_goes_to_the_start(given):
    start = "sech(x-250)" if given != "callable" else lambda x: 1 / np.cosh(x[0] - 250)
    if given == "result":
        start = nm.solve(nm.power(line(), 3, a="1-sech(x-250)^2"))
    result = nm.solve(nm.power(line(), 3, a=1), initial=start)
    check(result, 4 / 3)
    assert result.peak == approx([250], abs=0.5)


def test_cloud_is_positive_in_three_distant_traps():
    trap = "min((x+400)^2, (x-150)^2, (x-1000)^2) / 2"
    result = nm.solve(nm.gpe(line(), trap, interaction=10), accuracy=1e-8)
    third = nm.solve(nm.gpe(line(), interaction=10, mass=1 / 3), accuracy=1e-10)
    check(result, 3 * third.energy, 1e-10)
    assert result.min_value > -1e-6


def test_equal_wells_are_no_escape_to_infinity():
    result = nm.solve(nm.gpe(line(), "x^2/2 - 0.01*x^4 + 1e-5*x^6"))
    assert not any("infinity" in warning for warning in result.warnings)


def test_far_wells_of_nearly_equal_depth():
    check(nm.solve(nm.power(line(), 3, a="1-sech(x+3777.7)^2-0.95*sech(x)^2")), 1 / 3)


@pytest.mark.slow
def test_wide_trap_with_fifty_negative_modes():
    result = nm.solve(nm.power(line(), 3, a="1e-4*x^2 - 1"), starts=2, accuracy=1e-4)
    assert error(result, WIDE_TRAP) < 1e-4
    assert result.morse_index == 51


@pytest.mark.parametrize(
    ("trap", "warning"), [("-7*r^2", "only the walls of the given box"), ("1", "has not decayed")]
)
def test_given_box_may_hold_what_would_not_decay(trap, warning):
    result = nm.solve(nm.gpe(space(radial=3, size=1), trap, interaction=30))
    walled = nm.solve(nm.gpe(nm.domains.ball(radial=3), trap, interaction=30))
    assert result.energy == approx(walled.energy, rel=1e-8)
    assert any(warning in each for each in result.warnings)


@pytest.mark.parametrize("potential", ["{g}*u^6/6", "{g}*u^6/6 + 1e-9*u^8"])
@pytest.mark.parametrize("height", [1e-4, 1e4])
def test_summits_of_g_are_seen_at_any_height(potential, height):
    def solve(height):
        text = potential.format(g="(1 + exp(-x^2)/4 + exp(-(x-9)^2)/2)")
        return nm.solve(nm.general(line(), f"{height}^2*({text.replace('u', f'(u/{height})')})", 1))

    scaled, plain = solve(height), solve(1)
    check(scaled, height**2 * plain.energy, plain.error_estimate)
    assert scaled.peak == approx([9], abs=1e-2) and scaled.nullity == 0


def test_gap_soliton():
    result = nm.solve(nm.power(line(), 3, a="4*cos(2*x)-1"))
    assert error(result, GAP_SOLITON) < 3 * result.error_estimate < 1e-5
    assert result.morse_index == result.negative_modes + 1 > 5
    (warning,) = result.warnings
    assert "count those of this box" in warning


@pytest.mark.parametrize("accuracy", [None, 1e-4, 1e-9])
@pytest.mark.parametrize("case", SLOW_TAILS, ids=str)
@pytest.mark.slow
def test_algebraic_tail(case, accuracy):
    result = nm.solve(case.problem(), accuracy=accuracy)
    check(result, case.energy)
    assert error(result, case.energy) < (accuracy or 1e-5)


@pytest.mark.parametrize("size", [30, 1000])
@pytest.mark.parametrize("case", SLOW_TAILS, ids=str)
def test_estimate_holds_where_the_walls_cut_an_algebraic_tail(case, size):
    result = nm.solve(case.problem(1024, size=size))
    assert 0.8 < result.error_estimate / error(result, case.energy) < 15


def test_estimate_holds_where_the_walls_cut_a_source():
    def solve(**size):
        return nm.solve(nm.general(line(1000, **size), "u/(1+x^2)", a=1), stable=True)

    cut, whole = solve(size=40), solve()
    assert 0.8 < cut.error_estimate / error(cut, whole.energy) < 30


def test_constant_in_the_potential_does_not_measure_the_box():
    check(nm.solve(nm.general(line(), "u^4/4 + 7", a=1)), 4 / 3)


NOT_FOUND = {
    "no bound state was found": lambda: nm.gpe(space(radial=3), "-1.0*(r<1)"),
    "nothing depends on z": lambda: nm.gpe(space(), "(x^2+y^2)/2", interaction=80),
    "nothing depends on z and": lambda: nm.gpe(space(axisymmetric=True), "x^2+y^2", interaction=0),
    "may still exist as a saddle": lambda: nm.power(space(radial=3), 3, mass=10),
    "family that differs by scale": lambda: nm.power(space(radial=3), 5),
    "only special sources": lambda: nm.general(line(), "u*(3*sech(x)^3-2*sech(x))-u^4/4", a=-1),
    "moves outward": lambda: nm.power(line(), 3, a=1, g="1+x^2"),
}


@pytest.mark.parametrize("cause", NOT_FOUND)
def test_refusal_claims_no_more_than_was_shown(cause):
    with pytest.raises(nm.InputError, match=cause) as refusal:
        nm.solve(NOT_FOUND[cause]())
    assert "no solution" not in str(refusal.value) and "no such" not in str(refusal.value)


def test_square_well_binds_once_it_is_deep_enough():
    # k cot k = -κ, with k² = 2 (V + E) and κ² = -2E; this one has k = 3π/4 and κ = k.
    depth = (0.75 * math.pi) ** 2
    result = nm.solve(nm.gpe(space(radial=3), f"-{depth}*(r<1)"), accuracy=1e-5)
    assert error(result, -depth / 2) < 1e-5


@pytest.mark.parametrize("place", [0, 500])
def test_box_goes_to_a_lattices_defect_whatever_its_phase(place):
    a, g = f"1+3*cos(2*(x-{place}+500)+1)", f"1+0.15*exp(-(x-{place})^2/4)"
    result = nm.solve(nm.power(line(), 3, a=a, g=g))
    check(result, 0.00639579312)  # by Fourier collocation
    assert result.peak == approx([place + 0.58], abs=0.01)


@pytest.mark.parametrize(
    ("a", "g", "energy", "within"),
    [
        (-3, "1+12*x^2+3*x^4", -5 * math.pi / 16, 0),  # u = 1/(1 + x²)
        (-1, "exp(x^2)", -0.17415163, 3e-8),  # by Fourier collocation
    ],
)
@pytest.mark.slow
def test_growing_repulsion_holds_a_soliton_where_a_is_negative(a, g, energy, within):
    check(nm.solve(nm.general(line(), f"-({g})*u^4/4", a), stable=True), energy, within)


def test_overflow_in_a_given_box_is_not_taken_for_a_falling_energy():
    with pytest.raises(nm.InputError, match="not finite"):
        nm.solve(nm.general(line(size=40), "-exp(x^2)*u^4/4", -1), stable=True)


@pytest.mark.slow
def test_a_fine_lattice_in_a_trap_gets_the_room_that_the_cloud_needs():
    trap = "r^2/2 + 0.5*sin(6*x)^2"
    result = nm.solve(nm.gpe(nm.domains.plane(), trap))
    across = nm.solve(nm.gpe(nm.domains.line(2000, size=8), trap), accuracy=1e-9).energy
    assert error(result, across + 0.5) <= result.error_estimate < 1e-3
