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
from nmom_fem.problem.reduced import reduced_henon, reduced_mesh
from nmom_fem.problem.terms.term import Term
from nmom_fem.runtime.parallel import dot


def with_kirchhoff(problem, strength):
    page, names = (ROOT / "docs/architecture.md").read_text(), {}
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], names)
    return problem.plus(names["Kirchhoff"](fem.Constant(problem.mesh, strength)))


def system():
    V = fem.functionspace(domains.square(4), ("Lagrange", 2, (2,)))
    return nm.Problem(V, energy=lambda u: ufl.cosh(u[0] * u[1].dx(0)), dirichlet="all")


def reduced():
    mesh = reduced_mesh("disk", 8)
    return reduced_henon(
        mesh, "disk", 2, fem.Constant(mesh, 3.0), fem.Constant(mesh, 1.0), odd=True
    )


PROBLEMS = {
    "Kinetic": lambda: nm.power(domains.ball(8, radial=3), 3, boundary_value=0.5),
    "LinearPotential": lambda: nm.power(domains.disk(4), 3, a="sin(3*x)", boundary_value="y"),
    "RotatingFrame": lambda: nm.gpe(domains.square(4), rotation=0.5),
    "PurePower": lambda: nm.henon(domains.square(4), p=2.5, l=1.5),
    "GivenPotential": lambda: nm.general(domains.interval(8), "x*exp(u)", boundary_value=1),
    "ContactInteraction": lambda: nm.gpe(domains.interval(8), interaction=10),
    "ContactInteraction, complex": lambda: nm.gpe(domains.square(4), interaction=3, rotation=0.5),
    "FormTerm": system,
    "_ReducedKinetic": reduced,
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
