"""What the loop promises of its iterates."""

from contextlib import closing, contextmanager
from itertools import pairwise

import numpy as np
import pytest
from calculus import norm, smooth
from pytest import approx

import nmom_fem as nm
from nmom_fem.discrete.assembly import Operator
from nmom_fem.levels.level import Level
from nmom_fem.manifolds.free import Free
from nmom_fem.manifolds.nehari import nehari_manifold
from nmom_fem.optimize.composition import compose
from nmom_fem.optimize.loop import minimise
from nmom_fem.optimize.method_choice import Method
from nmom_fem.optimize.newton import KrylovSpace
from nmom_fem.optimize.objective import Objective
from nmom_fem.optimize.stopping import Stopping
from nmom_fem.problem.terms.form import CompiledForm
from nmom_fem.runtime.parallel import dot


@contextmanager
def manifold_of(problem):
    with Level(problem) as level:
        yield nehari_manifold(level)


def compiled(level):
    return CompiledForm(level.problem, level.functional.l2, level.problem.energy_form())


@pytest.mark.parametrize("p", [1.5, 2, 3, 4.2])
def test_fast_path_equals_the_assembled_ufl_forms(p):
    with manifold_of(nm.henon(nm.domains.disk(8), p, 1.5)) as manifold:
        fast, plain = manifold.functional, compiled(manifold.level)
        x, w = smooth(manifold.level, 1) - smooth(manifold.level, 2), smooth(manifold.level, 3)
        assert fast.energy(x) == approx(plain.energy(x), rel=1e-12)
        assert fast.residual(x) == approx(plain.residual(x), rel=1e-10, abs=1e-11)
        with fast.hessian(x) as ours, plain.hessian(x) as theirs:
            assert ours(w) == approx(theirs(w), rel=1e-10, abs=1e-11)


@pytest.mark.parametrize("name", ["steepest", "lbfgs", "cg", "newton"])
@pytest.mark.parametrize("seed", range(8))
def test_iterates_stay_on_the_manifold_and_descend(name, seed):
    p, l = np.linspace(1.2, 7, 8)[seed], np.linspace(0, 4, 8)[3 * seed % 8]
    with manifold_of(nm.henon(nm.domains.square(8), p, l)) as manifold:
        objective = Objective(manifold)
        direction, step_rule = compose(Method(name), objective)
        plain, iterates = compiled(manifold.level), []

        def checked_rule(point, gradient, step):
            scale = point.norm * norm(manifold, step)
            assert abs(dot(manifold.comm, plain.residual(point.x), point.x)) < 1e-10 * point.norm**2
            normal = plain.hessian_action(point.x, point.x) + plain.residual(point.x)
            assert abs(dot(manifold.comm, normal, step)) < 1e-8 * scale
            assert dot(manifold.comm, point.residual, step) < 0
            return step_rule(point, gradient, step)

        start, stopping = (
            manifold.point(smooth(manifold.level, seed)),
            Stopping(1e-5, max_iterations=25),
        )
        parts = direction, checked_rule
        minimise(objective, start, parts, stopping, lambda _, iterate: iterates.append(iterate))
    assert len(iterates) > 2
    for old, new in pairwise(iterates):
        assert new.energy <= new.reference_energy <= old.reference_energy * (1 + 1e-13)


def test_reference_energy_is_the_papers_average():
    result = nm.solve(
        nm.henon(nm.domains.square(8), p=2.5, l=1.5),
        method="steepest",
        initial="(2 + x) * (1 - y^2)",
        rho=0.6,
    )
    average, weight = result.history[0]["energy"], 1
    for row in result.history[1 : len(result.history) // 2]:
        average = (0.6 * weight * average + row["energy"]) / (0.6 * weight + 1)
        weight = 0.6 * weight + 1
        assert row["reference_energy"] == approx(average, rel=1e-10)


def test_newton_converges_superlinearly_beside_a_null_direction():
    problem = nm.henon(nm.domains.disk(12), 3, 1, degree=4)
    result = nm.solve(problem, method="newton", starts=1, tol=1e-11)
    norms = [row["gradient_norm"] / result.h_norm for row in result.history]
    assert (result.converged, result.nullity) == (True, 1)
    assert result.iterations < 15
    assert norms[-1] / norms[-2] < 0.01 * norms[2] / norms[1]


@pytest.mark.parametrize("radius", [1, 1e-6, 1e-30])
def test_newtons_step_keeps_within_any_radius(radius):
    """Or halving the radius after a poor step would never end."""
    with Level(nm.henon(nm.domains.interval(16), 3)) as level:
        manifold = Free(level)
        point = manifold.point(smooth(manifold.level, 1))
        with Objective(manifold).model(point) as model:
            step, length, _ = KrylovSpace(manifold.comm, model, model.residual, 0.01).solve(radius)
        true_length = dot(manifold.comm, step, manifold.riesz.inner(step)) ** 0.5
    assert 0 < length <= radius and true_length / length == approx(1)


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (nm.gpe, {"interaction": 50, "rotation": 0.5}),
        (nm.gpe, {"interaction": 0}),
        (nm.general, {"potential": "x*u", "mass": 1}),
    ],
)
def test_the_sparse_hessian_is_the_operator(make, options):
    problem = make(nm.domains.square(6, size=4), **options)
    with Level(problem.prepared()) as level:
        x, w = smooth(level, 1), smooth(level, 2)
        with closing(Operator(level.functional.sparse_hessian(x))) as matrix:
            product = matrix(w)
        with level.functional.hessian(x) as operator:
            assert product == approx(operator(w), rel=1e-10, abs=1e-11)
