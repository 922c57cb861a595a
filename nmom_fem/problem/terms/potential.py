"""-∫ g F(x, u), evaluated on arrays: no form is compiled for F."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from operator import mul
from typing import TYPE_CHECKING

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from nmom_fem.discrete.assembly import NEARLY_ZERO
from nmom_fem.discrete.quadrature import CellQuadrature, Integrand
from nmom_fem.problem.forms import entries, modulus, squared_modulus
from nmom_fem.problem.terms.complex_extension import extend_to_complex
from nmom_fem.problem.terms.homogeneity import find_homogeneity
from nmom_fem.problem.terms.term import AssembledTerm, Term
from nmom_fem.runtime.parallel import Array, Linear, anywhere, dot

if TYPE_CHECKING:
    from nmom_fem.problem.problem import Problem


class LocalPotential(Term):
    """A term that depends on the values of u alone."""

    g: Expr | None = None
    is_repulsive: bool | None = None  # whether -F is never negative, if it can tell
    is_finite_at_zero = False  # whether its derivatives are written so that u = 0 is no 0 × ∞

    @abstractmethod
    def potential(self, u: fem.Function) -> Expr: ...

    def forces(self, u: fem.Function) -> list[Expr]:
        """List ∂F/∂u by component."""
        return _gradient(self.potential(u), u)

    def force_derivatives(self, u: fem.Function) -> list[Expr]:
        """List ∂²F/∂u² row by row."""
        return [entry for force in self.forces(u) for entry in _gradient(force, u)]

    def potential_on(self, cells: CellQuadrature, u: fem.Function) -> Integrand:
        """Make F a function of the values of u at the quadrature points."""
        return cells.integrand([self.potential(u)])

    def form(self, problem: "Problem") -> ufl.Form:
        return -self._times_g(self.potential(problem.u)) * problem.dx

    def assemble(self, problem: "Problem", cells: CellQuadrature) -> AssembledTerm:
        return _AssembledPotential(self, problem, cells)

    def densities(self, problem: "Problem") -> list[Expr]:
        return [-self._times_g(self.potential(problem.u))]

    def reaction(self, problem: "Problem", group: range) -> Expr:
        diagonal = self.force_derivatives(problem.u)[:: problem.components + 1]
        return -self._times_g(sum(diagonal[k] for k in group) / len(group))

    def force(self, problem: "Problem") -> Expr:
        return self._times_g(self.forces(problem.u)[0])

    def hessian_form(self, problem: "Problem") -> ufl.Form:
        pairs = product(entries(problem.test), entries(problem.trial))
        bends = zip(self.force_derivatives(problem.u), pairs, strict=True)
        return -self._times_g(sum(bend * v * w for bend, (v, w) in bends)) * problem.dx

    def imaginary_form(self, problem: "Problem", tiny: Expr) -> ufl.Form:
        u = problem.u
        if problem.components > 1:
            return extend_to_complex(problem, self.form(problem), tiny)
        (force,), (slope,) = self.forces(u), self.force_derivatives(u)
        secant = ufl.conditional(abs(u) > tiny, force / u, slope)
        return -self._times_g(secant) * problem.trial * problem.test * problem.dx

    def _times_g(self, value: Expr) -> Expr:
        return value if self.g is None else self.g * value


@dataclass(eq=False)
class GivenPotential(LocalPotential):
    """Any F, written in the problem's u."""

    expression: Expr

    def potential(self, u: fem.Function) -> Expr:
        return self.expression

    def homogeneity(self, problem: "Problem") -> float | None:
        return find_homogeneity(self.expression, problem.u)


@dataclass(eq=False)
class PurePower(LocalPotential):
    """F = |u|^(p+1) / (p+1), for a real or a complex field."""

    p: fem.Constant
    g: Expr
    is_finite_at_zero = True

    def potential(self, u: fem.Function) -> Expr:
        return absolute_power(_size(u), self.p + 1) / (self.p + 1)

    def forces(self, u: fem.Function) -> list[Expr]:
        return [absolute_power(_size(u), self.p - 1) * part for part in entries(u)]

    def force_derivatives(self, u: fem.Function) -> list[Expr]:
        secant = absolute_power(_size(u), self.p - 1)
        if not u.ufl_shape:
            return [self.p * secant]
        along = (self.p - 1) / ufl.max_value(squared_modulus(u), 1e-300)
        pairs = product(enumerate(entries(u)), repeat=2)
        return [secant * (a * b * along + int(i == j)) for (i, a), (j, b) in pairs]

    def homogeneity(self, problem: "Problem") -> float:
        return float(self.p.value) + 1


class _AssembledPotential(AssembledTerm):
    def __init__(self, term: LocalPotential, problem: "Problem", cells: CellQuadrature) -> None:
        self._term, self._u, self._comm = term, problem.u, problem.mesh.comm
        g = fem.Constant(problem.mesh, 1.0) if term.g is None else term.g
        self._cells = cells.times(g, "g", -1)  # the energy has -F
        self._forces = self._cells.integrand(term.forces(self._u))
        self._homogeneity = term.homogeneity(problem)

    def energy(self, x: Array) -> float:
        return self._comm.allreduce(float(self.energy_by_cell(x).sum()))

    def residual(self, x: Array) -> Array:
        return self._cells.load(self._forces, self._values(x))

    def energy_and_residual(self, x: Array) -> tuple[float, Array]:
        if self._homogeneity is None or self._cells.assembler.lift is not None:
            return super().energy_and_residual(x)
        residual = self.residual(x)  # Euler's identity gives the energy too
        return dot(self._comm, x, residual) / self._homogeneity, residual

    @contextmanager
    def hessian(self, x: Array) -> Iterator[Linear]:
        yield self._cells.linearise(self._derivatives, self._values(x))

    def energy_by_cell(self, x: Array) -> Array:
        return self._cells.by_cell(self._potential, self._values(x))

    def may_focus(self) -> bool:
        if self._homogeneity is None:
            return True
        if (is_repulsive := self._term.is_repulsive) is not None:
            return not is_repulsive
        ones = [np.ones(1)] * len(entries(self._u))
        (at_one,) = self._potential(slice(len(self._cells.weights)), ones)
        weights = self._cells.weights
        is_opposed = ((at_one > 0) & (weights < 0)) | ((at_one < 0) & (weights > 0))
        return anywhere(self._comm, is_opposed.any())

    def _values(self, x: Array) -> Array:
        values = self._cells.assembler.lifted(x)
        return values if self._term.is_finite_at_zero else values + NEARLY_ZERO

    @cached_property
    def _potential(self) -> Integrand:
        return self._term.potential_on(self._cells, self._u)

    @cached_property
    def _derivatives(self) -> Integrand:
        return self._cells.integrand(self._term.force_derivatives(self._u))


def _size(u: fem.Function) -> Expr:
    """Write |u|, up to its sign."""
    return modulus(u) if u.ufl_shape else u


def _gradient(expression: Expr, u: fem.Function) -> list[Expr]:
    return entries(expand_derivatives(ufl.diff(expression, u)))


def absolute_power(base: Expr, exponent: Expr) -> Expr:
    """Write |base|^exponent so that one form serves every exponent, and whole ones skip pow."""

    def whole(count: int) -> Expr:
        square = base * base
        return reduce(mul, [square] * (count // 2) + [abs(base)] * (count % 2))

    return by_case(exponent, (1, 2, 3, 4, 6), whole, abs(base) ** exponent)


def by_case(
    selector: Expr, cases: tuple[int, ...], value: Callable[[int], Expr], otherwise: Expr
) -> Expr:
    for case in cases:
        otherwise = ufl.conditional(ufl.eq(selector, case), value(case), otherwise)
    return otherwise
