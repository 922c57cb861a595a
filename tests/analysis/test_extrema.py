import basix
import numpy as np
import pytest
from fields import MESHES, WORLD, function_on

from nmom_fem.discrete.extrema import extrema
from nmom_fem.mesh.cellwise import components
from nmom_fem.mesh.points.locate import Locator
from nmom_fem.runtime.parallel import largest, smallest

STRAIGHT = ["interval", "two cells", "ghosted", "quadrilaterals", "tetrahedra", "hexahedra"]


@pytest.mark.parametrize("degree", [2, 4])
@pytest.mark.parametrize("name", STRAIGHT)
def test_a_peak_between_the_nodes_is_exact(name, degree):
    mesh = MESHES[name](WORLD)
    top = np.array([0.137, -0.291, 0.413])[: mesh.geometry.dim]

    def hill(x):
        square = ((x[:, : len(top)] - top) ** 2).sum(axis=1)
        return 3 - square - (degree == 4) * square**2

    found = extrema(function_on(mesh, degree, hill))
    assert found.max_value == pytest.approx(3, abs=5e-14)
    assert found.peak == pytest.approx(top, abs=1e-10)
    assert found.min_value == pytest.approx(hill(-np.sign(top)[None])[0], rel=1e-14)


@pytest.mark.parametrize("name", ["triangles", "tetrahedra", "hexahedra"])
def test_a_peak_on_the_boundary_is_exact(name):
    mesh = MESHES[name](WORLD)
    u = function_on(mesh, 3, lambda x: x[:, 0] ** 3 - (x[:, 1] - 0.23) ** 2 - x[:, 2] ** 2)
    found = extrema(u)
    assert found.max_value == pytest.approx(1, abs=1e-14)
    assert found.peak == pytest.approx([1, 0.23, 0][: mesh.geometry.dim], abs=1e-10)


@pytest.mark.parametrize("degree", [1, 3, 6, [2, 3]])
@pytest.mark.parametrize("name", ["interval", "disk", "bent quadrilaterals", "ball", "sphere"])
def test_no_sample_of_a_rough_function_lies_outside_the_range(name, degree):
    mesh = MESHES[name](WORLD)
    u = function_on(mesh, degree)
    u.x.array[:] = np.random.default_rng(WORLD.rank).normal(size=len(u.x.array))
    u.x.scatter_forward()
    found = extrema(u)
    steps = {1: 1000, 2: 60, 3: 25}[mesh.topology.dim]
    lattice = basix.create_lattice(mesh.basix_cell(), steps, basix.LatticeType.equispaced, True)
    samples = np.array([part.at(u.x.array, lattice) for part in components(u.function_space)])
    assert largest(WORLD, samples) <= found.max_value + 1e-13
    assert smallest(WORLD, samples) >= found.min_value - 1e-13
    at_peak, _ = Locator(mesh).evaluate(u, np.pad(found.peak, (0, 3 - len(found.peak))))
    assert at_peak.max() == pytest.approx(found.max_value, abs=1e-12)


def test_a_constant_has_one_value():
    found = extrema(function_on(MESHES["hexahedra"](WORLD), 5, lambda x: np.full(len(x), 0.7)))
    assert (found.min_value, found.max_value) == (0.7, 0.7)


def test_a_function_that_is_not_finite_has_no_range():
    u = function_on(MESHES["ghosted"](WORLD), 2)
    u.x.array[: int(WORLD.rank == 0)] = np.nan
    found = extrema(u)
    assert np.isnan([found.max_value, found.min_value, *found.peak]).all()
