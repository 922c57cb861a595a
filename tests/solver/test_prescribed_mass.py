"""With a mass: droplets, lowered traps, constants, graphs, several pieces and systems."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from exact import ROTATING_RING, WITH_A_MASS, error
from mesh_files import meshio_file
from pytest import approx

import nmom_fem as nm

pytestmark = pytest.mark.lengthy
DROPLET = WITH_A_MASS[0]


@pytest.mark.parametrize("case", WITH_A_MASS, ids=str)
def test_least_energy(case):
    result = nm.solve(case.problem())
    assert error(result, case.energy) - case.within < 3 * result.error_estimate < 1e-5
    assert (result.morse_index, result.negative_modes, result.warnings) == (0, 0, [])


def test_droplet_lies_below_the_gas_in_a_ball():
    result = nm.solve(nm.general(nm.domains.ball(radial=3, size=30), **DROPLET.parameters))
    assert error(result, DROPLET.energy) < 3 * result.error_estimate < 1e-5
    assert result.local_minima[1] == approx(0.11176, abs=1e-5)


@pytest.mark.parametrize("mass", [20, 22.4])
@pytest.mark.slow
def test_small_droplet_is_only_a_local_minimum(mass):
    mesh = nm.domains.space(radial=3)
    result = nm.solve(nm.general(mesh, **DROPLET.parameters | {"mass": mass}))
    assert result.energy > 0 > result.chemical_potential
    assert "only a local minimum" in result.warnings[0]


@pytest.mark.parametrize("accuracy", [None, 1e-3, 1e-6])
def test_edge_of_a_wide_droplet_is_resolved_or_warned_of(accuracy):
    problem = nm.general(nm.domains.line(), "u^4/4-u^6/6", mass=2000)
    result = nm.solve(problem, accuracy=accuracy)
    true_error = error(result, 9 / (32 * math.sqrt(3)) - 3 * 2000 / 32)  # its top is flat
    assert true_error < (accuracy or 1e-2)
    assert true_error < 3 * result.error_estimate or "thin layer" in result.warnings[0]
    assert not any("local minimum" in warning for warning in result.warnings)


def graph(folder, points, lines):
    return nm.read_mesh(meshio_file(folder / "graph.vtu", points, [("line", lines)]))


def test_rotating_ring_of_lines(shared_tmp):
    angles = 2 * math.pi * np.arange(400) / 400
    points = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    mesh = graph(shared_tmp, points, [[k, (k + 1) % 400] for k in range(400)])
    result = nm.solve(nm.gpe(mesh, 0, interaction=10, rotation=0.7, dirichlet="none"))
    assert error(result, 10 / (4 * math.pi) - 0.2) < 1e-4  # of a true circle
    assert result.angular_momentum == approx(1, rel=1e-3)


def test_mass_is_shared_among_pieces(shared_tmp):
    points = [[x, 0, 0] for x in (*np.linspace(0, 1, 21), *np.linspace(2, 4, 41))]
    mesh = graph(shared_tmp, points, [[k, k + 1] for k in range(61) if k != 20])
    result = nm.solve(nm.gpe(mesh, 0, interaction=10, dirichlet="none"))
    assert error(result, 5 / 3) < 1e-10 and not result.warnings


def test_manakov_system_turns_its_components_into_each_other():
    def energy(u):
        return ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 - ufl.inner(u, u) ** 2 / 4

    V = fem.functionspace(nm.domains.line(), ("Lagrange", 2, (2,)))
    result = nm.solve(nm.Problem(V, energy=energy, dirichlet="all", mass=4))
    assert error(result, -2 / 3) < 3 * result.error_estimate < 1e-5
    assert (result.morse_index, result.nullity, result.warnings) == (0, 2, [])


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.timeout(900)
@pytest.mark.exhaustive
def test_giant_vortex_in_a_ring_trap():
    result = nm.solve(ROTATING_RING.problem(), accuracy=1e-5)
    assert error(result, ROTATING_RING.energy) < 1e-5
    assert result.angular_momentum == approx(14, rel=1e-4)


def lowered_oscillator(energy):
    return nm.gpe(nm.domains.line(), interaction=0, trap=f"x^2/2 - {0.5 - energy}")


def test_estimate_is_relative_to_an_energy_that_nearly_cancels():
    result = nm.solve(lowered_oscillator(-1e-5))
    assert error(result, -1e-5) < result.error_estimate < 10 * error(result, -1e-5)


def test_estimate_of_a_vanishing_energy_is_relative_to_its_terms():
    result = nm.solve(lowered_oscillator(0), accuracy=1e-6)
    assert abs(result.energy) < 1e-8 and result.error_estimate < 1e-6 and not result.warnings


def test_digits_that_cancel_are_said():
    result = nm.solve(lowered_oscillator(-1e-7), accuracy=1e-8)
    (warning,) = result.warnings
    assert result.converged and result.error_estimate > 1e-8 and "nearly cancel" in warning
