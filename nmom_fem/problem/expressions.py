"""Evaluate a scalar UFL expression on numbers or arrays, away from any mesh."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
import ufl.classes as kinds
from dolfinx import fem
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag

from nmom_fem.discrete.pointwise import OPERATIONS


def evaluate(expression: Expr, read: Callable[[Expr], Any]) -> Any:
    """Evaluate an expression `in_scalars`, given the values of its leaves."""
    known: dict[Expr, Any] = {}

    def value(node: Expr) -> Any:
        if node not in known:
            known[node] = compute(node)
        return known[node]

    def compute(node: Expr) -> Any:
        if type(node) not in OPERATIONS:
            return read(node)
        first, *others = node.ufl_operands
        if isinstance(node, kinds.Conditional) and np.ndim(value(first)) == 0:
            return value(others[0 if value(first) else 1])
        return OPERATIONS[type(node)](*map(value, node.ufl_operands))

    with np.errstate(all="ignore"):
        return value(expression)


def read_number(node: Expr) -> np.float64 | None:
    """Give the value of a leaf that is a number or a Constant."""
    terminal, index = unindexed(node)
    if isinstance(terminal, kinds.RealValue | kinds.Zero):
        return np.float64(float(terminal))
    return np.float64(terminal.value[index]) if isinstance(terminal, fem.Constant) else None


def in_scalars(expression: Expr) -> Expr:
    """Write an expression with no variables, tensors or derivatives of anything but terminals."""

    def strip(node: Expr, *operands: Expr) -> Expr:
        if isinstance(node, kinds.Variable | kinds.Real | kinds.Conj):
            return operands[0]
        return node if operands == node.ufl_operands else node._ufl_expr_reconstruct_(*operands)

    return expand_indices(map_expr_dag(strip, expand_derivatives(ufl.as_ufl(expression))))


def unindexed(node: Expr) -> tuple[Expr, Sequence[int]]:
    if not isinstance(node, kinds.Indexed):
        return node, ()
    return node.ufl_operands[0], tuple(map(int, node.ufl_operands[1]))
