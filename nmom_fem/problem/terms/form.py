"""Any local term, as a UFL form."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from nmom_fem.discrete.assembly import Operator
from nmom_fem.discrete.quadrature import CellQuadrature
from nmom_fem.mesh.tagged import owned_cells
from nmom_fem.problem.forms import scaled
from nmom_fem.problem.terms.complex_extension import extend_to_complex
from nmom_fem.problem.terms.hessian_parts import principal_part, transverse_part
from nmom_fem.problem.terms.term import AssembledTerm, Term
from nmom_fem.runtime.forms.jit import compile_form
from nmom_fem.runtime.parallel import Array, Linear

if TYPE_CHECKING:
    from nmom_fem.problem.problem import Problem


class FormTerm(Term):
    """A local term. All that the solver needs is derived from its `form`."""

    has_stiffness = True

    @abstractmethod
    def form(self, problem: "Problem") -> ufl.Form: ...

    def assemble(self, problem: "Problem", cells: CellQuadrature) -> AssembledTerm:
        return CompiledForm(problem, cells, problem.weighted(self.form(problem)))

    def densities(self, problem: "Problem") -> list[Expr]:
        return [each.integrand() for each in self.form(problem).integrals_by_type("cell")]

    def convex_form(self, problem: "Problem") -> ufl.Form:
        return principal_part(problem.second_derivative(self.form(problem)))

    def imaginary_form(self, problem: "Problem", tiny: Expr) -> ufl.Form:
        return extend_to_complex(problem, self.form(problem), tiny)

    def transverse_form(self, problem: "Problem") -> ufl.Form:
        form = self.form(problem)
        return transverse_part(problem.derivative(form), problem.second_derivative(form), problem.u)


@dataclass(eq=False)
class GivenEnergy(FormTerm):
    """The form that a user gave."""

    energy: ufl.Form

    def form(self, problem: "Problem") -> ufl.Form:
        return problem.with_quadrature(self.energy)


class CompiledForm(AssembledTerm):
    """Any UFL form: each derivative is assembled by a kernel of its own."""

    def __init__(self, problem: "Problem", cells: CellQuadrature, form: ufl.Form) -> None:
        self._problem, self._assembler, self._form = problem, cells.assembler, form

    def energy(self, x: Array) -> float:
        self._assembler.set_state(x)
        return self._assembler.scalar(self._energy)

    def residual(self, x: Array) -> Array:
        self._assembler.set_state(x)
        return self._assembler.vector(self._residual)

    @contextmanager
    def hessian(self, x: Array) -> Iterator[Linear]:
        self._assembler.set_state(x)
        with closing(Operator(self._assembler.matrix(self._hessian, diagonal=0.0))) as operator:
            yield operator

    def hessian_action(self, x: Array, w: Array) -> Array:
        self._assembler.set_state(x)
        return self._assembler.constrained(self._hessian_action(w))

    def energy_by_cell(self, x: Array) -> Array:
        self._assembler.set_state(x)
        cells = fem.functionspace(self._problem.mesh, ("DG", 0))
        shares = fem.assemble_vector(compile_form(scaled(self._form, ufl.TestFunction(cells))))
        return shares.array[cells.dofmap.list[: owned_cells(self._problem.mesh), 0]]

    @cached_property
    def _energy(self) -> fem.Form:
        return compile_form(self._form)

    @cached_property
    def _residual(self) -> fem.Form:
        return compile_form(self._problem.derivative(self._form))

    @cached_property
    def _hessian(self) -> fem.Form:
        return compile_form(self._problem.second_derivative(self._form))

    @cached_property
    def _hessian_action(self) -> Linear:
        form = self._problem.second_derivative(self._form)
        return self._assembler.action(ufl.algorithms.expand_derivatives(form))
