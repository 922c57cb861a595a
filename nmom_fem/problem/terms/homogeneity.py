"""Whether a potential is a pure power of |u|, with any factor that depends on the place."""

import math

import ufl.classes as kinds
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

type Scaling = tuple[float, int] | None  # (q, s) with f(t u) = |t|^q sign(t)^s f(u)


def find_homogeneity(potential: Expr, u: fem.Function) -> float | None:
    """Find the q with F(t u) = |t|^q F(u), if the expression shows one."""
    scaling = find_scaling(potential, u)
    return scaling[0] if scaling and not scaling[1] else None


def find_scaling(node: Expr, u: fem.Function) -> Scaling:
    """Find how an expression scales with u, if it is a power."""
    if node is u:
        return 1.0, 1
    if u not in extract_coefficients(node):
        return 0.0, 0
    parts = [find_scaling(operand, u) for operand in node.ufl_operands]
    known = [part for part in parts if part is not None]
    return _combine(node, known, u) if len(known) == len(parts) else None


def _combine(node: Expr, known: list[tuple[float, int]], u: fem.Function) -> Scaling:
    (degree, parity), (last_degree, last_parity) = known[0], known[-1]
    match node:
        case kinds.Product():
            return degree + last_degree, (parity + last_parity) % 2
        case kinds.Division() if is_free(node.ufl_operands[1], u):
            return degree, parity
        case kinds.Abs():
            return degree, 0
        case kinds.Indexed():
            return degree, parity
        case kinds.Sqrt() if not parity:
            return degree / 2, 0
        case kinds.Sum() if (
            math.isclose(degree, last_degree, rel_tol=1e-15) and parity == last_parity
        ):
            return degree, parity
        case kinds.Power() if isinstance(node.ufl_operands[1], kinds.RealValue):
            exponent = float(node.ufl_operands[1])
            if exponent > 0 and (exponent.is_integer() or not parity):
                return degree * exponent, parity * int(exponent) % 2
        case kinds.Conditional() if is_free(node.ufl_operands[0], u):
            return known[1] if isinstance(node.ufl_operands[2], kinds.Zero) else None
    return None


def is_free(node: Expr, u: fem.Function) -> bool:
    """Tell whether an expression does not depend on u."""
    return u not in extract_coefficients(node)
