"""The same Taylor tests on each manifold."""

import numpy as np
import pytest
from calculus import LENGTHS, concrete_subclasses, norm, order, smooth
from functionals import two_powers
from pytest import approx

import nmom_fem as nm
from nmom_fem import domains
from nmom_fem.manifolds.anchored import Anchored, Passes
from nmom_fem.manifolds.free import Free
from nmom_fem.manifolds.protocol import Manifold
from nmom_fem.optimize.objective import Objective
from nmom_fem.runtime.parallel import dot
from nmom_fem.solver.choice import choose_search
from nmom_fem.solver.run import Run
from nmom_fem.solver.settings import Settings

PROBLEMS = {
    "PowerNehari": lambda: nm.henon(domains.square(8), p=2.5, l=1.5),
    "Nehari": lambda: two_powers((1, 3), (0.5, 5), cells=20),
    "BasedNehari": lambda: nm.general(domains.interval(20), "0.5*exp(u)"),
    "Free": lambda: nm.general(domains.interval(20), "0.5*exp(u)", boundary_value="x"),
    "NodalNehari": lambda: nm.henon(domains.interval(20), p=3, l=1),
    "Pankov": lambda: nm.power(domains.interval(20), 3, a=-5),
    "Sphere": lambda: nm.gpe(domains.interval(20), interaction=10),
    "Sphere, complex": lambda: nm.gpe(domains.square(8), interaction=10, rotation=0.5),
    "Anchored": lambda: nm.gpe(domains.interval(20), interaction=10),
    "Passes": lambda: nm.general(domains.interval(20), "0.5*exp(u)"),
}
# Those that no search opens, from the level of one. The anchor is far, so that no step is too long.
WRAPPED = {
    "Anchored": lambda level: Anchored(level, 20 * level.assembler.ones()),
    "Passes": lambda level: Passes(level, [Free(level).point(20 * level.assembler.ones())], None),
}
SETTINGS = {"Free": Settings(stable=True), "NodalNehari": Settings(sign_changing=True)}


@pytest.fixture(params=PROBLEMS, scope="module")
def manifold(request):
    problem = PROBLEMS[request.param]().prepared()
    with Run(problem.mesh.comm, SETTINGS.get(request.param, Settings())) as run:
        opened = choose_search(run, problem).manifold
        opened = WRAPPED[request.param](opened.level) if request.param in WRAPPED else opened
        assert type(opened).__name__ == request.param.split(",")[0]
        yield opened


def point_and_tangent(manifold):
    # With no value near 0, whose sign a short step would change.
    signs = np.where(manifold.level.assembler.nodes[0][:, 0] > 0.32, -1, 1)
    point = manifold.toward(smooth(manifold.level, 1) * (signs if manifold.morse_index == 2 else 1))
    with manifold.hessian(point) as hessian:
        tangent = manifold.projection(point, hessian).vector(smooth(manifold.level, 2))
    return point, tangent * norm(manifold, manifold.offset(point)) / norm(manifold, tangent)


def test_every_manifold_is_tested():
    assert concrete_subclasses(Manifold) <= set(PROBLEMS)


def test_retraction_is_the_identity_to_first_order(manifold):
    point, tangent = point_and_tangent(manifold)
    gaps = [manifold.point(point.x + t * tangent).x - point.x - t * tangent for t in LENGTHS]
    sizes = [norm(manifold, gap) for gap in gaps]
    if manifold.retracted_along(point):
        assert order(sizes) == approx(2, abs=0.1)
    else:
        assert max(sizes) < 1e-14 * point.norm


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
    with Objective(manifold).model(point) as model:
        bend = dot(manifold.comm, tangent, model.hessian(tangent))
    rests = [
        manifold.retract(point, t * tangent).energy - point.energy - t * slope - t**2 * bend / 2
        for t in LENGTHS
    ]
    assert order(rests) == approx(3, abs=0.15)
