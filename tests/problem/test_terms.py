"""The same Taylor tests on each term, and the manual's example of a new one."""

import re

import numpy as np
import pytest
import ufl
from calculus import LENGTHS, concrete_subclasses, order, smooth
from dolfinx import fem
from exact import HENON
from places import ROOT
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


def with_kirchhoff(problem, strength, angular_change=None):
    page, names = (ROOT / "docs/architecture.md").read_text(), {}
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], names)
    if angular_change:
        names["_Assembled"].angular_change = angular_change
    return problem.plus(names["Kirchhoff"](fem.Constant(problem.mesh, strength)))


def system():
    V = fem.functionspace(domains.square(4), ("Lagrange", 2, (2,)))
    return nm.Problem(V, energy=lambda u: ufl.cosh(u[0] * u[1].dx(0)), dirichlet="all")


PROBLEMS = {
    "Kinetic": lambda: nm.power(domains.ball(8, radial=3), 3, boundary_value=0.5),
    "LinearPotential": lambda: nm.power(domains.disk(4), 3, a="sin(3*x)", boundary_value="y"),
    "RotatingFrame": lambda: nm.gpe(domains.square(4), rotation=0.5),
    "PurePower": lambda: nm.henon(domains.square(4), p=2.5, l=1.5),
    "GivenPotential": lambda: nm.general(domains.interval(8), "x*exp(u)", boundary_value=1),
    "GivenForce": lambda: nm.general(domains.interval(8), nonlinearity="x*exp(u)/(2 + u^2)"),
    "ContactInteraction": lambda: nm.gpe(domains.interval(8), interaction=10),
    "ContactInteraction, complex": lambda: nm.gpe(domains.square(4), interaction=3, rotation=0.5),
    "GivenEnergy": system,
    "Kirchhoff": lambda: with_kirchhoff(nm.power(domains.square(4), 5, boundary_value="x"), 0.3),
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


def test_a_new_term_needs_no_other_change():
    """Kirchhoff's solution is t times the plain one, with 1 + B t² S = t^(p - 1)."""
    strength, square = 0.1, 4 * HENON["interval", 3, 0].energy
    t2 = 1 / (1 - strength * square)
    exact = t2 * square / 2 + (strength * square - 1) * t2**2 * square / 4
    result = nm.solve(with_kirchhoff(nm.power(domains.interval(16), 3), strength), accuracy=1e-8)
    assert (result.converged, result.morse_index, result.warnings) == (True, 1, [])
    assert np.abs(result.energy / exact - 1) < 1e-8


def test_a_nonlocal_term_has_an_honest_estimate_whatever_its_stiffness():
    square = 4 * HENON["interval", 3, 0].energy
    for strength in (0.8 / square, -50 / square):
        t2 = 1 / (1 - strength * square)
        exact = t2 * square / 2 + (strength * square - 1) * t2**2 * square / 4
        start = "(1 - x^2) * cos(x / 2)"
        result = nm.solve(
            with_kirchhoff(nm.power(domains.interval(32), 3), strength), initial=start
        )
        assert 1 < result.error_estimate / abs(result.energy / exact - 1) < 10


def test_a_nonlocal_term_on_a_radial_mesh_needs_its_angular_modes():
    def angular_change(self, x, stiffness):
        (square, image), assembler = self.stretch(x), self.assembler
        across = assembler.action(assembler.discretisation.centrifugal_form())
        return lambda w: (
            self.strength
            * (
                square * stiffness * assembler.constrained(across(w))
                - 2 * dot(assembler.comm, image, w) * image
            )
        )

    plain = nm.henon(domains.ball(48, radial=2), 5, 1)
    with pytest.raises(nm.InputError, match="angular modes"):
        nm.solve(with_kirchhoff(plain, 0.3))
    result = nm.solve(with_kirchhoff(plain, 0.3, angular_change))
    assert result.morse_index == nm.solve(plain).morse_index == 3


def test_a_study_knows_its_nonlocal_terms():
    plain = nm.power(domains.interval(4), 5)
    weak, strong = (fingerprint(with_kirchhoff(plain, b), Settings()) for b in (0.1, 1.0))
    assert weak != strong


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
