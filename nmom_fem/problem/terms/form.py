"""Any local term, as a UFL form, with the parts of its Hessian that the metric needs."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrands
from ufl.classes import Argument, Grad
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag

from nmom_fem.discrete.assembly import Operator
from nmom_fem.discrete.quadrature import CellQuadrature
from nmom_fem.mesh.tagged import owned_cells
from nmom_fem.problem.forms import scaled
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

    def transverse_form(self, problem: "Problem") -> ufl.Form:
        form = self.form(problem)
        return _transverse_part(
            problem.derivative(form), problem.second_derivative(form), problem.u
        )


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


def principal_part(hessian: ufl.Form) -> ufl.Form:
    """Keep the terms in which both arguments are differentiated."""
    return _replace_arguments(hessian, _vanish, lambda slope: slope)


def is_quasilinear(hessian: ufl.Form, u: fem.Function) -> bool:
    return u in principal_part(hessian).coefficients()


def positive_reaction(hessian: ufl.Form, everywhere: ufl.Measure, shift: Expr) -> ufl.Form:
    """Keep the terms without derivatives, on the diagonal and where they are positive.

    Those over the whole domain are summed first, and `shift` is added to them.
    """
    test, trial = hessian.arguments()
    integrals = []
    for index in np.ndindex(test.ufl_shape):
        unit, square, whole = np.zeros(test.ufl_shape), trial[index] * test[index], shift
        unit[index] = 1
        entry = ufl.as_tensor(unit.tolist()) if index else ufl.as_ufl(1.0)
        for part in _replace_arguments(hessian, partial(_always, entry), _vanish).integrals():
            if (part.integral_type(), part.subdomain_id()) == ("cell", "everywhere"):
                whole += part.integrand()
            else:
                integrals.append(part.reconstruct(ufl.max_value(part.integrand(), 0.0) * square))
        integrals += (ufl.max_value(whole, 0.0) * square * everywhere).integrals()
    return ufl.Form(integrals)


def _transverse_part(residual: ufl.Form, hessian: ufl.Form, u: fem.Function) -> ufl.Form:
    """Write the stiffness across the rays of a radial u, as a form without derivatives."""
    test, trial = hessian.arguments()
    if not is_quasilinear(hessian, u):
        return _replace_arguments(hessian, _vanish, lambda slope: _as_slope(slope.ufl_operands[0]))
    # It is the flux over the slope, which differs from the flux's derivative.
    entries = np.empty(u.ufl_shape, object)
    for index in np.ndindex(u.ufl_shape):
        slope = u[index].dx(0)
        entries[index] = trial[index] * test[index] / ufl.conditional(ufl.eq(slope, 0), 1, slope)
    across = ufl.as_tensor(entries.tolist()) if u.ufl_shape else entries.item()
    return _replace_arguments(residual, _vanish, partial(_always, _as_slope(across)))


def _as_slope(value: Expr) -> Expr:
    return ufl.outer(value, ufl.as_vector([1.0])) if value.ufl_shape else ufl.as_vector([value])


def _vanish(node: Expr) -> Expr:
    return ufl.zero(node.ufl_shape)


def _always(value: Expr, _node: Expr) -> Expr:
    return value


def _replace_arguments(
    form: ufl.Form, of_bare: Callable[[Expr], Expr], of_gradient: Callable[[Expr], Expr]
) -> ufl.Form:
    def replace(node: Expr, *operands: Expr) -> Expr:
        if isinstance(node, Grad):
            return of_gradient(node) if isinstance(node.ufl_operands[0], Argument) else node
        if isinstance(node, Argument):
            return of_bare(node)
        return node if operands == node.ufl_operands else node._ufl_expr_reconstruct_(*operands)

    return map_integrands(lambda term: map_expr_dag(replace, term), expand_derivatives(form))
