"""Several components, each with a mass of its own."""

import json

import numpy as np
import pytest
import ufl
from dolfinx import fem
from pytest import approx

import nmom_fem as nm
from nmom_fem.cli.main import main

slow = pytest.mark.slow


def test_free_components_are_gaussians_in_their_own_traps():
    traps = ["x^2/2", "2*(x - 3)^2", "8*(x + 1)^2 + 5"]
    result = nm.solve(nm.mixture(nm.domains.line(), [1, 2, 0.01], np.zeros((3, 3)), traps))
    assert result.chemical_potentials == approx([0.5, 1, 7], rel=1e-5)
    assert result.energy == approx(2.57, rel=result.error_estimate)
    assert (result.masses, result.mass) == ([1, 2, 0.01], approx(3.01))
    assert (result.morse_index, result.nullity, result.chemical_potential) == (0, 3, None)


def test_components_that_cannot_be_told_apart_are_one_condensate():
    line = nm.domains.line(64)
    one = nm.solve(nm.gpe(line, interaction=50), dynamics="schrodinger", modes=2)
    two = nm.solve(nm.mixture(line, "0.3,0.7", "50,50;50,50"), dynamics="schrodinger")
    assert two.energy == approx(one.energy, rel=1e-5)
    assert two.chemical_potentials == approx([one.chemical_potential] * 2, rel=1e-5)
    frequencies = [mode["frequency"] for mode in two.dynamics["modes"]]
    assert two.dynamics["stable"] and min(frequencies) > 0.1
    for mode in one.dynamics["modes"]:
        assert approx(mode["frequency"], rel=1e-4) in frequencies


def test_a_mixture_that_parts_breaks_the_symmetry():
    result = nm.solve(nm.mixture(nm.domains.line(), [0.5, 0.5], [[100, 130], [130, 97]]))
    assert result.energy == approx(8.616101966, rel=result.error_estimate)
    left, right = result([-3.0, 3.0])
    assert left.argmax() != right.argmax() and result.asymmetry > 0.9


def test_any_functional_takes_a_mass_for_each_component():
    def energy(u):
        return ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 + 3 * u[1] ** 2 / 2

    V = fem.functionspace(nm.domains.interval(16), ("Lagrange", 3, (2,)))
    result = nm.solve(nm.Problem(V, energy=energy, dirichlet="all", mass=[2, 5]))
    assert result.chemical_potentials == approx(np.pi**2 / 4 + np.array([0, 3]), rel=1e-7)
    with pytest.raises(nm.InputError, match="3 masses, but u has 2"):
        nm.Problem(V, energy=energy, mass=[1, 2, 3])


@slow
def test_shells_in_a_round_trap_have_a_higher_full_index():
    problem = nm.mixture(nm.domains.space(radial=2), [0.5, 0.5], "200,300;300,190")
    result = nm.solve(problem)
    assert result.local_minima == approx([5.7715, 5.8129], abs=1e-4)
    assert (result.radial_morse_index, result.morse_index) == (0, 2)


@slow
def test_rotating_components_have_a_phase_each(shared_tmp):
    problem = nm.mixture(nm.domains.plane(16), [0.4, 0.6], "20,8;8,15", rotation=0.2, degree=3)
    result = nm.solve(problem, out=shared_tmp)
    still = nm.solve(nm.mixture(nm.domains.space(radial=2), [0.4, 0.6], "20,8;8,15"))
    assert result.energy == approx(still.energy, rel=result.error_estimate)
    assert (result.morse_index, result.nullity, result.vortices) == (0, 2, [])
    values = nm.load(shared_tmp)([[0.3, 0.4]])
    assert np.iscomplexobj(values) and abs(values) == approx(still([0.5]), rel=1e-2)


@slow
def test_the_mixed_state_bifurcates_where_its_softest_mode_vanishes():
    """In a box with free walls that is at (b - B) M / L = k² / 4, with k = π / L."""
    box = nm.domains.interval(32)

    def problem_at(b):
        return nm.mixture(box, [1, 1], "5,b;b,5", 0, dirichlet="none", constants={"b": b})

    (event,) = nm.branch(problem_at, (4, 8), depth=0).branches[0].events
    assert event.value == approx(5 + np.pi**2 / 8, rel=1e-5)


@pytest.mark.serial
def test_a_named_entry_is_swept(capfd):
    words = "sweep mixture --masses 1,max(m,2) --interactions 4,b;b,2*2 --set b=-1,1 --set m=3"
    walls = "--trap 0 --trap 1 --domain interval --dirichlet none --cells 8 --json --quiet"
    assert main([*words.split(), *walls.split()]) == 0
    energies = [each["energy"] for each in json.loads(capfd.readouterr().out)["results"]]
    assert energies == approx([3 + (40 + 6 * b) / 4 for b in (-1, 1)])


@pytest.mark.parametrize(
    ("masses", "interactions", "trap", "cause"),
    [
        ([1, 0], "1,0;0,1", 0, "each mass must be positive"),
        ([1, 1], "1,2;3,1", 0, "B12 is 2 and B21 is 3"),
        ([1, 1], "1,2,2,1", 0, "2 rows of 2 entries"),
        ([1, 1], "1,x;x,1", 0, "no coordinate"),
        ([1, 1], "1,k;k,1", 0, "unknown name 'k'"),
        ([1, 1], "1,0;0,1", [0, 1, 2], "one for each of the 2"),
        ([1, 1], "-6,0;0,1", 0, "collapses"),
        (1, "1", 0, "masses must list numbers"),
    ],
)
def test_bad_input_is_named(masses, interactions, trap, cause):
    with pytest.raises(nm.InputError, match=cause):
        nm.mixture(nm.domains.square(2), masses, interactions, trap)


def test_a_potential_of_gpe_is_taken_off_the_energy():
    line = nm.domains.line(64)
    plain = nm.solve(nm.gpe(line, interaction=30))
    split = nm.solve(nm.gpe(line, interaction=10, potential="-10*u^4"))
    assert split.energy == approx(plain.energy, rel=plain.error_estimate + split.error_estimate)


def test_lee_huang_yang_term_holds_a_droplet():
    """On the line, with the closed form of Petrov and Astrakharchik: u = 3|μ| / (1 + s cosh κx)."""
    mu = -0.2
    kappa, s = np.sqrt(-2 * mu), np.sqrt(1 + 4.5 * mu)
    x = np.linspace(-80, 80, 20001)
    u = -3 * mu / (1 + s * np.cosh(kappa * x))
    problem = nm.gpe(nm.domains.line(), 0, 1, mass=np.trapezoid(u**2, x), potential="2*u^3/3")
    result = nm.solve(problem)
    assert (result.chemical_potential, result.max_value) == approx((mu, u.max()), rel=1e-5)
