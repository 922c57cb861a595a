"""Compiled forms and expressions give the right numbers, on any number of ranks."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

from nmom_fem.errors import InputError
from nmom_fem.runtime.forms.jit import compile_expression, compile_form


@pytest.fixture(scope="module")
def space():
    return fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 12), ("Lagrange", 1))


def test_diagonal_of_the_mass_matrix(space):
    mass = ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx
    diagonal = fem.assemble_vector(compile_form(mass, diagonal=True))
    matrix = fem.assemble_matrix(compile_form(mass))
    assert MPI.COMM_WORLD.allreduce(diagonal.array.sum()) == pytest.approx(2 / 3)
    assert MPI.COMM_WORLD.allreduce(matrix.data.sum()) == pytest.approx(1)


def test_points_that_print_alike_are_neither_confused_nor_rounded(space):
    u = fem.Function(space)
    u.interpolate(lambda x: 12 * x[0])
    first_cell = np.array([0], dtype=np.int32)
    near, far = (
        compile_expression(u, np.array([[0.5], [point]]), space.mesh.comm).eval(
            space.mesh, first_cell
        )
        for point in (1 - 1e-10, 1 - 2e-10)
    )
    assert abs(near - far).max() == pytest.approx(1e-10, rel=1e-3)


def test_a_malformed_form_is_refused_on_every_rank(space):
    with pytest.raises(InputError, match="cannot be compiled"):
        compile_form(ufl.sin(ufl.TestFunction(space)) * ufl.dx)
