"""The least sign-changing solution, and the lowest few solutions."""

import json

import exact
import numpy as np
import pytest
import ufl
from dolfinx import fem
from exact import HENON, SIGN_CHANGING, SQUARE_MEDIAN_ENERGY, error
from mesh_files import unit_sphere
from pytest import approx

import nmom_fem as nm
from nmom_fem.levels.level import Level
from nmom_fem.runtime.parallel import largest
from nmom_fem.solver.starts.wells import find_cheapest_places
from nmom_fem.studies.states.spikes import split_spikes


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
    ("domain", "known", "count"),
    [("disk", [exact.FOUR_LEAVES, exact.NODAL_CIRCLE], 8), ("square", [exact.BOTH_DIAGONALS], 6)],
)
@pytest.mark.exhaustive
def test_first_few_are_the_first_of_twelve(domain, known, count):
    problem = HENON[domain, 3, 0].problem(16, degree=4)
    twelve, few = ([s.energy for s in nm.states(problem, n, seed=n)] for n in (12, count))
    assert (len(twelve), few) == (12, approx(twelve[:count], rel=1e-4))
    assert all(approx(energy, rel=1e-4) in twelve for energy in known + exact.MANY_SPIKES[domain])


def test_a_split_spike_has_two_summits_and_mirror_images_are_split_once():
    with Level(HENON["square", 3, 0].problem(16, degree=2)) as level:
        x, y, _ = level.assembler.nodes[0].T
        pair = level.assembler.constrained(np.sin(np.pi * x) * np.cos(np.pi * y / 2))
        twins, *dipoles = split_spikes(level, pair)
        summits = find_cheapest_places(level, np.where(abs(twins) > 0.3, -abs(twins), np.inf), 0, 9)
        assert sorted(np.sign(np.round(summit[1], 6)) for summit in summits) == [-1, 0, 1]
        # One side has changed its sign in part.
        assert [largest(level.comm, -pair * each) > 0.3 for each in dipoles] == [True, True]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_states_on_a_sphere(shared_tmp):
    problem = nm.power(unit_sphere(shared_tmp, size=0.2), 3, a=4)
    found = [state.energy for state in nm.states(problem, 5)]
    assert all(approx(energy, rel=1e-3) in found for energy in exact.ON_A_SPHERE)


def check(found, energies, indices):
    for state, energy in zip(found, energies, strict=False):
        assert error(state, energy) < 3 * state.error_estimate + 1e-7 < 1e-4
    own = [s.morse_index if s.radial_morse_index is None else s.radial_morse_index for s in found]
    assert (own, [text for state in found for text in state.warnings]) == (indices, [])


@pytest.mark.lengthy
def test_states_of_a_double_well():
    found = nm.states(nm.general(nm.domains.interval(), "-u^4/4", a=-30), 3)
    check(found, [-295.081014, -141.790464, -20.438686], [0, 1, 2])


@pytest.mark.lengthy
def test_states_with_a_source_begin_with_the_stable_one():
    found = nm.states(nm.general(nm.domains.interval(), "u^4/4 + u"), 3)
    check(found, [-0.34875409, -0.08506964, 4.30535586], [0, 1, 1])


@pytest.mark.lengthy
def test_radial_states_of_the_whole_space():
    found = nm.states(nm.power(nm.domains.space(radial=3), 3, a=1), 3)
    check(found, [18.8972513, 118.980715], [1, 2, 3])


@pytest.mark.slow
def test_dark_solitons_of_a_condensate():
    found = nm.states(nm.gpe(nm.domains.line(), interaction=400), 4)
    check(found[1:], [22.0777023], [1, 2, 3])


@pytest.mark.slow
@pytest.mark.parametrize("interaction", [100, 600])
def test_each_state_of_a_condensate_on_a_line_has_one_more_soliton(interaction):
    found = nm.states(nm.gpe(nm.domains.line(), interaction=interaction), 5)
    assert [state.morse_index for state in found] == [0, 1, 2, 3, 4]


@pytest.mark.slow
def test_solitons_that_a_rough_mesh_holds_do_not_end_the_search():
    found = nm.states(nm.gpe(nm.domains.line(), interaction=2000), 5)
    assert [state.morse_index for state in found] == [0, 1, 2, 3, 4]
    assert [state.energy for state in found[1:3]] == approx([63.120897, 63.837991], rel=3e-6)


@pytest.mark.slow
def test_guesses_on_a_finer_mesh_come_from_the_ground_state_and_not_the_last_found():
    found = nm.states(nm.gpe(nm.domains.line(), interaction=1500), 4)
    assert [state.morse_index for state in found] == [0, 1, 2, 3]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_fronts_in_a_flat_valley_count_once():
    found = nm.states(exact.double_well("interval", 100), 4)
    assert [s.energy for s in found] == approx([9.42809 * n for n in range(4)], rel=1e-3, abs=1e-9)


@pytest.mark.slow
def test_signs_and_swaps_of_components_make_copies():
    space = fem.functionspace(nm.domains.interval(32), ("Lagrange", 4, (2,)))

    def energy(u):
        potential = (u[0] ** 4 + u[1] ** 4 + u[0] ** 2 * u[1] ** 2) / 4
        return ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 - potential

    found = nm.states(nm.Problem(space, energy=energy, dirichlet="all"), 3)
    check(found, [share * HENON["interval", 3, 0].energy for share in (1, 4 / 3, 16)], [1, 2, 3])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_fronts_rest_at_every_summit_and_valley_of_a_rough_field():
    mesh, potential = nm.domains.interval(size=2), "u*(4*sin(5*x + 0.7) + 0.1) - 20*(1 - u^2)^2"
    found = nm.states(nm.general(mesh, potential, dirichlet="left", boundary_value=0.3), 8)
    lower = [2.3258441, 6.1307207, 10.2656296, 10.5168603, 12.4085242]
    check(found, [*lower, 12.6446091, 12.6597647, 12.89585], [0, 0, 0, 0, 0, 1, 0, 1])


@pytest.mark.lengthy
def test_equal_energies_make_no_copies():
    _, one, other = nm.states(nm.power(nm.domains.interval(), 3, a=10, dirichlet="none"), 3)
    assert one.energy == approx(other.energy, rel=1e-6)
    assert sorted(round(abs(state.peak[0])) for state in (one, other)) == [0, 1]
    assert "no copies" in other.warnings[0]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_states_of_a_system_that_is_even_in_one_component():
    """Bloch walls of either hand are copies, and the Ising wall lies between them."""

    def energy(w):
        wells = 4 * (ufl.inner(w, w) - 1) ** 2 + 1.5 * w[1] ** 2 - 0.4 * w[0]
        return (ufl.inner(ufl.grad(w), ufl.grad(w)) / 2 + wells) * ufl.dx

    space = fem.functionspace(nm.domains.interval(128), ("Lagrange", 2, (2,)))
    found = nm.states(nm.Problem(space, energy=energy), 6)
    by_legendre = [-0.80494, 0.79494, 2.73142, 2.77208, 4.08915, 5.48415]
    assert [state.energy for state in found] == approx(by_legendre, abs=1e-5)


@pytest.mark.slow
def test_path_between_minima_leaves_a_fixed_metric_alone():
    """With a > 0 the metric's matrix is the energy's too. The values are by shooting."""
    potential = "69*u^4/4 - 55.2*u^6/6 - (0.95082 + 2.2356*x^2)*u"
    found = nm.states(nm.general(nm.domains.interval(), potential, a=13.8), 3)
    assert [state.morse_index for state in found] == [0, 0, 1]
    assert [state.energy for state in found] == approx(
        [-1.320446787, -0.1244999041, 0.4422386626], rel=1e-6
    )


@pytest.mark.slow
def test_estimate_of_an_energy_that_nearly_cancels():
    """The value is the cross-check's."""
    *_, state = nm.states(nm.general(nm.domains.interval(), "0.0634*u - u^4/4", a=-20.2), 4)
    assert error(state, -9.17649688e-7) < state.error_estimate < 1e-3
