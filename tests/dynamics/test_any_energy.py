"""The dynamics of users' own energies, and what taking their fields as complex means."""

import math

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from exact import GROWTH_RATES
from spectra import Radii, check_rates, newton, schrodinger_rates

import nmom_fem as nm

slow = pytest.mark.slow


def squared(value):
    return ufl.inner(value, value)


def posed(energy, shape=None, mesh=None, dirichlet="all"):
    space = fem.functionspace(mesh or nm.domains.line(), ("Lagrange", 2, shape))
    return nm.Problem(space, energy=energy, dirichlet=dirichlet)


def solved(problem, **options):
    return nm.solve(problem, dynamics="schrodinger", **options)


@slow
def test_own_energy_has_the_named_equation_s_growth():
    problem = posed(lambda u: 2 * squared(ufl.grad(u)) + 1.5 * u**2 - u**8)
    known = GROWTH_RATES["power --p 7 --a 1 --domain line"]["schrodinger"]
    check_rates(solved(problem).dynamics, [3 * known])


@slow
def test_turns_between_components_are_symmetries():
    """Manakov's soliton has three zero modes beside its shift, and no other below the continuum."""
    problem = posed(lambda u: squared(ufl.grad(u)) / 2 + squared(u) / 2 - squared(u) ** 2 / 4, (2,))
    for start in (["1/cosh(x)", "2/cosh(x)"], ["1/cosh(x)", 0]):
        result = solved(problem, initial=start)
        assert (result.dynamics["modes"], result.warnings) == ([], [])


@slow
@pytest.mark.parametrize("is_mixed", [False, True])
def test_linear_coupling_moves_the_phases(is_mixed):
    """The symmetric state has the modes of one field, and those in which the two are opposed."""
    mesh, coupling = nm.domains.interval(64), 1.5
    elements = [basix.ufl.element("Lagrange", "interval", k) for k in (3, 4)]
    element = basix.ufl.mixed_element(elements) if is_mixed else ("Lagrange", 3, (2,))

    def energy(u):
        linear = squared(ufl.grad(u)) / 2 - coupling * u[0] * u[1]
        return linear - (u[0] ** 4 + u[1] ** 4) / 4

    problem = nm.Problem(fem.functionspace(mesh, element), energy=energy, dirichlet="all")
    radii, known = Radii(1, 1, 24), []
    one = np.eye(24)
    u = newton(
        radii.minus_laplacian() - coupling * one, lambda u: u**3, lambda u: 3 * u**2, 1 - radii.r**2
    )
    for linear in (radii.minus_laplacian(m) + s * coupling * one for m in (0, 1) for s in (-1, 1)):
        known += schrodinger_rates(linear - np.diag(3 * u**2), linear - np.diag(u**2))
    known = sorted((rate for rate in known if abs(rate) > 1e-3), key=abs)
    check_rates(solved(problem, initial="1 - x^2").dynamics, known[:6])


@slow
def test_quasilinear_flux_is_that_of_the_modulus():
    """About u = 1, the term u²|∇u|² stiffens both parts of the field alike."""
    problem = posed(
        lambda u: (1 + u**2) * squared(ufl.grad(u)) / 2 + (1 - u**2) ** 2 / 4,
        mesh=nm.domains.interval(64),
        dirichlet="none",
    )
    stiffness = 2 * (math.pi / 2 * np.arange(1, 7)) ** 2
    check_rates(solved(problem, stable=True).dynamics, 1j * np.sqrt(stiffness * (stiffness + 2)))


@slow
def test_boundary_values_leave_no_phase():
    problem = nm.general(nm.domains.interval(), "-(1 - u^2)^2/4", boundary_value=1)
    stiffness = (math.pi / 2 * np.arange(1, 7)) ** 2
    check_rates(solved(problem, stable=True).dynamics, 1j * np.sqrt(stiffness * (stiffness + 2)))


def test_potential_that_is_not_even():
    """A positive solution takes it at |u|. One that changes sign is returned without dynamics."""
    mesh = nm.domains.interval(32)
    known = solved(nm.power(mesh, 2)).dynamics
    found = solved(nm.general(mesh, "u^3/3"), initial="1 - x^2").dynamics
    check_rates(found, [1j * mode["frequency"] for mode in known["modes"]])
    result = solved(nm.general(mesh, "u^4/4 + u^3/30"), sign_changing=True)
    assert result.converged and result.dynamics is None
    assert "changes sign and F is not even" in result.warnings[-1]


@slow
def test_other_couplings_are_named():
    mesh = nm.domains.interval(32)

    def quadratic(u):
        return squared(ufl.grad(u)) / 2 - u[0] ** 2 * u[1]

    def drifting(u):
        return squared(ufl.grad(u)) / 2 + u[0] * u[1].dx(0) / 2 - squared(u) ** 2

    assert "their moduli" in solved(posed(quadratic, (2,), mesh), initial="1 - x^2").warnings[-1]
    refused = solved(posed(drifting, (2,), mesh))
    assert refused.dynamics is None and "a function of |u| and |∇u|" in refused.warnings[-1]


@slow
@pytest.mark.parametrize(("cross", "coupling"), [(0.5, -1e-6), (0.5, 1e-6), (2, 1e-3)])
def test_weak_coupling_of_phases_is_no_symmetry(cross, coupling):
    mesh = nm.domains.interval(64)
    b, c = fem.Constant(mesh, float(cross)), fem.Constant(mesh, coupling)

    def energy(u):
        quartic = (u[0] ** 4 + u[1] ** 4) / 4 + b * u[0] ** 2 * u[1] ** 2 / 2
        return squared(ufl.grad(u)) / 2 + quartic - c * u[0] * u[1]

    problem = nm.Problem(fem.functionspace(mesh, ("Lagrange", 2, (2,))), energy=energy, mass=4)
    found = solved(problem, initial=[1, 1], verify=False, modes=1).dynamics
    check_rates(found, [np.sqrt(-4 * coupling * (coupling + 1 - cross) + 0j)], slack=1e-6)


def test_source_is_warned_of():
    result = solved(nm.general(nm.domains.interval(32), "u^4/4 + 0.3*u"))
    assert "driven at a fixed phase" in result.warnings[-1]
