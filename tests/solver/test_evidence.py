"""The Morse index, the escape from saddles, the search, and the asymmetry."""

import re

import pytest
from dolfinx import fem
from exact import CORNER_SPIKE, HENON, NARROW_WELL, SYMMETRIC_SADDLES, WIDE_WELL_ENERGY, error
from mesh_files import unstructured
from pytest import approx

import nmom_fem as nm
from nmom_fem.cli.summary import of_result
from nmom_fem.solver.accuracy import candidates


def test_rotation_counts_as_nullity():
    result = nm.solve(HENON["disk", 3, 1].problem(24))
    assert (result.morse_index, result.nullity) == (1, 1)
    assert result.eigenvalues[:3] == approx([3, 1, 0.836], abs=2e-3)


@pytest.mark.lengthy
def test_ball_has_two_null_directions():
    result = nm.solve(nm.henon(nm.domains.ball(12), p=2, l=2), starts=1)
    assert (result.converged, result.morse_index, result.nullity) == (True, 1, 2)
    assert result.asymmetry > 0.3


def test_eigenvalue_near_one_is_not_null_without_a_symmetry():
    result = nm.solve(nm.henon(nm.domains.interval(64), 3, 1.2, degree=4))
    assert 0.99 < result.eigenvalues[1] < 1
    assert (result.morse_index, result.nullity, result.asymmetry) == (1, 0, 0)


@pytest.mark.parametrize(
    ("key", "saddle"),
    SYMMETRIC_SADDLES.items(),
    ids=str,
)
def test_symmetric_start_escapes_from_its_saddle(key, saddle):
    problem = HENON[key].problem(24, degree=4)
    assert error(nm.solve(problem, initial="1 - r^2", tol=1e-4, verify=False), saddle) < 1e-5
    result = nm.solve(problem, initial="1 - r^2")
    assert error(result, HENON[key].energy) < 1e-5
    assert result.morse_index == 1


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.lengthy
def test_search_finds_the_narrow_well(seed):
    result = nm.solve(NARROW_WELL.problem(48), seed=seed)
    assert error(result, NARROW_WELL.energy) < result.error_estimate
    assert result.peak == approx([0.55, 0.5], abs=0.02)
    assert result.local_minima[:2] == approx([result.energy, WIDE_WELL_ENERGY], rel=5e-3)


@pytest.mark.parametrize(("accuracy", "gap"), [(None, 0.3), (1e-8, 0.3), (1e-8, 0.01)])
def test_higher_minimum_has_an_error_that_holds(accuracy, gap):
    g = f"1 + exp(-(x-0.5)^2/0.02) + {1 - gap}*exp(-(x+0.5)^2/0.02)"
    problem = nm.power(nm.domains.interval(24), 3, a=200, g=g)
    exact = nm.solve(problem, initial="exp(-50*(x+0.5)^2)", accuracy=1e-9).energy
    result = nm.solve(problem, accuracy=accuracy)
    higher, its_error = result.local_minima[1], result.local_minima_errors[1]
    assert its_error / 10 < abs(higher - exact) < 3 * its_error
    assert its_error < exact - result.energy  # or the two were not told apart
    assert f"{higher:.8g} ± {its_error:.2g}" in of_result(result)


def test_higher_minimum_without_an_estimate_does_not_pass_for_exact(monkeypatch):
    def leave_unestimated(run, best, descents):
        return list(map(candidates.VerifiedSolution, descents))

    monkeypatch.setattr(candidates, "_estimate_others", leave_unestimated)
    g = "1 + exp(-(x-0.5)^2/0.02) + 0.5*exp(-(x+0.5)^2/0.02)"
    result = nm.solve(nm.power(nm.domains.interval(48), 3, a=200, g=g))
    assert result.local_minima_errors == [approx(result.error_estimate * result.energy), None]
    assert f"{result.local_minima[1]:.8g}\n" in of_result(result)


@pytest.mark.lengthy
def test_search_finds_the_neumann_corner():
    result = nm.solve(CORNER_SPIKE.problem(48))
    assert error(result, CORNER_SPIKE.energy) < result.error_estimate < 0.05
    assert [abs(x) for x in result.peak] == approx([1, 1], abs=0.01)


def test_search_finds_the_larger_lobe():
    result = nm.solve(nm.henon(nm.domains.dumbbell(50), p=3))
    disk = HENON["disk", 3, 0].energy
    # The corridor lowers each lobe's energy a little below that of its disk, which goes as 1/r².
    assert 0.97 * disk < result.energy < disk
    assert result.peak == approx([2, 0], abs=0.05)
    assert 0.85 * 4 * disk < result.local_minima[1] < 4 * disk
    assert result.asymmetry is None


def test_given_start_is_the_only_one():
    result = nm.solve(nm.henon(nm.domains.dumbbell(50), p=3), initial="exp(-9*((x + 1)^2 + y^2))")
    assert (result.morse_index, result.local_minima) == (1, [result.energy])
    assert result.peak[0] == approx(-1, abs=0.1)


def test_unresolved_peak_is_flagged():
    result = nm.solve(nm.nlse(nm.domains.square(16), 4, 2000), starts=1)
    assert any("does not resolve the peak" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("domain", "values", "expected"),
    [
        ("interval", lambda x: 2 + x[0], 2 / 3),
        ("square", lambda x: 2 + x[1], 2 / 3),
        ("disk", lambda x: 2 + x[0], 2 / 3),
        ("disk", lambda x: 2 - x[0] ** 2 - x[1] ** 2, 0),
    ],
)
def test_asymmetry_of_known_functions(domain, values, expected):
    u = fem.Function(fem.functionspace(getattr(nm.domains, domain)(16), ("Lagrange", 2)))
    u.interpolate(values)
    assert nm.asymmetry(u) == approx(expected, rel=0.02)


@pytest.mark.parametrize(("l", "is_broken"), [(0.5, False), (0.7, True)])
@pytest.mark.lengthy
def test_noise_of_an_unstructured_mesh_is_no_asymmetry(l, is_broken, shared_tmp):
    mesh = unstructured(shared_tmp, "Disk", 0.1)
    asymmetry = nm.solve(nm.henon(mesh, 3, l), starts=1).asymmetry
    assert asymmetry > 0.1 if is_broken else asymmetry == 0


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.timeout(600)
@pytest.mark.exhaustive
def test_first_eigenvalue_on_a_large_cube_is_printed_as_the_power():
    result = nm.solve(nm.henon(nm.domains.cube(40), 3, 2))
    assert float(re.search(r"eigenvalues ([^,]*)", of_result(result))[1]) == 3


@pytest.mark.lengthy
def test_summary_prints_only_true_digits_of_the_eigenvalues():
    rough, precise = (
        nm.solve(nm.henon(nm.domains.square(cells), 3, 2, degree=degree))
        for cells, degree in [(100, 2), (24, 5)]
    )
    printed = re.search(r"eigenvalues ([^)]*)", of_result(rough))[1].split(", ")
    assert printed[0] == "3.00000"
    for text, value in zip(printed[1:], precise.eigenvalues[1:], strict=False):
        assert abs(float(text) - value) < 10.0 ** -len(text.partition(".")[2])
