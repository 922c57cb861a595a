"""A study that release 0.2.0 left unfinished is still known for the same study."""

import json

import pytest
import ufl
from dolfinx import fem
from places import TESTS

import nmom_fem as nm
from nmom_fem import domains
from nmom_fem.solver.settings import Settings
from nmom_fem.storage.tables import plain
from nmom_fem.studies.parameters import fingerprint


def own_energy():
    V = fem.functionspace(domains.ball(8, radial=3), ("Lagrange", 2))
    k = fem.Constant(V.mesh, 0.3)
    return nm.Problem(V, energy=lambda u: u.dx(0) ** 2 - k * ufl.exp(u), dirichlet="all")


PROBLEMS = {
    "henon": lambda: nm.henon(domains.disk(4), 2.5, 1.5),
    "nlse": lambda: nm.nlse(domains.square(4), 4, -2, boundary_value=0.1),
    "radial power": lambda: nm.power(domains.space(8, radial=4), 2, a=3, g=5),
    "formulas": lambda: nm.general(domains.interval(4), "k*exp(u)", a="x", constants={"k": 2}),
    "gradient": lambda: nm.general(domains.interval(4), lambda u: u**4 * u.dx(0) ** 2, a=2),
    "gpe": lambda: nm.gpe(domains.ball(8, radial=3), trap=3, interaction=10, mass=2),
    "rotating gpe": lambda: nm.gpe(domains.plane(4), interaction=10, rotation=0.5),
    "own energy": own_energy,
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_definition_is_the_stored_one(name):
    stored = json.loads((TESTS / "samples/definitions-0.2.0.json").read_text())
    assert plain(fingerprint(PROBLEMS[name](), Settings())) == stored[name]
