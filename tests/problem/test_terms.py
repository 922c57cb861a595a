"""The same Taylor tests on each term, and new local ones."""

import pytest
import ufl
from calculus import LENGTHS, concrete_subclasses, order, smooth
from dolfinx import fem
from pytest import approx

import nmom_fem as nm
from nmom_fem import domains
from nmom_fem.discrete.assembly import Assembler
from nmom_fem.levels.functional import Functional
from nmom_fem.mesh.change import SameCells
from nmom_fem.problem.terms.form import FormTerm
from nmom_fem.problem.terms.term import Term
from nmom_fem.runtime.parallel import dot
from nmom_fem.solver.settings import Settings
from nmom_fem.studies.parameters import fingerprint


def with_terms(term, shape=None):
    V = fem.functionspace(domains.square(4), ("Lagrange", 2, shape))
    return nm.Problem(V, energy=lambda u: ufl.inner(u, u), dirichlet="left", terms=[term])


def system():
    V = fem.functionspace(domains.square(4), ("Lagrange", 2, (2,)))
    return nm.Problem(V, energy=lambda u: ufl.cosh(u[0] * u[1].dx(0)), dirichlet="all")


PROBLEMS = {
    "Kinetic": lambda: nm.power(domains.ball(8, radial=3), 3, boundary_value=0.5),
    "LinearPotential": lambda: nm.power(domains.disk(4), 3, a="sin(3*x)", boundary_value="y"),
    "VectorPotential": lambda: nm.power(domains.square(4), 3, vector_potential=["y^2", "sin(x)"]),
    "VectorPotential, rotation": lambda: nm.gpe(domains.square(4), rotation=0.5),
    "Winding": lambda: nm.gpe(
        domains.ball(4, axisymmetric=True),
        rotation=0.3,
        winding=2,
        vector_potential=["-y*z", "x*z"],
    ),
    "PurePower, complex": lambda: nm.henon(domains.square(4), 2.5, vector_potential=["y", 0]),
    "ForceAlongField": lambda: nm.general(
        domains.square(3), nonlinearity="u^3/(2 + u^2)", vector_potential=["y", 0]
    ),
    "ContactInteraction, mixture": lambda: nm.mixture(
        domains.square(4), [1, 2], [[3, -1], [-1, 2]], rotation=0.5
    ),
    "Kirchhoff, covariant": lambda: nm.power(
        domains.square(4), 5, kirchhoff=0.3, vector_potential=["y", 0]
    ),
    "Dipolar, axisymmetric": lambda: nm.gpe(domains.space(4, size=1, axisymmetric=True), dipolar=3),
    "PurePower": lambda: nm.henon(domains.square(4), p=2.5, l=1.5),
    "GivenPotential": lambda: nm.general(domains.interval(8), "x*exp(u)", boundary_value=1),
    "GivenForce": lambda: nm.general(domains.interval(8), nonlinearity="x*exp(u)/(2 + u^2)"),
    "ContactInteraction": lambda: nm.gpe(domains.interval(8), interaction=10),
    "ContactInteraction, complex": lambda: nm.gpe(domains.square(4), interaction=3, rotation=0.5),
    "GivenEnergy": system,
    "Kirchhoff": lambda: nm.power(domains.square(4), 5, boundary_value="x", kirchhoff=0.3),
    "GivenIntegrals": lambda: with_terms(
        nm.terms.of_integrals(
            lambda a, b: ufl.sin(a) * ufl.exp(b),
            lambda u: ufl.exp(u) * u.dx(0) ** 2,
            lambda u: u * ufl.ds,
        )
    ),
    "Coulomb": lambda: nm.henon(domains.square(4), 3, boundary_value="x", coulomb=2),
    "Coulomb, far field": lambda: nm.gpe(domains.space(8, size=2, radial=4), coulomb=-2),
    "Coulomb, screened": lambda: with_terms(
        nm.terms.coulomb(3, lambda u: u[0] * ufl.exp(u[1]), screening=2), (2,)
    ),
    "Dipolar": lambda: nm.gpe(domains.space(2, size=1), dipolar=3),
}


def functional_of(problem):
    return Functional(problem, Assembler(problem))


@pytest.fixture(params=PROBLEMS, scope="module")
def alone(request):
    problem, name = PROBLEMS[request.param]().prepared(), request.param.split(",")[0]
    (term,) = (term for term in problem.terms if type(term).__name__ == name)
    problem.terms = (term,)
    return functional_of(problem)


def test_every_term_is_tested():
    assert concrete_subclasses(Term) <= set(PROBLEMS)


def test_residual_gives_the_energy_to_first_order(alone):
    x, w = smooth(alone, 1) / 10, smooth(alone, 2) / 10
    energy, residual = alone.energy_and_residual(x)
    assert energy == approx(alone.energy(x), rel=1e-12)
    slope = dot(alone.assembler.comm, residual, w)
    assert order([alone.energy(x + t * w) - energy - t * slope for t in LENGTHS]) == approx(
        2, abs=0.1
    )


def test_hessian_is_the_derivative_of_the_residual(alone):
    comm, (x, w, v) = alone.assembler.comm, (smooth(alone, seed) / 10 for seed in (1, 2, 3))
    with alone.hessian(x) as hessian:
        bend = dot(comm, v, hessian(w))
        assert dot(comm, w, hessian(v)) == approx(bend, rel=1e-10)
    assert dot(comm, v, alone.hessian_action(x, w)) == approx(bend, rel=1e-10)
    change = alone.residual(x + 1e-5 * w) - alone.residual(x - 1e-5 * w)
    assert dot(comm, v, change) / 2e-5 == approx(bend, rel=1e-7)


def test_term_is_the_same_when_it_is_restated(alone):
    problem, x = alone.problem, smooth(alone, 1) / 10
    again = functional_of(problem.on(SameCells(problem.mesh), problem.degree))
    assert again.energy(x) == approx(alone.energy(x), rel=1e-12)


def test_a_study_knows_its_nonlocal_terms():
    weak, strong = (fingerprint(with_terms(nm.terms.coulomb(c)), Settings()) for c in (0.1, 1.0))
    assert weak["problem"] != strong["problem"]


class Softening(FormTerm):
    def form(self, problem):
        return -0.8 * ufl.inner(ufl.grad(problem.u), ufl.grad(problem.u)) / 2 * problem.dx


class Quartic(FormTerm):
    def form(self, problem):
        return -3 * ufl.SpatialCoordinate(problem.mesh)[0] * problem.u**4 / 4 * problem.dx


@pytest.mark.lengthy
@pytest.mark.parametrize(("term", "factor"), [(Softening, 0.2**2), (Quartic, 1 / 4)])
def test_a_local_term_needs_only_its_form(term, factor):
    problem = nm.henon(domains.ball(16, radial=2), 3, 1)
    plain, result = nm.solve(problem), nm.solve(problem.plus(term()))
    assert result.energy == approx(factor * plain.energy, rel=1e-10)
    assert result.morse_index == plain.morse_index == 3
    assert result.error_estimate == approx(plain.error_estimate, rel=0.1)
