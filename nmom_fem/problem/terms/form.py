"""Any energy that a user writes in UFL, and the parts of its Hessian that the metric needs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrands
from ufl.classes import Argument, Grad
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag

from nmom_fem.problem.terms.term import Term

if TYPE_CHECKING:
    from nmom_fem.problem.problem import Problem


@dataclass(eq=False)
class FormTerm(Term):
    """A scalar form in the problem's u and its gradient."""

    energy: ufl.Form
    has_stiffness = True

    def form(self, problem: "Problem") -> ufl.Form:
        return problem.with_quadrature(self.energy)

    def densities(self, problem: "Problem") -> list[Expr]:
        return [each.integrand() for each in self.energy.integrals_by_type("cell")]

    def convex_form(self, problem: "Problem") -> ufl.Form:
        hessian = problem.second_derivative(self.form(problem))
        return principal_part(hessian) + _positive_reaction(hessian)

    def transverse_form(self, problem: "Problem") -> ufl.Form:
        form = self.form(problem)
        return _transverse_part(
            problem.derivative(form), problem.second_derivative(form), problem.u
        )


def principal_part(hessian: ufl.Form) -> ufl.Form:
    """Keep the terms in which both arguments are differentiated."""
    return _replace_arguments(hessian, _vanish, lambda slope: slope)


def is_quasilinear(hessian: ufl.Form, u: fem.Function) -> bool:
    return u in principal_part(hessian).coefficients()


def _positive_reaction(hessian: ufl.Form) -> ufl.Form:
    """Keep the terms without derivatives, on the diagonal and where they are positive."""
    test, trial = hessian.arguments()
    integrals = []
    for index in np.ndindex(test.ufl_shape):
        unit = np.zeros(test.ufl_shape)
        unit[index] = 1
        entry = ufl.as_tensor(unit.tolist()) if index else ufl.as_ufl(1.0)
        diagonal = _replace_arguments(hessian, partial(_always, entry), _vanish)
        for integral in diagonal.integrals():
            weight = ufl.max_value(integral.integrand(), 0.0)
            integrals.append(integral.reconstruct(integrand=weight * trial[index] * test[index]))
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
