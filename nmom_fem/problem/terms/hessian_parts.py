"""The parts of a local term's derivatives, picked out by what their arguments are put to."""

from collections.abc import Callable
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrands
from ufl.classes import Argument, Grad
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag


def principal_part(hessian: ufl.Form) -> ufl.Form:
    """Keep the terms in which both arguments are differentiated."""
    return replace_arguments(hessian, vanish, lambda slope: slope)


def is_quasilinear(hessian: ufl.Form, u: fem.Function) -> bool:
    return u in principal_part(hessian).coefficients()


def positive_reaction(hessian: ufl.Form, everywhere: ufl.Measure, shifts: list[Expr]) -> ufl.Form:
    """Keep the terms without derivatives, on the diagonal and where they are positive.

    Those over the whole domain are summed first, and each component's shift is added to them.
    """
    test, trial = hessian.arguments()
    integrals = []
    for index, shift in zip(np.ndindex(test.ufl_shape), shifts, strict=True):
        entry, square, whole = unit(test.ufl_shape, index), trial[index] * test[index], shift
        for part in replace_arguments(hessian, partial(always, entry), vanish).integrals():
            if (part.integral_type(), part.subdomain_id()) == ("cell", "everywhere"):
                whole += part.integrand()
            else:
                integrals.append(part.reconstruct(ufl.max_value(part.integrand(), 0.0) * square))
        integrals += (ufl.max_value(whole, 0.0) * square * everywhere).integrals()
    return ufl.Form(integrals)


def transverse_part(residual: ufl.Form, hessian: ufl.Form, u: fem.Function) -> ufl.Form:
    """Write the stiffness around the axis, which is that along x, as a form without derivatives."""
    (test, trial), axes = hessian.arguments(), u.function_space.mesh.geometry.dim
    along_x = unit((axes,), (0,))

    def as_slope(value: Expr) -> Expr:
        return ufl.outer(value, along_x) if value.ufl_shape else value * along_x

    if not is_quasilinear(hessian, u):
        return replace_arguments(hessian, vanish, lambda slope: as_slope(slope.ufl_operands[0]))
    # It is the flux over the slope, which differs from the flux's derivative.
    entries = np.empty(u.ufl_shape, object)
    for index in np.ndindex(u.ufl_shape):
        slope = u[index].dx(0)
        entries[index] = trial[index] * test[index] / ufl.conditional(ufl.eq(slope, 0), 1, slope)
    across = ufl.as_tensor(entries.tolist()) if u.ufl_shape else entries.item()
    return replace_arguments(residual, vanish, partial(always, as_slope(across)))


def unit(shape: tuple[int, ...], index: tuple[int, ...]) -> Expr:
    """Make the tensor that is 1 at an index, and 0 elsewhere."""
    entries = np.zeros(shape)
    entries[index] = 1
    return ufl.as_tensor(entries.tolist()) if shape else ufl.as_ufl(1.0)


def vanish(node: Expr) -> Expr:
    return ufl.zero(node.ufl_shape)


def always(value: Expr, _node: Expr) -> Expr:
    return value


def replace_arguments(
    form: ufl.Form, of_bare: Callable[[Expr], Expr], of_gradient: Callable[[Expr], Expr]
) -> ufl.Form:
    """Put something else for each trial or test function, and for each gradient of one."""

    def replace(node: Expr, *operands: Expr) -> Expr:
        if isinstance(node, Grad):
            return of_gradient(node) if isinstance(node.ufl_operands[0], Argument) else node
        if isinstance(node, Argument):
            return of_bare(node)
        return node if operands == node.ufl_operands else node._ufl_expr_reconstruct_(*operands)

    return map_integrands(lambda term: map_expr_dag(replace, term), expand_derivatives(form))
