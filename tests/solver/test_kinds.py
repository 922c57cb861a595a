"""Sources, indefinite operators, whole spaces, radial problems and condensates."""

import math
from dataclasses import replace

import exact
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from exact import CONDENSATES, INDEFINITE, RADIAL, ROTATING, WHOLE_SPACE, WITH_BASE, error
from pytest import approx

import nmom_fem as nm

EVERY_CASE = [*WITH_BASE, *INDEFINITE, *WHOLE_SPACE, *RADIAL, *CONDENSATES, *ROTATING]
TRAPPED = CONDENSATES[0]


def is_quick(case):
    return bool(case.radial) or case.domain in ("interval", "line")


def check_facts(result, case):
    facts = {name: value for name, value in case.facts.items() if value is not None}
    index = 0 if case.equation == "gpe" else 1 + facts.get("negative_modes", 0)
    assert (result.radial_morse_index if case.radial else result.morse_index) == index
    found = result.record() | {
        "base": result.base and result.base["energy"],
        "vortices": len(result.vortices or []),
    }
    assert {name: found[name] for name in facts} == approx(facts, rel=1e-6)


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(
            case,
            marks=[pytest.mark.slow] * (not is_quick(case))
            + [pytest.mark.exhaustive] * (str(case) in ("power-space-3-1", "gpe-plane-500-0.7")),
        )
        for case in EVERY_CASE
    ],
    ids=str,
)
@pytest.mark.lengthy
@pytest.mark.timeout(1800)
def test_reference_value(case):
    result = nm.solve(case.problem(), accuracy=1e-6)
    assert error(result, case.energy) - case.within < 3 * result.error_estimate < 3e-6
    assert error(result, case.energy) < 1e-6
    check_facts(result, case)


@pytest.mark.parametrize("case", [WITH_BASE[0], INDEFINITE[0], RADIAL[1], TRAPPED], ids=str)
def test_each_kind_has_an_estimate_and_restarts(case, shared_tmp):
    result = nm.solve(case.problem(24), out=shared_tmp)
    assert 1 / 3 < result.error_estimate / error(result, case.energy) < 30
    assert nm.load(shared_tmp).record() == result.record()
    assert (shared_tmp / "solution.png").exists()
    finer = nm.solve(case.problem(128, degree=4), restart=shared_tmp)
    assert error(finer, case.energy) < 1e-7
    check_facts(finer, case)


def test_stable_solution_is_the_base():
    result = nm.solve(WITH_BASE[0].problem(), stable=True)
    assert (error(result, WITH_BASE[0].facts["base"]) < 1e-9, result.morse_index) == (True, 0)


def test_eigenvalue_at_zero_is_named():
    result = nm.solve(nm.power(nm.domains.interval(), 3, a=-(math.pi**2) / 4))
    assert (result.converged, result.morse_index) == (True, 2)
    assert "eigenvalue of zero" in result.warnings[0]


@pytest.mark.parametrize(
    ("case", "density", "mass"),
    [
        (WITH_BASE[0], lambda u: -ufl.exp(u) / 2, None),
        (INDEFINITE[0], lambda u: -2.5 * u**2 - u**4 / 4, None),
        (replace(WHOLE_SPACE[0], energy=-2 / 3), lambda u: -(u**4) / 4, 4),  # u = √2 sech x
    ],
    ids=["base", "indefinite", "mass"],
)
@pytest.mark.slow
def test_each_kind_in_ufl(case, density, mass):
    V = fem.functionspace(getattr(nm.domains, case.domain)(), ("Lagrange", 3))
    problem = nm.Problem(
        V, energy=lambda u: u.dx(0) ** 2 / 2 + density(u), dirichlet="all", mass=mass
    )
    result = nm.solve(problem)
    assert error(result, case.energy) < 1e-7
    assert result.chemical_potential == (mass and approx(-1, rel=1e-6))


def test_size_scales_the_energy():
    result = nm.solve(nm.henon(nm.domains.interval(size=2), 3))
    assert error(result, exact.INTERVAL / 8) < 1e-8


def test_small_box_shows_in_the_estimate():
    result = nm.solve(WHOLE_SPACE[0].problem(size=5))
    assert 1e-5 < error(result, WHOLE_SPACE[0].energy) < result.error_estimate < 1e-2


def test_radial_index_counts_the_angular_modes():
    result = nm.solve(nm.henon(nm.domains.ball(radial=2), 3, 1))
    assert error(result, exact.SYMMETRIC_SADDLES["disk", 3, 1]) < 1e-7
    assert (result.radial_morse_index, result.morse_index) == (1, 3)


@pytest.mark.slow
def test_attractive_condensate_in_space_is_a_local_minimum_until_it_collapses():
    held = nm.solve(nm.gpe(nm.domains.space(radial=3), interaction=-6))
    assert (held.converged, held.morse_index) == (True, 0)
    assert "local minimum" in held.warnings[0]
    with pytest.raises(nm.InputError, match="collapses"):
        nm.solve(nm.gpe(nm.domains.space(radial=3), interaction=-8))


@pytest.mark.lengthy
def test_steps_grow_neither_with_the_mesh_nor_much_with_the_interaction():
    def steps(cells, interaction):
        problem = nm.gpe(nm.domains.line(cells), interaction=interaction)
        return nm.solve(problem, initial="exp(-x^2/50)", verify=False).iterations

    for interaction, most in [(10, 10), (10_000, 25)]:
        assert steps(2000, interaction) - 3 <= steps(100, interaction) <= most


@pytest.mark.lengthy
def test_sweep_over_the_mass_has_the_chemical_potential_as_its_slope():
    mesh = nm.domains.line()
    low, middle, high = (
        point.result
        for point in nm.sweep(lambda m: nm.gpe(mesh, interaction=400, mass=m), [0.99, 1, 1.01])
    )
    assert error(middle, TRAPPED.energy) < 1e-6
    assert (high.energy - low.energy) / 0.02 == approx(middle.chemical_potential, rel=1e-5)


@pytest.mark.slow
def test_one_vortex(shared_tmp):
    case = ROTATING[0]
    result = nm.solve(case.problem(24, degree=3), out=shared_tmp)
    assert error(result, case.energy) < result.error_estimate < 1e-2
    assert result.vortices == [{"at": approx([0, 0], abs=0.02), "charge": 1}]
    assert (result.morse_index, result.nullity) == (0, 1)
    assert result.angular_momentum == approx(1, rel=1e-3)
    east, north = result([[1, 0], [0, 1]])
    assert north / east == approx(1j, abs=0.02)
    fields = meshio.read(shared_tmp / "solution.xdmf").point_data
    field = np.sqrt(fields["density"]) * np.exp(1j * fields["phase"])
    assert field == approx(fields["real"] + 1j * fields["imag"])
    again = nm.solve(case.problem(24, degree=3), restart=shared_tmp)
    assert error(again, result.energy) < 1e-10


@pytest.mark.parametrize(("a", "nullity"), [("1", 3), ("1 + r^2/1e4", 0)])
def test_a_radial_solution_slides_only_where_that_is_a_symmetry(a, nullity):
    """On so coarse a mesh the error is larger than the eigenvalue that a weak trap gives."""
    result = nm.solve(nm.power(nm.domains.space(24, radial=3), 3, a=a))
    assert (result.morse_index, result.nullity) == (1, nullity)


def test_a_defocusing_power_with_a_mass_is_not_supercritical():
    result = nm.solve(nm.power(nm.domains.interval(), 7, g=-1, mass=1))
    assert (result.converged, result.warnings) == (True, [])


@pytest.mark.parametrize("value", [0.01, 0.05, 0.1, 0.11])
def test_a_nearly_constant_stable_solution_is_found(value):
    """Its norm is far below that of the start, and the rounding of its energy is not."""
    result = nm.solve(nm.power(nm.domains.interval(), 3, boundary_value=value), stable=True)
    assert result.converged
    assert result.energy == approx(-(value**4) / 2 - value**6 / 3, rel=2 * value**4 + 1e-4)


@pytest.mark.parametrize("mass", [1, 2])
def test_a_constant_minimiser_with_a_mass(mass):
    result = nm.solve(nm.power(nm.domains.interval(32), 3, mass=mass, dirichlet="none"))
    assert (result.converged, result.morse_index, result.warnings) == (True, 0, [])
    assert result.energy == approx(-(mass**2) / 8, rel=1e-12)


@pytest.mark.parametrize(("a", "in_potential"), [(-3, -2), (-30, -10), (5, 25)])
def test_quadratic_part_of_the_potential_counts_toward_the_negative_modes(a, in_potential):
    mesh = nm.domains.interval()
    split = nm.solve(nm.general(mesh, f"u^4/4 + {in_potential}*u^2/2", a=a))
    whole = nm.solve(nm.power(mesh, 3, a=a - in_potential))
    assert split.energy == approx(whole.energy, rel=1e-9)
    assert (split.morse_index, split.negative_modes) == (whole.morse_index, whole.negative_modes)


def test_too_many_angular_modes_give_no_index(monkeypatch):
    problem = nm.henon(nm.domains.ball(radial=3), 3, 6)
    assert nm.solve(problem).morse_index > 3
    monkeypatch.setattr("nmom_fem.analysis.angular._MOST_MODES", 3)
    result = nm.solve(problem)
    assert result.morse_index is None and result.radial_morse_index == 1 and result.warnings
