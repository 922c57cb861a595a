"""A problem's energy and its derivatives, as functions of the vector of unknowns."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cached_property

import numpy as np
from dolfinx import fem

from nmom_fem.discrete.assembly import Assembler, Operator
from nmom_fem.discrete.pointwise import pointwise
from nmom_fem.discrete.quadrature import WeightedQuadrature
from nmom_fem.errors import InputError
from nmom_fem.problem.semilinear import PowerProblem
from nmom_fem.runtime.forms.jit import compile_form
from nmom_fem.runtime.parallel import Array, Linear, dots, largest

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

    @contextmanager
    def curvature(self, x: Array) -> Iterator[Linear]:
        """B = A - E″(u)."""
        self._set(x)
        with closing(Operator(self.assembler.matrix(self._curvature, diagonal=0.0))) as operator:
            yield operator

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
        self.read_constants()

    def read_constants(self) -> None:
        """Evaluate g at the quadrature points; again only if its Constants, or p, change."""
        problem = self.problem
        self._quadrature = WeightedQuadrature(self.assembler, problem.terms["g"], "g")
        self._nonlinearity = pointwise(problem.nonlinearity(), problem.u)
        self._derivative = pointwise(problem.nonlinearity_derivative(), problem.u)
        if largest(self.comm, self._quadrature.weights) <= 0:
            raise InputError("g is nowhere positive, so the equation has no solution but u = 0")

    def load(self, x: Array) -> Array:
        """The problem's `load_form`, assembled."""
        return self._quadrature.load(self._nonlinearity, x)

    @contextmanager
    def curvature(self, x: Array) -> Iterator[Linear]:
        yield self._quadrature.mass(self._derivative, x)

    def energy(self, x: Array) -> float:
        return self.energy_and_residual(x)[0]

    def residual(self, x: Array) -> Array:
        return self.inner(x) - self.load(x)

    def energy_and_residual(self, x: Array) -> tuple[float, Array]:
        image, load = self.inner(x), self.load(x)
        quadratic, nonlinear = dots(self.comm, (x, image), (x, load))
        return quadratic / 2 - nonlinear / (self.problem.p + 1), np.subtract(image, load, out=load)
