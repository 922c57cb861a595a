"""Evaluate a UFL expression of u and of Constants on arrays of values of u."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl.classes as kinds
from dolfinx import fem
from ufl.core.expr import Expr

from nmom_fem.runtime.parallel import Array

type Pointwise = Callable[[Array], Array]


def _power(base: Any, exponent: Any) -> Any:
    """For a base that is not negative. exp and log together take half the time of pow."""
    with np.errstate(divide="ignore"):
        return np.exp(exponent * np.log(base))


_OPERATIONS: dict[type, Callable[..., Any]] = {
    kinds.Sum: operator.add,
    kinds.Product: operator.mul,
    kinds.Abs: abs,
    kinds.Power: _power,
    kinds.EQ: operator.eq,
}


def pointwise(expression: Expr, u: fem.Function) -> Pointwise:
    """Constants are read now, and branches that they decide are taken now."""
    folded = _folded(expression, u)
    return folded if callable(folded) else lambda values: np.full_like(values, folded)


def _folded(node: Expr, u: fem.Function) -> Pointwise | float:
    if node is u:
        return lambda values: values
    if isinstance(node, fem.Constant | kinds.RealValue):
        return float(node.value if isinstance(node, fem.Constant) else node)
    if isinstance(node, kinds.Conditional):
        condition, then, otherwise = node.ufl_operands
        return _folded(then if _folded(condition, u) is True else otherwise, u)
    operation, parts = _OPERATIONS[type(node)], [_folded(part, u) for part in node.ufl_operands]
    if not any(map(callable, parts)):
        return operation(*parts)
    return lambda values: operation(*(part(values) if callable(part) else part for part in parts))
