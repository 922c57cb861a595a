"""Many wells, spikes that slide, and the valleys of a rotation."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from exact import HENON, LOPSIDED_BALL, MANY_WELLS, WHOLE_SPACE, error
from mesh_files import unstructured
from pytest import approx

import nmom_fem as nm
from nmom_fem.problem.narrow_features import may_hide_well
from nmom_fem.solver import search

SOLITON = WHOLE_SPACE[0].energy  # on the line it scales as a^1.5 / g


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_lowest_of_many_wells_in_the_plane():
    result = nm.solve(MANY_WELLS.problem(), accuracy=1e-6)
    assert error(result, MANY_WELLS.energy) < 2e-6
    assert (result.peak, result.warnings) == (approx([-0.785, -0.524], abs=0.01), [])


def wells_in_ufl(mesh):
    (x,) = ufl.SpatialCoordinate(mesh)
    a = 1e4 + 3000 * ufl.sin(30 * x) ** 2 + 20 * (x - 0.4) ** 2
    V = fem.functionspace(mesh, ("Lagrange", 2))
    return nm.Problem(
        V, energy=lambda u: u.dx(0) ** 2 / 2 + a * u**2 / 2 - u**4 / 4, dirichlet="all"
    )


@pytest.mark.lengthy
@pytest.mark.parametrize(
    "problem",
    [
        lambda mesh: nm.power(mesh, 3, a="1e4 + 3000*sin(30*x)^2 + 20*(x - 0.4)^2"),
        lambda mesh: nm.power(mesh, 3, a=1e4, g="1 - 0.3*sin(30*x)^2 - 0.002*(x - 0.4)^2"),
        pytest.param(wells_in_ufl, marks=pytest.mark.slow),
    ],
    ids=["a", "g", "UFL"],
)
def test_lowest_of_nineteen_wells(problem):
    """They are alike but for a slow term, which is least at the well next to 0.4."""
    result = nm.solve(problem(nm.domains.interval(400)), accuracy=1e-7)
    assert (result.peak, result.warnings) == (approx([4 * math.pi / 30], abs=1e-3), [])


@pytest.mark.parametrize(
    ("g", "may_hide"),
    [
        ("r^2", False),
        ("2 + sin(3*x)*exp(y)/3", False),
        ("1 + 0.01*exp(-3000*((x - 0.33)^2 + y^2))", True),
        ("1 + (x > 0.3)", True),
        (lambda x: 1 + 0 * x[0], True),
    ],
)
def test_a_coarse_mesh_is_trusted_only_with_smooth_coefficients(g, may_hide):
    fine, coarse = (nm.power(nm.domains.square(cells), 3, g=g) for cells in (60, 10))
    assert may_hide_well(fine, coarse) == may_hide


@pytest.mark.slow
def test_a_summit_between_the_coarse_nodes_holds_the_ground_state():
    g = "1 + 60*exp(-20000*((x - 0.515)^2 + (y - 0.265)^2))"
    result = nm.solve(nm.power(nm.domains.square(300), 3, a=10, g=g), verify=False)
    assert result.peak == approx([0.515, 0.265], abs=0.01)


def test_wells_that_the_mesh_cannot_rank_are_reported():
    problem = nm.power(nm.domains.interval(300), 3, a="1e4 + 3000*sin(9*x)^2 + 0.01*x")
    assert any("cannot tell this solution" in warning for warning in nm.solve(problem).warnings)


@pytest.mark.lengthy
def test_neumann_end_beats_the_wells():
    problem = nm.power(
        nm.domains.interval(400), 3, "1e4 + 3000*sin(30*x)^2 + 9*x", dirichlet="none"
    )
    assert nm.solve(problem).peak == approx([-1], abs=0.01)


@pytest.mark.lengthy
def test_sliding_spike_is_centred_and_reported():
    result = nm.solve(nm.power(nm.domains.interval(), 3, a=6400), accuracy=1e-8)
    assert error(result, SOLITON * 80**3) < 1e-8
    assert (result.nullity, result.peak) == (1, approx([0], abs=0.02))
    assert "its place is no result" in result.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("corner", [(1, 1), (1, -1), (-1, 1), (-1, -1)], ids=str)
def test_on_a_large_mesh_near_images_are_no_copies(corner):
    """The tilt parts the four corners by far less than the cheap mesh's error."""
    g = "r^2 * (1 + 1e-6*({}*x + {}*y))".format(*corner)
    result = nm.solve(nm.power(nm.domains.square(200), 3, a=0, g=g))
    assert result.dofs > search._LARGE and tuple(np.sign(result.peak)) == corner


@pytest.mark.slow
def test_on_a_large_mesh_one_mirror_image_is_finished(monkeypatch):
    carried, carry_up = [], search.carry_up
    monkeypatch.setattr(search, "carry_up", lambda *given: carried.append(1) or carry_up(*given))
    result = nm.solve(nm.henon(nm.domains.square(200), 3, 2))
    assert len(carried) == 1 and error(result, HENON["square", 3, 2].energy) < result.error_estimate


def test_saddle_is_not_listed_among_the_minima():
    result = nm.solve(HENON["interval", 3, 2].problem(), starts=30)
    assert result.local_minima == [result.energy]


@pytest.mark.parametrize(
    ("shape", "size", "case"),
    [
        ("Disk", 0.1, HENON["disk", 3, 1]),
        pytest.param("Disk", 0.012, HENON["disk", 3, 1], marks=pytest.mark.slow),
        pytest.param("Sphere", 0.15, LOPSIDED_BALL, marks=pytest.mark.slow),
        pytest.param("Sphere", 0.07, LOPSIDED_BALL, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_rotation_does_not_slow_the_descent(shape, size, case, shared_tmp):
    result = nm.solve(nm.henon(unstructured(shared_tmp, shape, size), 3, 1), starts=2)
    assert result.iterations <= 40
    assert error(result, case.energy) < 3 * result.error_estimate
    assert (result.morse_index, result.nullity) == (1, len(result.peak) - 1)
    assert np.linalg.norm(result.peak) > 0.1


@pytest.mark.parametrize("unit", [1, 1e5])
def test_the_cheaper_sign_is_found_in_any_unit(unit):
    potential = f"(max(u, 0)^6 + 4*max(-u, 0)^6) / {unit}^4 / 6"
    result = nm.solve(nm.general(nm.domains.interval(64), potential))
    plain = nm.solve(nm.henon(nm.domains.interval(64), 5))
    assert result.min_value < 0
    assert result.energy == approx(unit**2 * plain.energy / 2, rel=1e-9)
