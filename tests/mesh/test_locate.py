import numpy as np
import pytest
from dolfinx import fem
from fields import MESHES, WORLD, function_on, space_on, sphere
from mpi4py import MPI

import nmom_fem as nm
from nmom_fem import domains
from nmom_fem.errors import InputError
from nmom_fem.mesh import reference
from nmom_fem.mesh.cellwise import physical_points
from nmom_fem.mesh.points import nearby
from nmom_fem.mesh.points.locate import Locator
from nmom_fem.mesh.points.transfer import interpolate_onto
from nmom_fem.mesh.tagged import owned_cells


def quadratic(x):
    return 1 + x[:, 0] ** 2 - x[:, 0] * x[:, 1] + 2 * x[:, 2]


def from_next_rank(data):
    return WORLD.allgather(data)[(WORLD.rank + 1) % WORLD.size]


def points_in_cells(mesh, count=6):
    """Random points of each owned cell, some on its sides and corners, with their cells."""
    at = np.random.default_rng(0).uniform(-0.2, 0.9, (count, mesh.topology.dim))
    points = physical_points(mesh, reference.clamp(mesh.basix_cell(), at), slice(owned_cells(mesh)))
    return points.reshape(-1, 3), np.repeat(np.arange(len(points), dtype=np.int32), count)


@pytest.mark.parametrize("degree", [1, 3, 8])
@pytest.mark.parametrize("name", MESHES)
def test_values_agree_with_dolfinx_on_another_rank(name, degree):
    mesh = MESHES[name](WORLD)
    u = function_on(mesh, degree)
    points, cells = points_in_cells(mesh)
    expected = u.eval(points, cells, tol=1e-13, maxit=50).ravel() if len(cells) else np.empty(0)
    values, distances = Locator(mesh).evaluate(u, from_next_rank(points))
    np.testing.assert_allclose(values[:, 0], from_next_rank(expected), rtol=0, atol=1e-12)
    assert np.all(distances < 1e-13)


@pytest.mark.parametrize("degree", [(2, 2), [2, 3, 4]])
def test_every_component_is_evaluated(degree):
    mesh = MESHES["ghosted"](WORLD)
    points = points_in_cells(mesh)[0][: None if WORLD.rank == 0 else 0]
    values, _ = Locator(mesh).evaluate(function_on(mesh, degree, quadratic), points)
    assert values.shape == (len(points), len(degree))
    expected = np.outer(quadratic(points), 1 + np.arange(len(degree)))
    np.testing.assert_allclose(values, expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("name", ["triangles", "quadrilaterals", "tetrahedra"])
def test_points_are_found_on_a_strongly_graded_mesh(name):
    build = domains.cube if name == "tetrahedra" else domains.square
    mesh = build(8, cell_type="quadrilateral") if name == "quadrilaterals" else build(8)
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    x[:] = 1e4 ** (x - 1)  # each layer of cells is ten times as thick as the last
    points = from_next_rank(points_in_cells(mesh)[0])
    u = function_on(mesh, 1, lambda x: np.log(x[:, 0]))
    values, distances = Locator(mesh).evaluate(u, points)
    ticks = 1e4 ** np.linspace(-2, 0, 9)
    expected = np.interp(points[:, 0], ticks, np.log(ticks))
    np.testing.assert_allclose(values[:, 0], expected, rtol=1e-6, atol=1e-12)
    assert np.all(distances < 1e-14)


@pytest.mark.parametrize("name", ["interval", "triangles", "tetrahedra", "hexahedra"])
def test_a_point_just_outside_takes_the_value_at_the_wall(name):
    mesh = MESHES[name](WORLD)
    points = np.zeros((200, 3))
    points[:, : mesh.geometry.dim] = np.random.default_rng(1).uniform(
        -1, 1, (200, mesh.geometry.dim)
    )
    points[:, 0] = 1.02
    values, distances = Locator(mesh).evaluate(function_on(mesh, 2, quadratic), points)
    np.testing.assert_allclose(values[:, 0], quadratic(points.clip(-1, 1)), rtol=0, atol=1e-8)
    np.testing.assert_allclose(distances, 0.02, rtol=1e-12)


@pytest.mark.parametrize("build", [domains.lshape, domains.annulus, domains.ball, "sphere"])
def test_outside_values_do_not_depend_on_the_ranks(build):
    ticks = np.linspace(-1.5, 1.5, 13)  # many of these are equally far from several cells
    points = np.stack(np.meshgrid(ticks, ticks, [0, 0.25]), axis=-1).reshape(-1, 3)
    answers = []
    for comm in (WORLD, MPI.COMM_SELF):
        mesh = MESHES[build](comm) if build == "sphere" else build(4, comm=comm)
        answers.append(np.column_stack(Locator(mesh).evaluate(function_on(mesh, 2), points)))
    assert np.isfinite(answers[0]).all()
    assert np.all(answers[0][:, 1] >= np.abs(points).max(axis=1) - 1.01)
    np.testing.assert_allclose(*answers, rtol=0, atol=1e-12)


def test_a_point_that_is_not_finite_is_refused_on_every_rank():
    mesh = MESHES["triangles"](WORLD)
    with pytest.raises(InputError, match="not finite"):
        Locator(mesh).evaluate(function_on(mesh, 1), np.full((int(WORLD.rank == 0), 3), np.nan))


@pytest.mark.parametrize(
    ("source", "target", "degrees"),
    [
        ("triangles", "disk", (2, 5)),
        ("two cells", "ghosted", ([2, 3], (4, 2))),
        ("quadrilaterals", "two cells", ((2, 2), [1, 3])),
        ("hexahedra", "tetrahedra", (2, 3)),
    ],
)
def test_interpolation_onto_another_mesh_keeps_a_quadratic(source, target, degrees):
    u = function_on(MESHES[source](WORLD), degrees[0], quadratic)
    expected = function_on(MESHES[target](WORLD), degrees[1], quadratic)
    moved = interpolate_onto(u, expected.function_space)
    np.testing.assert_allclose(moved.x.array, expected.x.array, rtol=0, atol=1e-12)


def test_interpolation_agrees_with_dolfinx_between_degrees():
    mesh = MESHES["ball"](WORLD)
    u, expected = function_on(mesh, 3), fem.Function(space_on(mesh, 4))
    expected.interpolate(u)
    moved = interpolate_onto(u, expected.function_space)
    np.testing.assert_allclose(moved.x.array, expected.x.array, rtol=0, atol=1e-12)


def test_interpolation_needs_as_many_components():
    mesh = MESHES["triangles"](WORLD)
    with pytest.raises(InputError, match="components"):
        interpolate_onto(function_on(mesh, 1), space_on(mesh, [1, 1]))


@pytest.mark.parametrize("kind", ["triangles", "disk", "ball", "sphere"])
def test_a_locator_for_a_few_points_searches_fewer_cells_and_finds_the_same(kind, monkeypatch):
    monkeypatch.setattr(nearby, "_WORTH_CHOOSING", 0)
    sizes = {
        "triangles": (nm.domains.square, 40),
        "disk": (nm.domains.disk, 40),
        "ball": (nm.domains.ball, 14),
    }
    mesh = sizes[kind][0](sizes[kind][1]) if kind in sizes else sphere(WORLD, 16)
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", 2)))
    u.interpolate(lambda x: np.sin(3 * x[0]) + x[1])
    points = np.array([[0.6, 0.8, 0], [-0.8, 0.6, 0]])[: 2 * (WORLD.rank == WORLD.size - 1)]
    kept = WORLD.allreduce(len(nearby.find_nearby_cells(mesh, points)))
    assert 0 < kept < mesh.topology.index_map(mesh.topology.dim).size_global / 2
    found, expected = (Locator(mesh, only).evaluate(u, points)[0] for only in (points, None))
    assert found == pytest.approx(expected, abs=1e-12)
