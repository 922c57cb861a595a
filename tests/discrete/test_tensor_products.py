"""Sum factorisation and fast diagonalisation give what plain tables and matrices give."""

import basix
import numpy as np
import pytest
from fields import WORLD
from pytest import approx

import nmom_fem as nm
from nmom_fem.discrete import polynomials
from nmom_fem.discrete.assembly import Assembler, Operator
from nmom_fem.discrete.grid import Grid
from nmom_fem.discrete.matrix_free import MatrixFree
from nmom_fem.discrete.separable import FastDiagonalisation
from nmom_fem.mesh.tensor_products import FactoredTable, evaluate_jets
from nmom_fem.runtime.parallel import largest

HEXAHEDRON = basix.CellType.hexahedron
ELEMENT = basix.create_element(
    basix.ElementFamily.P, HEXAHEDRON, 5, basix.LagrangeVariant.gll_warped
)
WEIGHTS = np.random.default_rng(0).normal(size=(3, ELEMENT.dim))


def posed(cells, degree, a=2.0):
    return nm.power(nm.domains.space(cells, size=3, cell_type="hexahedron"), 3, a=a, degree=degree)


def noise(assembler):
    return assembler.constrained(np.random.default_rng(WORLD.rank).normal(size=assembler.size))


def assert_close(found, expected):
    assert largest(WORLD, np.abs(found - expected)) < 1e-10 * largest(WORLD, np.abs(expected))


@pytest.mark.parametrize("axis", [None, 0, 1, 2])
def test_a_factored_table_is_the_plain_one(axis):
    points = basix.make_quadrature(HEXAHEDRON, 7)[0]
    plain = ELEMENT.tabulate(1, points)[0 if axis is None else 1 + axis, :, :, 0]
    table = FactoredTable.of(ELEMENT, points, axis)
    assert WEIGHTS @ table == approx(WEIGHTS @ plain.T, abs=1e-10)
    assert (WEIGHTS @ table) @ table.T == approx(WEIGHTS @ plain.T @ plain, abs=1e-8)


def test_scattered_points_have_no_factored_table_but_have_jets():
    points = np.random.default_rng(1).random((3, 3))
    assert FactoredTable.of(ELEMENT, points) is None
    plain = np.einsum("dni,ni->nd", ELEMENT.tabulate(2, points)[..., 0], WEIGHTS)
    assert evaluate_jets(ELEMENT, WEIGHTS, points) == approx(plain, abs=1e-9)


def test_a_summit_between_nodes_is_bounded_and_found():
    summit = np.array([0.31, 0.52, 0.77])
    weights = 1 - (ELEMENT.points - summit) ** 2 @ [1, 2, 3]
    lower, upper = polynomials.bounds(ELEMENT, weights[:, None])
    assert lower == approx(weights.min()) and 1 <= upper < 1.5
    _, points, values = polynomials.local_maxima(ELEMENT, weights[None])
    assert (points[0], values[0]) == (approx(summit), approx(1))


def test_a_product_without_a_matrix_is_that_with_one():
    problem = posed(2, 4, "2 + sin(x*y) + z^2")
    assembler, form = Assembler(problem), problem.quadratic_form()
    free, stored = MatrixFree(assembler, form, 1.0), Operator(assembler.matrix(form))
    assert_close(free(x := noise(assembler)), stored(x))
    assert_close(free.diagonal(), stored.diagonal())
    stored.close()


def test_fast_diagonalisation_inverts_a_constant_coefficient():
    problem = posed(4, 3)
    assembler = Assembler(problem)
    action, x = assembler.action(problem.quadratic_form()), noise(assembler)
    assert_close(FastDiagonalisation(assembler, action)(assembler.constrained(action(x))), x)


def test_a_polynomial_goes_from_grid_to_grid_unchanged():
    def polynomial(assembler):
        x, y, z = assembler.nodes[0].T
        return (x - 1) ** 3 * (y + 2) ** 2 * z + y

    source, target = Assembler(posed(4, 3)), Assembler(posed(6, 4))
    assert_close(Grid(source).interpolate(polynomial(source), Grid(target)), polynomial(target))
