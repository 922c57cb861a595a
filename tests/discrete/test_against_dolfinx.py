"""The quick paths against plain DOLFINx, on seeded random expressions, elements and meshes."""

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from dolfinx import mesh as dmesh
from mesh_files import COMM

import nmom_fem as nm
from nmom_fem.discrete.assembly import Assembler
from nmom_fem.discrete.dense import DenseForm
from nmom_fem.discrete.pointwise import values_at
from nmom_fem.levels.functional import Functional
from nmom_fem.mesh.cellwise import with_geometry_degree
from nmom_fem.mesh.tagged import local_cells
from nmom_fem.problem.terms.quadratic import Kinetic

pytestmark = pytest.mark.lengthy
SEEDS = [seed if seed < 2 else pytest.param(seed, marks=pytest.mark.slow) for seed in range(10)]
CELLS = ("triangle", "interval", "quadrilateral", "tetrahedron", "hexahedron")
UNARY = [
    *(ufl.sin, ufl.tanh, ufl.atan, ufl.erf, abs, ufl.sign, ufl.variable),
    lambda a: a**3,
    lambda a: abs(a) ** 1.7,
    lambda a: (2 + ufl.cos(a)) ** -2,
    lambda a: ufl.ln(1 + a * a),
    lambda a: ufl.max_value(ufl.sqrt(a), 0.5),
    lambda a: ufl.bessel_J(1, a),
    lambda a: ufl.diff(ufl.sin(v := ufl.variable(a)) * v, v),
]
BINARY = [
    lambda a, b: a + b,
    lambda a, b: a * b,
    lambda a, b: a / (2 + b * b),
    lambda a, b: (2 + ufl.sin(a)) ** ufl.cos(b),
    lambda a, b: ufl.conditional(ufl.Or(a > 0.37, ufl.Not(b < 0.71)), a, 2 * b),
    ufl.min_value,
]


def pick(random, choices):
    return choices[random.integers(len(choices))]


def bent_mesh(random, cell):
    kind = dmesh.to_type(cell)
    dimension = dmesh.cell_dim(kind)
    create = (dmesh.create_unit_interval, dmesh.create_unit_square, dmesh.create_unit_cube)
    mesh = create[dimension - 1](COMM, *([6], [3, 2, kind], [2, 2, 2, kind])[dimension - 1])
    mesh = with_geometry_degree(mesh, int(random.integers(1, 3)))
    x = mesh.geometry.x[:, :dimension]
    x += 0.1 * np.sin(x @ random.normal(size=(dimension, dimension)))
    return mesh


def random_function(random, mesh, element):
    function = fem.Function(fem.functionspace(mesh, element))
    function.x.array[:] = np.random.default_rng(random.integers(99)).random(len(function.x.array))
    function.x.scatter_forward()
    return function


def list_leaves(random, mesh):
    """Scalars made of each kind of terminal that a script may use."""
    cell, dimension, x = mesh.basix_cell(), mesh.geometry.dim, ufl.SpatialCoordinate(mesh)

    def lagrange(degree=2, **options):
        return basix.ufl.element("Lagrange", cell, degree, **options)

    def function(element):
        return random_function(random, mesh, element)

    symmetric, variable = lagrange(1, shape=(2, 2), symmetry=True), ufl.variable(x)
    mixed = function(basix.ufl.mixed_element([symmetric, lagrange(), lagrange(1, shape=(2,))]))
    legendre = lagrange(lagrange_variant=basix.LagrangeVariant.legendre, discontinuous=True)
    matrix, vector = fem.Constant(mesh, random.random((2, 2))), function(lagrange(shape=(2,)))
    leaves = [x[dimension - 1], ufl.dot(variable, variable), fem.Constant(mesh, 0.3), matrix[1, 0]]
    leaves += [function(each) for each in (lagrange(3), legendre, ("DG", 0))]
    leaves += [*mixed, function(symmetric)[1, 0], ufl.det(matrix), vector[1], vector[0].dx(0)]
    leaves += [ufl.dot(ufl.variable(vector), matrix * vector), ufl.det(ufl.Jacobian(mesh))]
    if dimension > 1:
        leaves.append(function(basix.ufl.element("N1curl", cell, 1))[1])
    return leaves


def compose(random, leaves, depth=3):
    if depth == 0:
        return pick(random, leaves)
    operation = pick(random, UNARY + 2 * BINARY)
    return operation(
        *(compose(random, leaves, depth - 1) for _ in range(1 + (operation in BINARY)))
    )


def begin(seed):
    random = np.random.default_rng(seed)
    mesh = bent_mesh(random, CELLS[seed % len(CELLS)])
    return random, mesh, list_leaves(random, mesh)


def assembled(form):
    vector = fem.assemble_vector(fem.form(form))
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: vector.index_map.size_local * vector.block_size]


@pytest.mark.parametrize("seed", SEEDS)
def test_values_at_points(seed):
    random, mesh, leaves = begin(seed)
    expressions = leaves + [compose(random, leaves) for _ in range(12)]
    points, cells = basix.make_quadrature(mesh.basix_cell(), 3)[0], np.arange(local_cells(mesh))
    expected = fem.Expression(ufl.as_vector(expressions), points).eval(mesh, cells.astype(np.int32))
    for expression, values in zip(expressions, np.moveaxis(expected, 2, 0), strict=True):
        found = values_at(expression, mesh, points)
        assert np.allclose(found, values, rtol=1e-10, atol=1e-12), expression


@pytest.mark.parametrize("seed", SEEDS)
def test_dense_form(seed):
    random, mesh, leaves = begin(seed)
    w = random_function(random, mesh, ("Lagrange", int(random.integers(1, 4))))
    u, v = ufl.TrialFunction(w.function_space), ufl.TestFunction(w.function_space)
    k, a = (compose(random, leaves, 2) for _ in range(2))
    first, second = (ufl.dx(degree=int(degree)) for degree in random.integers(0, 7, 2))
    form = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * first + u * a * v * second
    image = fem.Function(w.function_space)
    DenseForm.read(form, w.function_space).add_action(w.x.array, image.x.array)
    image.x.scatter_reverse(la.InsertMode.add)
    expected = assembled(ufl.action(form, w))
    assert np.allclose(image.x.array[: len(expected)], expected, rtol=1e-9, atol=1e-11)
    q = random_function(random, mesh, basix.ufl.quadrature_element(mesh.basix_cell(), degree=2))
    others = k * u * v * ufl.ds(degree=2), u * v * ufl.dx(scheme="vertex", degree=1)
    for other in (*others, q * u * v * ufl.dx(degree=8)):
        assert DenseForm.read(form + other, w.function_space) is None


@pytest.mark.parametrize("seed", SEEDS)
def test_energy_and_residual_of_a_named_equation(seed):
    random, mesh, leaves = begin(seed)
    a, g = (compose(random, leaves, 2) for _ in range(2))

    def potential(u):
        return g * ufl.cosh(u) + ufl.variable(u) ** 4

    problem = nm.general(mesh, potential, a=2 + ufl.sin(a), dirichlet="none")
    u = random_function(random, mesh, problem.space.ufl_element())
    density = (2 + ufl.sin(a)) * u**2 / 2 - potential(u)
    kinetic = 0.5 * Kinetic().bilinear(problem, u, u)  # which has a rule of its own
    expected = kinetic + density * ufl.dx(degree=problem.quadrature_degree)
    assembler = Assembler(problem)
    functional, x = Functional(problem, assembler), assembler.values(u)
    energy = COMM.allreduce(fem.assemble_scalar(fem.form(expected)))
    assert functional.energy(x) == pytest.approx(energy, rel=1e-10)
    assert np.allclose(functional.residual(x), assembled(ufl.derivative(expected, u)), atol=1e-10)
