"""A problem's energy and its derivatives, as functions of the vector of unknowns."""

from functools import cached_property

import numpy as np
from dolfinx import fem

from nmom_fem.errors import InputError
from nmom_fem.linalg.assembly import Assembler, Operator
from nmom_fem.parallel import Array, dots, largest
from nmom_fem.problem.coefficients import finite_values, quadrature_space
from nmom_fem.problem.semilinear import PowerProblem
from nmom_fem.runtime.jit import compile_form

# Stands in for an exact zero, where UFL's derivative of u² |u|^q would be 0 × ∞.
_NEARLY_ZERO = 1e-100


class Functional:
    """Any energy: each derivative is assembled from its own form."""

    def __init__(self, assembler: Assembler) -> None:
        self.assembler, self.problem, self.comm = assembler, assembler.problem, assembler.comm

    def energy(self, x: Array) -> float:
        self._set(x)
        return self.assembler.scalar(self._energy)

    def residual(self, x: Array) -> Array:
        self._set(x)
        return self.assembler.vector(self._residual)

    def energy_and_residual(self, x: Array) -> tuple[float, Array]:
        return self.energy(x), self.residual(x)

    def constraint_gradient(self, x: Array) -> Array:
        self._set(x)
        return self.assembler.vector(self._constraint_gradient)

    def curvature(self, x: Array) -> Operator:
        """B = A - E″(u). The caller closes it."""
        self._set(x)
        return Operator(self.assembler.matrix(self._curvature, diagonal=0.0))

    def _set(self, x: Array) -> None:
        values = self.assembler.set(x).x.array
        values[values == 0] = _NEARLY_ZERO

    @cached_property
    def _energy(self) -> fem.Form:
        return compile_form(self.problem.energy_form())

    @cached_property
    def _residual(self) -> fem.Form:
        return compile_form(self.problem.residual_form())

    @cached_property
    def _constraint_gradient(self) -> fem.Form:
        return compile_form(self.problem.constraint_gradient_form())

    @cached_property
    def _curvature(self) -> fem.Form:
        return compile_form(self.problem.curvature_form())


class PowerFunctional(Functional):
    """The power family: one load b(u) gives the energy too, as ∫ g |u|^(p+1) = b(u)·u."""

    problem: PowerProblem

    def __init__(self, assembler: Assembler, inner: Operator) -> None:
        super().__init__(assembler)
        self.inner = inner
        mesh, degree = self.problem.mesh, self.problem.quadrature_degree
        self._weight = fem.Function(quadrature_space(mesh, degree))
        self._sampled = self.problem.with_terms(g=self._weight)
        self._load = compile_form(self._sampled.load_form())
        self.resample()

    def resample(self) -> None:
        """Evaluate g at the quadrature points: once, unless its Constants change."""
        problem = self.problem
        values = finite_values(problem.terms["g"], problem.mesh, problem.quadrature_degree, "g")
        if largest(self.comm, values) <= 0:
            raise InputError("g is nowhere positive, so the equation has no solution but u = 0")
        self._weight.x.array[self._weight.function_space.dofmap.list] = values

    def load(self, x: Array) -> Array:
        self.assembler.set(x)
        return self.assembler.vector(self._load)

    def energy(self, x: Array) -> float:
        return self.energy_and_residual(x)[0]

    def residual(self, x: Array) -> Array:
        return self.inner(x) - self.load(x)

    def energy_and_residual(self, x: Array) -> tuple[float, Array]:
        image, load = self.inner(x), self.load(x)
        quadratic, nonlinear = dots(self.comm, (x, image), (x, load))
        return quadratic / 2 - nonlinear / (self.problem.p + 1), np.subtract(image, load, out=load)

    @cached_property
    def _curvature(self) -> fem.Form:
        return compile_form(self._sampled.curvature_form())
