"""The cheaper levels: multigrid on grids, and the way up from a coarser box."""

import numpy as np
import pytest
from dolfinx import mesh as dmesh
from fields import WORLD

import nmom_fem as nm
from nmom_fem.discrete import grids, spreading
from nmom_fem.discrete.riesz import SolverChoice
from nmom_fem.discrete.spaces import nodes
from nmom_fem.levels.level import Level
from nmom_fem.levels.transfer import Transfer
from nmom_fem.runtime.parallel import dot, largest

EVEN = {
    "square": lambda: nm.henon(nm.domains.square(90), 3, degree=1),
    "tiny disk": lambda: nm.henon(nm.domains.disk(90, size=1e-8), 3, degree=1),
    "dumbbell": lambda: nm.power(nm.domains.dumbbell(200), 3, a=1, degree=1, dirichlet="none"),
    "cube": lambda: nm.power(nm.domains.cube(16), 3, a="1 + 300*x^2", degree=1),
}


@pytest.mark.parametrize("name", EVEN)
def test_a_cycle_on_grids_gains_a_factor_of_five(name, monkeypatch):
    monkeypatch.setattr(Level, "factor", None)
    with Level(EVEN[name]()) as even:
        riesz, load = even.riesz, even.functional.l2.volumes
        assert riesz.description == "preonly + mg"
        exact, x = riesz.solve(load), np.zeros_like(load)
        for _ in range(5):
            x += riesz.precondition(load - riesz.inner(x))
        assert dot(WORLD, x - exact, riesz.inner(x - exact)) < 0.2**10 * dot(WORLD, exact, load)


@pytest.mark.parametrize(
    "make",
    [
        lambda: nm.henon(nm.domains.lshape(), 3, degree=1),
        lambda: nm.power(dmesh.create_unit_square(WORLD, 9, 9), 3, a=1, degree=1, dirichlet="none"),
    ],
    ids=["graded", "a free wall, which may be a slit"],
)
def test_grids_are_not_used_where_they_would_be_slow(make):
    with Level(make()) as uneven:
        assert grids.find_spacing(uneven.assembler) is None


def test_options_for_gamg_choose_it(monkeypatch):
    monkeypatch.setattr(Level, "factor", None)
    choice = SolverChoice({"pc_gamg_threshold": 0.01})
    with Level(EVEN["square"](), choice) as tuned:
        assert tuned.riesz.description == "preonly + gamg"


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    ("domain", "options"),
    [("square", {"size": [2, 0.5]}), ("square", {"cell_type": "quadrilateral"}), ("cube", {})],
)
def test_spreading_is_exact_for_cubics(domain, options, degree):
    def cubic(space):
        x, y, z = nodes(space)[0].T
        return (x - 0.3) ** 3 * (1 + y + y**3) + z**3 * y - z

    def on(cells, degree):
        mesh = getattr(nm.domains, domain)(cells, **options)
        return Level(nm.power(mesh, 3, a=1, degree=degree, dirichlet="none"))

    with on(2, 2) as small, on(7, degree) as large:
        for source, target in ((small, large), (large, small)):
            assert spreading.can_spread(source.problem.space, target.problem.space)
            spread = Transfer(source, target).state(cubic(source.problem.space))
            assert largest(WORLD, np.abs(spread - cubic(target.problem.space))) < 1e-12


@pytest.mark.lengthy
def test_a_large_smooth_problem_takes_few_steps_on_its_own_mesh():
    result = nm.solve(nm.henon(nm.domains.square(140), 3, 2), initial="(1-x^2)*(1-y^2)*exp(x+y)")
    assert result.energy == pytest.approx(45.0265704, rel=1e-6)
    assert result.morse_index == 1
    assert result.iterations <= 9
