"""The least sign-changing solution, and the lowest few solutions."""

import json

import exact
import pytest
from exact import HENON, SIGN_CHANGING, SQUARE_MEDIAN_ENERGY, error
from mesh_files import unit_sphere
from pytest import approx

import nmom_fem as nm


@pytest.mark.parametrize("domain", SIGN_CHANGING)
@pytest.mark.lengthy
def test_least_sign_changing_solution(domain):
    result = nm.solve(HENON[domain, 3, 0].problem(20, degree=4), sign_changing=True)
    assert error(result, SIGN_CHANGING[domain]) < 1e-5
    assert (result.morse_index, result.nullity) == (2, 1 if domain == "disk" else 0)
    assert result.min_value == approx(-result.max_value, rel=1e-3)


def test_nodal_line_leaves_the_median():
    problem = HENON["square", 3, 0].problem(20, degree=4)
    result = nm.solve(problem, sign_changing=True, initial="x * (1 - x^2) * (1 - y^2)")
    assert error(result, SIGN_CHANGING["square"]) < 1e-5


@pytest.mark.lengthy
def test_states_of_the_interval(shared_tmp):
    case = HENON["interval", 3, 0]
    found = nm.states(case.problem(64, degree=4), 5, out=shared_tmp)
    assert [state.energy for state in found] == approx(
        [k**4 * case.energy for k in range(1, 6)], 1e-7
    )
    assert [state.morse_index for state in found] == [1, 2, 3, 4, 5]
    assert len(json.loads((shared_tmp / "states.json").read_text())["results"]) == 5
    assert (shared_tmp / "states.png").exists() and (shared_tmp / "state-5/solution.xdmf").exists()


@pytest.mark.lengthy
def test_copies_under_the_squares_symmetry_count_once():
    found = nm.states(HENON["square", 3, 0].problem(20, degree=4), 3)
    known = [HENON["square", 3, 0].energy, SIGN_CHANGING["square"], SQUARE_MEDIAN_ENERGY]
    assert [state.energy for state in found] == approx(known, rel=1e-5)
    assert [state.morse_index for state in found] == [1, 2, 3]


@pytest.mark.serial
def test_shortfall_is_said():
    with pytest.warns(nm.NotConvergedWarning, match="found only 1 of the 3"):
        (only,) = nm.states(nm.henon(nm.domains.interval(2), 3, degree=1), 3)
    assert only.converged


@pytest.mark.lengthy
def test_central_spike_between_two_mirror_images_is_found():
    mesh = nm.domains.interval(64)
    _, second = nm.states(nm.power(mesh, 3, a=10, degree=4, dirichlet="none"), 2)
    # It is two halves, each the ground state of (0, 1), or of (-1, 1) with a quarter of a.
    half = nm.solve(nm.power(mesh, 3, a=2.5, degree=4, dirichlet="none"))
    assert (second.energy, second.morse_index) == (approx(2 * 8 * half.energy, rel=1e-8), 2)


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    ("domain", "known"),
    [("disk", [exact.FOUR_LEAVES, exact.NODAL_CIRCLE]), ("square", [exact.BOTH_DIAGONALS])],
)
def test_first_twelve_are_the_same_for_any_seed(domain, known):
    problem = HENON[domain, 3, 0].problem(16, degree=4)
    first, second = ([each.energy for each in nm.states(problem, 12, seed=s)] for s in (0, 1))
    assert (len(first), first) == (12, approx(second, rel=1e-4))
    assert all(approx(energy, rel=1e-4) in first for energy in known)


@pytest.mark.slow
def test_states_on_a_sphere(shared_tmp):
    problem = nm.power(unit_sphere(shared_tmp, size=0.2), 3, a=4)
    found = [state.energy for state in nm.states(problem, 5)]
    assert all(approx(energy, rel=1e-3) in found for energy in exact.ON_A_SPHERE)
