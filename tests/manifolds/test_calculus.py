"""The same Taylor tests on each manifold."""

import numpy as np
import pytest
from calculus import norm, smooth
from functionals import two_powers
from pytest import approx

import nmom_fem as nm
from nmom_fem import domains
from nmom_fem.optimize.trust_region import quadratic_model
from nmom_fem.runtime.parallel import dot
from nmom_fem.solver.run import Run
from nmom_fem.solver.settings import Settings
from nmom_fem.solver.setup.choice import open_manifold

PROBLEMS = {
    "PowerNehari": lambda: nm.henon(domains.square(8), p=2.5, l=1.5),
    "Nehari": lambda: two_powers((1, 3), (0.5, 5), cells=20),
    "BasedNehari": lambda: nm.general(domains.interval(20), "0.5*exp(u)"),
    "Pankov": lambda: nm.power(domains.interval(20), 3, a=-5),
    "Sphere": lambda: nm.gpe(domains.interval(20), interaction=10),
    "Sphere, complex": lambda: nm.gpe(domains.square(8), interaction=10, rotation=0.5),
}
LENGTHS = 0.004 / 2.0 ** np.arange(4)


@pytest.fixture(params=PROBLEMS, scope="module")
def manifold(request):
    problem = PROBLEMS[request.param]().prepared()
    with Run(problem.mesh.comm, Settings()) as run:
        opened = open_manifold(run, problem)
        assert type(opened).__name__ == request.param.split(",")[0]
        yield opened


def point_and_tangent(manifold):
    point = manifold.toward(smooth(manifold, 1))
    with manifold.hessian(point) as hessian:
        tangent = manifold.projection(point, hessian).vector(smooth(manifold, 2))
    return point, tangent * point.norm / norm(manifold, tangent)


def order(errors):
    return np.polyfit(np.log(LENGTHS), np.log(np.abs(errors)), 1)[0]


def test_retraction_is_the_identity_to_first_order(manifold):
    point, tangent = point_and_tangent(manifold)
    gaps = [manifold.point(point.x + t * tangent).x - point.x - t * tangent for t in LENGTHS]
    assert order([norm(manifold, gap) for gap in gaps]) == approx(2, abs=0.1)


def test_gradient_gives_the_energy_to_first_order(manifold):
    point, tangent = point_and_tangent(manifold)
    slope = dot(manifold.comm, manifold.riesz.inner(manifold.gradient(point).vector), tangent)
    rests = [
        manifold.retract(point, t * tangent).energy - point.energy - t * slope for t in LENGTHS
    ]
    assert order(rests) == approx(2, abs=0.1)


def test_hessian_gives_the_energy_to_second_order(manifold):
    point, tangent = point_and_tangent(manifold)
    slope = dot(manifold.comm, point.residual, tangent)
    with quadratic_model(manifold, point) as model:
        bend = dot(manifold.comm, tangent, model.hessian(tangent))
    rests = [
        manifold.retract(point, t * tangent).energy - point.energy - t * slope - t**2 * bend / 2
        for t in LENGTHS
    ]
    assert order(rests) == approx(3, abs=0.15)
