"""½ ∫ |∇u|² and ½ ∫ a |u|². A problem's quadratic terms share one matrix."""

from abc import abstractmethod
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from nmom_fem.discrete.quadrature import CellQuadrature
from nmom_fem.discrete.sampling import as_quadrature_function, sample
from nmom_fem.mesh.cellwise import is_affine
from nmom_fem.problem.forms import inner_within, summed
from nmom_fem.problem.terms.form import CompiledForm
from nmom_fem.problem.terms.term import AssembledTerm, Term
from nmom_fem.runtime.parallel import Array, Linear, dot

if TYPE_CHECKING:
    from nmom_fem.problem.problem import Problem


class QuadraticTerm(Term):
    """Half of a symmetric bilinear form at u and u, and so a part of -Δ + a.

    It must state itself as a `reaction`, and what is left as a convex and a transverse form.
    """

    @abstractmethod
    def bilinear(self, problem: "Problem", u: Expr, v: Expr) -> ufl.Form: ...

    def form(self, problem: "Problem") -> ufl.Form:
        return 0.5 * self.bilinear(problem, problem.u, problem.u)

    def assemble(self, problem: "Problem", cells: CellQuadrature) -> AssembledTerm:
        return CompiledForm(problem, cells, problem.weighted(self.form(problem)))

    def matrix_form(self, problem: "Problem") -> ufl.Form:
        return self.bilinear(problem, problem.trial, problem.test)

    def hessian_form(self, problem: "Problem") -> ufl.Form:
        return self.matrix_form(problem)

    def imaginary_form(self, problem: "Problem", tiny: Expr) -> ufl.Form:
        return self.matrix_form(problem)


class Kinetic(QuadraticTerm):
    """½ ∫ |∇u|²."""

    is_convex_in_density = True

    def bilinear(self, problem: "Problem", u: Expr, v: Expr) -> ufl.Form:
        degree = 2 * problem.degree - 2  # exact on straight cells with no weight
        if problem.geometry.coordinates.extra_quadrature:
            degree = problem.quadrature_degree
        elif not is_affine(problem.mesh):
            degree += 2 + min(problem.extra_quadrature, 2)
        return ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(domain=problem.mesh, degree=degree)

    def convex_form(self, problem: "Problem") -> ufl.Form:
        return self.matrix_form(problem)

    def transverse_form(self, problem: "Problem") -> ufl.Form:
        return ufl.inner(problem.trial, problem.test) * problem.dx


@dataclass(eq=False)
class LinearPotential(QuadraticTerm):
    """½ ∫ a |u|², for all components or for one constraint's group."""

    a: Expr
    group: int | None = None
    is_convex_in_density = True

    def bilinear(self, problem: "Problem", u: Expr, v: Expr) -> ufl.Form:
        return self.a * self._inner(problem, u, v) * problem.dx

    def matrix_form(self, problem: "Problem") -> ufl.Form:
        """Take `a` as values at quadrature points, so that one kernel serves every formula."""
        a, mesh, degree = self.a, problem.mesh, problem.quadrature_degree
        if not isinstance(a, fem.Constant):
            a = as_quadrature_function(sample(a, mesh, degree, "a"), mesh, degree)
        return a * self._inner(problem, problem.trial, problem.test) * problem.dx

    def densities(self, problem: "Problem") -> list[Expr]:
        return [self.a * self._inner(problem, problem.u, problem.u) / 2]

    def reaction(self, problem: "Problem", group: range) -> Expr | None:
        return self.a if self.group is None or problem.groups[self.group] == group else None

    def _inner(self, problem: "Problem", u: Expr, v: Expr) -> Expr:
        is_shared = self.group is None
        return ufl.inner(u, v) if is_shared else inner_within(problem.groups[self.group or 0], u, v)


class QuadraticPart(AssembledTerm):
    """½ u·Qu, for the sum Q of a problem's quadratic terms. Without a matrix it is applied anew."""

    def __init__(self, problem: "Problem", cells: CellQuadrature, matrix: Linear | None) -> None:
        self._problem, self._cells, assembler = problem, cells, cells.assembler
        if matrix is None or assembler.lift is not None:
            action = assembler.action(problem.quadratic_form())
        self.operator: Linear = matrix or (lambda x: assembler.constrained(action(x)))
        self._lift: tuple[float, Array] | None = None  # the boundary values' energy, and their load
        if assembler.lift is not None:
            load = action(assembler.lift)
            self._lift = dot(assembler.comm, load, assembler.lift) / 2, assembler.constrained(load)

    def energy(self, x: Array) -> float:
        return self.energy_and_residual(x)[0]

    def residual(self, x: Array) -> Array:
        return self.operator(x) if self._lift is None else self.operator(x) + self._lift[1]

    def energy_and_residual(self, x: Array) -> tuple[float, Array]:
        residual, comm = self.residual(x), self._cells.assembler.comm
        if self._lift is None:
            return dot(comm, x, residual) / 2, residual
        return self._lift[0] + dot(comm, x, residual + self._lift[1]) / 2, residual

    def hessian(self, x: Array) -> AbstractContextManager[Linear]:
        return nullcontext(self.operator)

    def energy_by_cell(self, x: Array) -> Array | float:
        problem, cells = self._problem, self._cells
        density = summed(d for term in problem.quadratic_terms for d in term.densities(problem))
        if density is None:
            return 0.0
        return cells.by_cell(cells.integrand([density]), cells.assembler.lifted(x))
