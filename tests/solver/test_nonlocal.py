"""Kirchhoff's, Coulomb's and the dipolar term, against references, scaling and closed forms."""

import json
import math

import exact
import launch
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from exact import DIPOLAR, HENON, NONLOCAL, ROUND_NONLOCAL
from pytest import approx
from scipy import special
from scipy.optimize import brentq
from spectra import Radii, check_rates, schrodinger_rates

import nmom_fem as nm
from nmom_fem.levels.level import Level

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
RADIAL = {f"{words} --radial 3": known for words, known in ROUND_NONLOCAL.items()}
KNOWN = NONLOCAL | RADIAL | ROUND_NONLOCAL | DIPOLAR


def dirichlet(u):
    return ufl.inner(ufl.grad(u), ufl.grad(u)) / 2


def posed(mesh, energy, *terms, held="all", degree=2, **options):
    space = fem.functionspace(mesh, ("Lagrange", degree))
    return nm.Problem(space, energy=energy, dirichlet=held, terms=terms, **options)


def check_energy(result, known, within):
    assert exact.error(result, known) < min(within, result.error_estimate + 1e-9)


@pytest.mark.serial
@pytest.mark.timeout(900)
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(
    ("words", "accuracy"),
    [
        *(pytest.param(words, 1e-6, marks=slow) for words in NONLOCAL | RADIAL),
        *(pytest.param(words, 1e-4, marks=exhaustive) for words in ROUND_NONLOCAL | DIPOLAR),
    ],
)
def test_reference(words, accuracy, ranks):
    options = "--accuracy", accuracy, "--json"
    done = launch.cli("solve", *words.split(), *options, ranks=ranks, timeout=800)
    assert done.returncode == 0, done.stderr
    result, (energy, facts) = json.loads(done.stdout), KNOWN[words]
    assert abs(result["energy"] / energy - 1) < min(accuracy, result["error_estimate"] + 1e-9)
    assert {name: result[name] for name in facts} == approx(facts, rel=30 * accuracy)
    assert result["warnings"] == []


@slow
def test_dipoles_on_a_rough_mesh():
    energy, _ = DIPOLAR["gpe --interaction 100 --dipolar 60 --domain space"]
    result = nm.solve(nm.gpe(nm.domains.space(14), interaction=100, dipolar=60))
    check_energy(result, energy, 3e-3)


@slow
def test_mean_field():
    term = nm.terms.of_integrals(lambda total: -4 * math.pi * ufl.ln(total), ufl.exp)
    result = nm.solve(
        posed(nm.domains.ball(32, radial=2), dirichlet, term), stable=True, accuracy=1e-7
    )
    check_energy(result, exact.MEAN_FIELD, 1e-7)


@slow
def test_mean_field_on_the_disk():
    term = nm.terms.of_integrals(lambda total: -4 * math.pi * ufl.ln(total), ufl.exp)
    result = nm.solve(posed(nm.domains.disk(24), dirichlet, term), stable=True, accuracy=1e-6)
    check_energy(result, exact.MEAN_FIELD, 1e-6)


@pytest.mark.parametrize("share", [0.8, -50])
def test_estimate_is_honest_whatever_the_stiffness(share):
    """Kirchhoff's solution is t times the plain one, with 1 + B S t² = t^(p - 1)."""
    square = 4 * HENON["interval", 3, 0].energy
    problem = nm.power(nm.domains.interval(32), 3, kirchhoff=share / square)
    result = nm.solve(problem, initial="(1 - x^2) * cos(x / 2)")
    assert 1 < result.error_estimate / exact.error(result, square / 4 / (1 - share)) < 10


@slow
@pytest.mark.parametrize("strength", [1e-2, 1e3])
def test_kirchhoff_widens_a_soliton(strength):
    """It is the plain one, t times as wide, with t² = 1 + B S t in space."""
    mesh = nm.domains.space(radial=3)
    square = 3 * nm.solve(nm.power(mesh, 4, 1), accuracy=1e-10).energy
    width = brentq(lambda t: t * t - 1 - strength * square * t, 1, 1e9, rtol=1e-15)
    result = nm.solve(nm.power(mesh, 4, 1, kirchhoff=strength), accuracy=1e-7)
    check_energy(result, width * square / 3 + strength * (width * square) ** 2 / 12, 1e-7)
    assert (result.morse_index, result.nullity, result.warnings) == (1, 3, [])


@slow
@pytest.mark.parametrize("term", [{"kirchhoff": 0.01}, {"coulomb": -20}])
def test_radial_index_is_that_of_the_disk(term):
    """The radial solution has lost its stability, which the whole disk's spectrum shows too."""
    radial = nm.solve(
        nm.henon(nm.domains.ball(48, radial=2), 5, 1.5, **term), dynamics="heat", modes=3
    )
    disk = nm.henon(nm.domains.disk(24), 5, 1.5, degree=3, **term)
    start = lambda x: np.nan_to_num(np.interp(np.hypot(x[0], x[1]), radii, profile))  # noqa: E731
    profile = radial((radii := np.linspace(0, 1, 200))[:, None])
    whole = nm.solve(disk, initial=start, verify=False, dynamics="heat", modes=3)
    growths = [[mode["growth"] for mode in each.dynamics["modes"]] for each in (radial, whole)]
    assert growths[0] == approx(growths[1], rel=1e-3)
    unstable = [mode["multiplicity"] for mode in whole.dynamics["modes"] if mode["growth"] > 0]
    assert radial.morse_index == sum(unstable)


def test_potential_is_written(shared_tmp):
    """Without the term's force the state is a Gaussian, whose potential is known."""
    nm.solve(nm.gpe(nm.domains.space(radial=3), coulomb=0), out=shared_tmp)
    grid = meshio.read(shared_tmp / "solution.xdmf")
    r = np.maximum(grid.points[:, 0], 1e-9)
    assert grid.point_data["phi"].ravel() == approx(special.erf(r) / (4 * math.pi * r), rel=1e-5)


@slow
@pytest.mark.parametrize("shift", [0, 1.5])
@pytest.mark.parametrize("term", [{"coulomb": 1}, {"dipolar": 1}])
def test_far_field_is_in_the_estimate(term, shift):
    """Of a Gaussian, whose energy is known, in a box that is far too small for its potential."""
    problem = nm.gpe(
        nm.domains.space(8, size=(5, 5, 10), cell_type="hexahedron"), trap=0, degree=4, **term
    )
    with Level(problem) as level:
        points = level.assembler.nodes[0] - [shift, 0, 0]
        x = level.assembler.constrained(np.exp(-(points**2).sum(axis=1) / 2) / math.pi**0.75)
        own = level.functional.energy(x) - level.inner_product.slopes(x) / 2
        bound = level.functional.far_error(x)(5.0)
    error = abs(own - (math.sqrt(2 / math.pi) / (8 * math.pi) if "coulomb" in term else 0))
    assert bound / 10 - 1e-6 < error < bound + 1e-6


@slow
@pytest.mark.parametrize(("domain", "dimension"), [("line", 1), ("plane", 2)])
def test_screening_serves_in_any_dimension(domain, dimension):
    def energy(u):
        return dirichlet(u) + u**2 / 2

    term = nm.terms.coulomb(-1, screening=0.5)
    radii = nm.solve(posed(nm.domains.space(radial=dimension), energy, term), accuracy=1e-8)
    whole = nm.solve(posed(getattr(nm.domains, domain)(), energy, term), accuracy=1e-5)
    check_energy(whole, radii.energy, 1e-5)
    assert radii.nullity == whole.nullity == dimension


@slow
def test_bogoliubov_modes_feel_the_potential():
    problem = nm.gpe(nm.domains.ball(radial=3), trap=0, coulomb=-300)
    result, radii, known = nm.solve(problem, dynamics="schrodinger", modes=4), Radii(3, 1, 30), []
    u = result(radii.r[:, None])
    potential = np.linalg.solve(radii.minus_laplacian(), u**2)
    for order in range(5):
        laplace = radii.minus_laplacian(order)
        minus = laplace / 2 + np.diag(-300 * potential - result.chemical_potential)
        known += schrodinger_rates(minus - 600 * u[:, None] * np.linalg.inv(laplace) * u, minus)
    check_rates(result.dynamics, sorted((r for r in known if abs(r) > 1), key=abs)[:4], slack=1e-6)


@slow
def test_kirchhoff_s_soliton_grows_at_its_own_rate():
    """At p = 11 it is too steep even for this term."""
    result = nm.solve(nm.power(nm.domains.line(), 11, 1, kirchhoff=0.2), dynamics="schrodinger")
    x = np.linspace(-20, 20, 1024, endpoint=False)
    k = 2 * np.pi * np.fft.fftfreq(len(x), step := x[1] - x[0])
    laplace = np.fft.ifft(k[:, None] ** 2 * np.fft.fft(np.eye(len(x)), axis=0), axis=0).real

    def profile(width):
        return (6 / np.cosh(5 * x / width) ** 2) ** 0.1

    width = brentq(lambda t: t * t - 1 - 0.2 * step * profile(t) @ laplace @ profile(t), 1, 3)
    u = profile(width)
    minus = width**2 * laplace + np.diag(1 - u**10)
    plus = minus - np.diag(10 * u**10) + 0.4 * step * np.outer(laplace @ u, laplace @ u)
    assert result.dynamics["growth_rate"] == approx(
        schrodinger_rates(plus, minus)[0].real, rel=1e-4
    )


@slow
def test_states_are_multiples_of_the_plain_ones():
    mesh = nm.domains.interval()
    plain, found = (nm.states(nm.henon(mesh, 5, kirchhoff=b), 3) for b in (None, 0.1))
    for simple, result in zip(plain, found, strict=True):
        square = 3 * simple.energy
        t2 = brentq(lambda t2, square=square: t2**2 - 1 - 0.1 * square * t2, 1, 1e4)
        assert result.energy == approx(t2 * square / 3 + 0.1 * (t2 * square) ** 2 / 12, rel=1e-6)
        assert result.morse_index == simple.morse_index


def test_local_solution_comes_with_a_warning():
    result = nm.solve(nm.henon(nm.domains.interval(32), 3, kirchhoff=0.1))
    assert result.converged and "may be no ground state" in result.warnings[0]
    with pytest.raises(nm.InputError, match="Kirchhoff's term grows like u³"):
        nm.solve(nm.henon(nm.domains.interval(32), 3, kirchhoff=1))


@slow
def test_negative_modes_that_the_term_may_bend_are_warned_of():
    result = nm.solve(nm.power(nm.domains.interval(32), 5, -5, kirchhoff=1))
    assert any("other solutions have a lower energy" in each for each in result.warnings)


@slow
def test_well_binds_only_so_much_charge():
    """Hartree's atom holds 1.21 times the charge of its nucleus."""
    mesh = nm.domains.space(radial=3)
    assert nm.solve(nm.gpe(mesh, "-1/r", coulomb=4 * math.pi * 1.19)).chemical_potential < 0
    with pytest.raises(nm.InputError, match="drives some of the mass to infinity"):
        nm.solve(nm.gpe(mesh, "-1/r", coulomb=4 * math.pi * 1.23))


@exhaustive
def test_dipoles_that_collapse():
    result = nm.solve(nm.gpe(nm.domains.space(12), interaction=10, dipolar=15))
    assert result.converged and "dipoles can collapse" in result.warnings[0]
    with pytest.raises(nm.InputError, match=r"collapses to a point.*dipoles can collapse"):
        nm.solve(nm.gpe(nm.domains.space(12), interaction=10, dipolar=200))


def on_interval(*terms):
    return posed(nm.domains.interval(4), dirichlet, *terms)


@pytest.mark.parametrize(
    ("pose", "cause"),
    [
        (lambda: nm.gpe(nm.domains.plane(4), coulomb=1), "whole space in 2D"),
        (lambda: nm.henon(nm.domains.interval(4), 3, coulomb=1, dirichlet="none"), "Dirichlet"),
        (lambda: nm.gpe(nm.domains.space(4, radial=3), dipolar=1), "radial, plane or bounded"),
        (lambda: nm.henon(nm.domains.interval(4), 3, kirchhoff=math.nan), "finite number"),
        (lambda: on_interval(nm.terms.coulomb(1, screening=-1)), "at least 0"),
        (lambda: on_interval(nm.terms.coulomb(1, dirichlet)), "without derivatives"),
        (lambda: on_interval(nm.terms.of_integrals(lambda s: 1.0, dirichlet)), "scalar UFL"),
        (lambda: on_interval(nm.terms.of_integrals(math.log, dirichlet)), "UFL's functions"),
        (lambda: on_interval(dirichlet), "what nm.terms makes"),
    ],
)
@pytest.mark.filterwarnings("ignore:Couldn't map")
def test_refusal(pose, cause):
    with pytest.raises(nm.InputError, match=cause):
        pose()


@slow
@pytest.mark.parametrize("domain", [lambda: nm.domains.interval(size=10), nm.domains.line])
def test_minimum_that_no_gaussian_shows(domain):
    """The energy is from the sharp Gagliardo–Nirenberg constant."""
    result = nm.solve(nm.power(domain(), 7, mass=3.3, kirchhoff=1), accuracy=1e-7)
    assert result.energy == approx(-0.26150357, rel=1e-6)


@slow
def test_narrow_peak_feels_the_wall_through_its_potential():
    """The energies are those of a dense Legendre method."""
    mesh = nm.domains.interval()
    lopsided = nm.solve(nm.power(mesh, 3, coulomb=8), accuracy=1e-7)
    assert (lopsided.energy, lopsided.nullity) == (approx(130.2243727, rel=1e-7), 0)
    (even,) = nm.branch(lambda c: nm.power(mesh, 3, coulomb=c), (0, 8), depth=0).branches
    last = even.points[-1]
    assert (last.value, last.energy, last.morse_index) == (8, approx(1105.657, rel=1e-4), 2)


@slow
def test_weakly_bound_modes_get_a_wider_box():
    """The frequencies are those of a dense Legendre method."""
    problem = nm.general(nm.domains.space(radial=4), "0", 1, coulomb=-1)
    modes = nm.solve(problem, dynamics="schrodinger", modes=2).dynamics["modes"]
    assert [mode["frequency"] for mode in modes] == approx([0.97134, 0.98226], rel=1e-5)
