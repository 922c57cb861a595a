"""Growth rates and frequencies, against closed forms, collocation and time integration."""

import json
import math
from dataclasses import replace

import launch
import numpy as np
import pytest
from exact import BOGOLIUBOV, GROWTH_RATES
from pytest import approx
from spectra import (
    Radii,
    check_rates,
    evolve,
    lowest_soliton_rate,
    newton,
    rates_of,
    schrodinger_rates,
)

import nmom_fem as nm
from nmom_fem.analysis.dynamics import indefinite

slow = pytest.mark.slow


def soliton(p, kind="schrodinger", a=1, mesh=None, **options):
    return nm.solve(nm.power(mesh or nm.domains.line(), p, a), dynamics=kind, **options)


def collocated(dimension, p, start, orders):
    """Give the rates of a solution of -Δu + u = |u|^(p-1) u, in each angular mode."""
    radii = Radii(dimension, 150, 130, 1.5)
    one = np.eye(len(radii.r))
    force, slope = (lambda u: abs(u) ** (p - 1) * u), (lambda u: p * abs(u) ** (p - 1))
    pull = np.diag(slope(newton(radii.minus_laplacian() + one, force, slope, start(radii.r))))
    linear = [radii.minus_laplacian(m) + one for m in range(orders)]
    return [schrodinger_rates(each - pull, each - pull / p) for each in linear]


def by_command(words, kind, ranks, *more):
    done = launch.cli("solve", *words.split(), "--dynamics", kind, "--json", *more, ranks=ranks)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)["dynamics"]


@slow
@pytest.mark.serial
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(
    ("words", "kind"), [(words, kind) for words, known in GROWTH_RATES.items() for kind in known]
)
def test_reference_growth(words, kind, ranks):
    found, known = by_command(words, kind, ranks), GROWTH_RATES[words][kind]
    assert found["growth_rate"] == approx(known, rel=1e-5, abs=0)
    assert found["stable"] == (known == 0)
    if known:
        assert abs(found["growth_rate"] / known - 1) < found["modes"][0]["error_estimate"]


@slow
@pytest.mark.serial
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("words", BOGOLIUBOV)
def test_reference_frequencies(words, ranks):
    known = BOGOLIUBOV[words]
    found = by_command(words, "schrodinger", ranks, "--modes", len(known))
    check_rates(found, [1j * frequency for frequency in known])
    assert [mode["multiplicity"] for mode in found["modes"]] == list(known.values())


def test_radii_give_each_angular_mode():
    known = BOGOLIUBOV["gpe --interaction 100"]
    problem = nm.gpe(nm.domains.space(radial=2), interaction=100)
    found = (result := nm.solve(problem, dynamics="schrodinger")).dynamics
    check_rates(found, [1j * frequency for frequency in known])
    assert [mode["multiplicity"] for mode in found["modes"]] == list(known.values())
    radii = Radii(2, 9, 50)
    trap = radii.r**2 / 2 - result.chemical_potential
    linear = [radii.minus_laplacian(m) / 2 + np.diag(trap) for m in range(6)]
    u = newton(
        linear[0],
        lambda u: -100 * u**3,
        lambda u: -300 * u**2,
        np.nan_to_num(result(radii.r[:, None])),
    )
    for mode in found["modes"]:
        minus = linear[mode["angular_mode"]] + np.diag(100 * u**2)
        own = schrodinger_rates(minus + np.diag(200 * u**2), minus)
        assert np.abs(np.subtract(own, 1j * mode["frequency"])).min() < 1e-5


@pytest.mark.parametrize("a", [1, *(pytest.param(a, marks=slow) for a in (1e-8, 1e8))])
def test_bound_modes_alone_are_listed(a):
    """At p = 2 the Hessian has -5/4, the shift's 0, and 3/4, below a continuum from 1."""
    check_rates(soliton(2, "heat", a).dynamics, [1.25 * a, -0.75 * a])
    check_rates(soliton(2, "wave", a).dynamics, np.sqrt([1.25 * a + 0j, -0.75 * a]))


@slow
def test_growth_is_that_of_the_equation_in_time():
    result, x = soliton(7), np.linspace(-20, 20, 1024, endpoint=False)
    u = (4 / np.cosh(3 * x) ** 2) ** (1 / 6) + 0j

    def potential(psi):
        return 1 - abs(psi) ** 6

    # The difference of two runs, of which the splitting's own error is no part.
    runs, sizes = [u, u + 1e-9 * np.exp(-(x**2))], []
    for time in (2.5, 0.5):
        runs = [evolve(psi, 40, potential, time, round(time * 10_000)) for psi in runs]
        sizes.append(np.linalg.norm(abs(runs[1]) - abs(runs[0])))
    assert math.log(sizes[1] / sizes[0]) / 0.5 == approx(result.dynamics["growth_rate"], rel=5e-3)


def test_shapes_move_as_the_manual_says():
    result = nm.solve(nm.power(nm.domains.line(), 3, "1 + x^2"), dynamics="schrodinger", modes=2)
    x, frequency = np.linspace(-6, 6, 128, endpoint=False), result.dynamics["modes"][1]["frequency"]

    def sample(name):
        return np.nan_to_num(replace(result, u=result.mode_shapes[name])(x[:, None]))

    u = sample("solution")
    cos, sin = (sample(f"mode2_{f}_real") + 1j * sample(f"mode2_{f}_imag") for f in ("cos", "sin"))
    still, moved = (
        evolve(psi, 12, lambda psi: 1 + x**2 - abs(psi) ** 2, 1 / frequency, 500)
        for psi in (u + 0j, u + 1e-6 * cos)
    )
    assert (moved - still) / 1e-6 == approx(cos * math.cos(1) + sin * math.sin(1), abs=1e-3)


@pytest.mark.parametrize("p", [4.999, 5.001, pytest.param(3.5, marks=slow)])
def test_slow_modes_stay_beside_the_zero_modes(p):
    """At p = 3.5 the mode lies 0.4% below the continuum, and needs a wider box."""
    known = [lowest_soliton_rate(p, *((150, 1400) if p < 4 else (20, 300)))]
    check_rates(soliton(p, accuracy=1e-8).dynamics, known, within=math.sqrt(1e-8))


@pytest.mark.parametrize(("domain", "cells"), [("line", 14), pytest.param("plane", 14, marks=slow)])
def test_rough_mesh_keeps_a_soliton_stable(domain, cells):
    dynamics = soliton(2.5, mesh=getattr(nm.domains, domain)(cells)).dynamics
    assert dynamics["stable"] and all(rate.imag > 0.8 for rate in rates_of(dynamics))


def test_critical_dilation_is_removed():
    result = soliton(5, a=0.3)
    assert result.dynamics == {"kind": "schrodinger", "growth_rate": 0, "stable": True, "modes": []}
    assert any("collapse" in warning for warning in result.warnings)


def test_sign_within_the_error_is_warned_of():
    result = soliton(5 + 1e-6, mesh=nm.domains.line(64))
    assert any("sign of a mode's growth" in warning for warning in result.warnings)
    assert result.dynamics["modes"][0]["error_estimate"] > 1 or result.dynamics["stable"]


def test_every_growth_of_a_nodal_soliton_is_found(monkeypatch):
    """One is complex, with its frequency in the continuum; SLEPc finishes it."""
    calls, find = [], indefinite.find_nearby
    monkeypatch.setattr(indefinite, "find_nearby", lambda *a: calls.append(a) or find(*a))
    mesh = nm.domains.space(radial=2)
    found = soliton(3, mesh=mesh, sign_changing=True, modes=20).dynamics
    profile = nm.solve(nm.power(mesh, 3, 1), sign_changing=True)
    orders = collocated(2, 3, lambda r: np.nan_to_num(profile(r[:, None])), 8)
    growing = [(rate, m) for m, own in enumerate(orders) for rate in own if rate.real > 0.05]
    known, angular = zip(*sorted(growing, key=lambda pair: -pair[0].real), strict=True)
    check_rates(found, known, slack=1e-6)
    assert tuple(mode["angular_mode"] for mode in found["modes"]) == angular
    assert calls and any(rate.imag > 1 for rate in known)


@slow
def test_vortex_splits_alike_with_and_without_a_factor(monkeypatch):
    problem = nm.gpe(nm.domains.plane(16), interaction=20, rotation=0.5, degree=3)
    start, found = ["(x^2 - y^2) * exp(-r^2/2)", "2*x*y * exp(-r^2/2)"], []
    monkeypatch.setattr(indefinite, "_LEAST_ROOM", 0)
    for rounds in (0, 300):
        monkeypatch.setitem(indefinite._PLAIN_ROUNDS, 2, rounds)
        result = nm.solve(problem, initial=start, verify=False, dynamics="schrodinger", modes=2)
        found.append(rates_of(result.dynamics))
    assert found[0] == approx(found[1], rel=1e-5) and found[0][0].real > 0.1


@slow
def test_rotation_splits_the_sloshing():
    problem = nm.gpe(nm.domains.plane(32), interaction=100, rotation=0.2)
    turned = [1 - 0.2, 1.46431451 - 0.4, 1 + 0.2, 1.89963452 - 0.6]
    check_rates(
        nm.solve(problem, dynamics="schrodinger", modes=4).dynamics, 1j * np.array(turned), 1e-4
    )


@slow
def test_accuracy_refines_for_the_modes():
    """The constant solution needs no mesh at all, and its modes are the corner's."""
    problem = nm.power(nm.domains.lshape(8), 3, 0.1, dirichlet="none")
    result = nm.solve(problem, dynamics="heat", modes=3, accuracy=1e-10)
    check_rates(result.dynamics, [0.2, 0.2 - 1.47562182408, 0.2 - 3.53403136678], 1e-5, 1e-10)
    assert result.converged and max(m["error_estimate"] for m in result.dynamics["modes"]) < 1e-5


@pytest.mark.filterwarnings("ignore::nmom_fem.NotConvergedWarning")
def test_walls_of_a_given_box_are_in_the_estimate():
    result = nm.solve(nm.gpe(nm.domains.line(size=5)), dynamics="schrodinger", accuracy=1e-11)
    known = 1j * np.arange(1, 1 + len(result.dynamics["modes"]))
    check_rates(result.dynamics, known, within=1e-2)
    assert abs(rates_of(result.dynamics)[-1] / known[-1] - 1) > math.sqrt(1e-11)
    assert result.status == "accuracy_not_reached" and "larger size" in result.warnings[-1]


def test_mesh_with_one_unknown():
    result = nm.solve(nm.henon(nm.domains.interval(2), 3, degree=1), dynamics="schrodinger")
    assert result.dynamics["stable"] and result.dynamics["modes"][0]["error_estimate"] > 1


def test_too_many_modes_for_the_memory_cost_no_result():
    problem = nm.henon(nm.domains.square(24), 3)
    result = nm.solve(problem, dynamics="wave", modes=100, memory_limit=0.02)
    assert result.converged and result.dynamics is None and "memory" in result.warnings[-1]


@slow
def test_rate_of_zero_needs_no_relative_accuracy():
    """Without interaction, a change of the mass neither grows nor decays."""
    result = nm.solve(nm.gpe(nm.domains.line()), dynamics="heat", modes=3, accuracy=1e-8)
    assert rates_of(result.dynamics) == approx([0, -1, -2], abs=1e-5)
    assert result.converged and "sign of a mode's growth" in result.warnings[-1]


def test_soft_mode_hides_no_growth():
    """Two solitons far apart: their relative phase is nearly free, and grows."""
    problem = nm.power(nm.domains.line(), 3, "2 - 2*sech(x-4)^2 - 2*sech(x+4)^2")
    start = "sech(x-4) + sech(x+4)"
    result = nm.solve(problem, initial=start, verify=False, dynamics="schrodinger", modes=1)
    assert result.dynamics["growth_rate"] == approx(0.0250385, rel=1e-5)


def test_walls_change_the_solution_and_so_its_modes():
    found = soliton(2, "heat", mesh=nm.domains.line(size=7), modes=1).dynamics
    check_rates(found, [1.25], within=1e-4)
    assert abs(found["growth_rate"] / 1.25 - 1) > 1e-5


@slow
@pytest.mark.parametrize("kind", ["heat", "schrodinger"])
def test_algebraic_tail_has_only_its_growing_mode(kind):
    """u = (1 + r²)^(-1/2), and the continuum begins at 0."""
    radii = Radii(3, 3000, 130, 1)
    linear, pull = radii.minus_laplacian(), np.diag(3 / (1 + radii.r**2) ** 2)
    known = {
        "heat": -np.linalg.eigvals(linear - 3 * pull).real.min(),
        "schrodinger": schrodinger_rates(linear - 3 * pull, linear - pull)[0],
    }
    problem = nm.power(nm.domains.space(radial=3), 3, g="3/(1 + r^2)")
    check_rates(nm.solve(problem, dynamics=kind).dynamics, [known[kind]])
