"""Dense products give what the compiled forms give."""

from contextlib import closing

import numpy as np
import pytest
import ufl
from dolfinx import fem
from fields import MESHES, WORLD

import nmom_fem as nm
from nmom_fem.discrete.assembly import Assembler, Operator
from nmom_fem.discrete.dense import DenseForm
from nmom_fem.runtime.forms.jit import compile_form
from nmom_fem.runtime.parallel import largest

KINDS = [
    "interval",
    "two cells",
    "ghosted",
    "tetrahedra",
    "disk",
    "ball",
    "bent hexahedra",
    "sphere",
]


def assert_close(found, expected):
    assert largest(WORLD, np.abs(found - expected)) < 1e-12 * largest(WORLD, np.abs(expected))


@pytest.mark.parametrize("kind", [*KINDS, "radial"])
def test_matrix_action_and_diagonal_are_those_of_the_compiled_form(kind):
    mesh = nm.domains.ball(7, radial=4) if kind == "radial" else MESHES[kind](WORLD)
    problem = nm.power(mesh, 3, a="2 + sin(3*r)", dirichlet="none")
    assembler, form = Assembler(problem), problem.quadratic_form()
    x = np.random.default_rng(WORLD.rank).normal(size=assembler.size)
    dense = DenseForm.read(form, problem.space)
    assert dense is not None
    with (
        closing(Operator(assembler.matrix(compile_form(form)))) as compiled,
        closing(Operator(assembler.matrix(dense))) as ours,
    ):
        assert_close(ours(x), compiled(x))
        assert_close(assembler.action(form)(x), compiled(x))
        assert_close(assembler.diagonal(form), compiled.diagonal())


def test_an_action_reads_the_present_coefficients():
    problem = nm.power(nm.domains.square(3), 3, dirichlet="none")
    factor, assembler = fem.Constant(problem.mesh, 1.0), Assembler(problem)
    action = assembler.action(factor * problem.trial * problem.test * problem.dx)
    factor.value = 3.0
    assert WORLD.allreduce(action(np.ones(assembler.size)).sum()) == pytest.approx(12, rel=1e-13)


def test_other_forms_are_left_to_the_compiler():
    problem = nm.power(nm.domains.square(3), 3)
    u, v, dx = problem.trial, problem.test, problem.dx
    skewed = ufl.as_matrix([[2, 0], [0, 1]]) * ufl.grad(u)
    others = [
        u.dx(0) * v * dx,
        u.dx(0) * v.dx(0) * dx,
        ufl.inner(skewed, ufl.grad(v)) * dx,
        u * v * dx + u * v * ufl.ds(degree=4),
        u * v * dx(1),
        u * v * ufl.dx(degree=1, scheme="vertex"),
    ]
    assert [DenseForm.read(form, problem.space) for form in others] == [None] * len(others)


def test_right_angles_leave_no_entries():
    problem = nm.henon(nm.domains.square(10), 3, degree=1, dirichlet="none")
    dense = DenseForm.read(problem.quadratic_form(), problem.space)
    with closing(Operator(Assembler(problem).matrix(dense))) as laplace:
        assert laplace.matrix.getInfo()["nz_used"] == 11**2 + 4 * 10 * 11
