"""A real energy, taken as that of a complex field: its Hessian along imaginary changes.

A product of two components, or of their gradients, with a factor that is free of u becomes
Re(ū_j u_k). All else is a function of each |u_j| and |∇u_j|. The result L₋ has L₋ u = E′(u) if the
energy is of this kind, which the caller can check.
"""

from functools import partial
from itertools import permutations
from typing import TYPE_CHECKING

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.map_integrands import map_integrands
from ufl.core.expr import Expr

from nmom_fem.discrete.assembly import NEARLY_ZERO, nearly_zero
from nmom_fem.mesh.cellwise import components
from nmom_fem.problem.forms import scaled, summed
from nmom_fem.problem.terms.hessian_parts import (
    always,
    is_quasilinear,
    principal_part,
    replace_arguments,
    unit,
    vanish,
)

if TYPE_CHECKING:
    from nmom_fem.problem.problem import Problem

type Index = tuple[int, ...]

_FAINT = 1e-13  # the height of each component over that of the one before it, near u = 0


def extend_to_complex(problem: "Problem", energy: ufl.Form, tiny: Expr) -> ufl.Form:
    """State L₋ at the problem's u. Where |u_j| is below `tiny`, a secant gives way to the slope."""
    u, w, v = problem.u, problem.trial, problem.test
    residual, hessian = problem.derivative(energy), problem.second_derivative(energy)
    indices = list(np.ndindex(u.ufl_shape))
    forces = {j: replace_arguments(residual, partial(_pick, j, j), vanish) for j in indices}
    if is_quasilinear(hessian, u):
        forms = [_flux_over_slope(problem, residual, hessian, j) for j in indices]
    else:
        forms = [principal_part(hessian)]
    for j, k in permutations(indices, 2):
        coupling = ufl.replace(_reaction(hessian, j, k), {u: _near_zero(problem)})
        forms.append(scaled(coupling, v[j] * w[k]))
        forces[j] += scaled(coupling, -u[k])
    for j in indices:
        secant = _quotient(abs(u[j]) > tiny, forces[j], u[j], _reaction(hessian, j, j))
        forms.append(scaled(secant, v[j] * w[j]))
    return summed(forms)


def _flux_over_slope(
    problem: "Problem", residual: ufl.Form, hessian: ufl.Form, j: Index
) -> ufl.Form:
    """State the stiffness of a component whose flux lies along its gradient."""
    u, shape = problem.u, ufl.grad(problem.u).ufl_shape
    slope = ufl.grad(u[j])
    along = sum(unit(shape, (*j, axis)) * slope[axis] for axis in range(shape[-1]))
    work = replace_arguments(residual, vanish, partial(always, along))
    level = replace_arguments(hessian, vanish, partial(always, unit(shape, (*j, 0))))
    square = ufl.inner(slope, slope)
    stiffness = _quotient(square > 0, work, square, level)
    return scaled(stiffness, ufl.inner(ufl.grad(problem.trial[j]), ufl.grad(problem.test[j])))


def _quotient(is_safe: Expr, form: ufl.Form, divisor: Expr, limit: ufl.Form) -> ufl.Form:
    """Divide a form's integrands where that is safe, and take those of `limit` elsewhere."""
    divided = map_integrands(lambda part: ufl.conditional(is_safe, part / divisor, 0.0), form)
    return divided + map_integrands(lambda part: ufl.conditional(is_safe, 0.0, part), limit)


def _reaction(hessian: ufl.Form, j: Index, k: Index) -> ufl.Form:
    """Keep the factor of v_j w_k."""
    return replace_arguments(hessian, partial(_pick, j, k), vanish)


def _pick(j: Index, k: Index, argument: Expr) -> Expr:
    return unit(argument.ufl_shape, k if argument.number() else j)


def _near_zero(problem: "Problem") -> fem.Function:
    """Make a state so faint and lopsided that only a product u_j u_k couples its components."""
    state = problem.u.copy()
    uneven = nearly_zero(len(state.x.array)) / NEARLY_ZERO
    for number, part in enumerate(components(problem.space), 1):
        state.x.array[part.dofs] = _FAINT**number * uneven[part.dofs]
    return state
