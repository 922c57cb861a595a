"""The operations of formulas, on plain numbers where possible and in UFL otherwise."""

import math
import operator
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import ufl
from ufl.classes import Abs, Expr, Sqrt
from ufl.corealg.traversal import pre_traversal

type Value = float | Expr

_LARGEST_PRODUCT_POWER = 16  # whole powers up to this are written as products
_LARGEST_PRODUCT_BASE = 40  # nodes; products of products would grow exponentially


@dataclass(frozen=True)
class Operation:
    on_numbers: Callable[..., Any]
    on_expressions: Callable[..., Any]
    arguments: range = range(1, 2)

    def __call__(self, *operands: Value) -> Any:
        constant = all(isinstance(operand, float) for operand in operands)
        return (self.on_numbers if constant else self.on_expressions)(*operands)


def balanced[T](combine: Callable[[T, T], T], items: Sequence[T]) -> T:
    """Combine by halves, so that a long chain makes a shallow tree."""
    if len(items) == 1:
        return items[0]
    half = (len(items) + 1) // 2
    return combine(balanced(combine, items[:half]), balanced(combine, items[half:]))


def _power(base: Any, exponent: Any) -> Any:
    if not isinstance(exponent, float):
        # math.log refuses the bases for which the power is not real.
        return ufl.exp(math.log(base) * exponent) if isinstance(base, float) else base**exponent
    if exponent % 2 == 0 and isinstance(base, Abs):
        return _power(base.ufl_operands[0], exponent)
    if exponent % 2 == 0 and isinstance(base, Sqrt) and _is_sum_of_squares(base.ufl_operands[0]):
        return _power(base.ufl_operands[0], exponent / 2)
    if exponent.is_integer() and 0 < abs(exponent) <= _LARGEST_PRODUCT_POWER and _is_small(base):
        product = balanced(operator.mul, [base] * int(abs(exponent)))
        return product if exponent > 0 else 1.0 / product
    return base**exponent


def _is_sum_of_squares(expression: Any) -> bool:
    """Whether this is a sum of squares: its root is real, so squaring that hides no mistake."""
    if isinstance(expression, ufl.classes.Sum):
        return all(_is_sum_of_squares(term) for term in expression.ufl_operands)
    operands = expression.ufl_operands
    return isinstance(expression, ufl.classes.Product) and operands[0] is operands[1]


def _is_small(expression: Expr) -> bool:
    return all(count < _LARGEST_PRODUCT_BASE for count, _ in enumerate(pre_traversal(expression)))


def _abs(value: Expr) -> Expr:
    # UFL makes abs(abs(x)) its own operand, and then never finishes walking it.
    return value if isinstance(value, Abs) else abs(value)


def _sign(value: Expr) -> Expr:
    # ufl.sign has integer values, which C would divide as integers.
    return ufl.conditional(ufl.gt(value, 0.0), 1.0, ufl.conditional(ufl.lt(value, 0.0), -1.0, 0.0))


def _extreme(of_numbers: Callable[..., float], of_two: Callable[..., Expr]) -> Operation:
    pairwise = Operation(of_numbers, of_two)
    return Operation(of_numbers, lambda *values: balanced(pairwise, values), range(2, sys.maxsize))


POWER = Operation(math.pow, _power, range(2, 3))

FUNCTIONS = {
    "abs": Operation(abs, _abs),
    "sign": Operation(lambda value: (value > 0) - (value < 0), _sign),
    "min": _extreme(min, ufl.min_value),
    "max": _extreme(max, ufl.max_value),
    "sqrt": Operation(math.sqrt, ufl.sqrt),
    "pow": POWER,
    "exp": Operation(math.exp, ufl.exp),
    "ln": Operation(math.log, ufl.ln),
    "log": Operation(math.log, ufl.ln),
    "log10": Operation(math.log10, lambda value: ufl.ln(value) / math.log(10)),
    "sin": Operation(math.sin, ufl.sin),
    "cos": Operation(math.cos, ufl.cos),
    "tan": Operation(math.tan, ufl.tan),
    "asin": Operation(math.asin, ufl.asin),
    "acos": Operation(math.acos, ufl.acos),
    "atan": Operation(math.atan, ufl.atan),
    "atan2": Operation(math.atan2, ufl.atan2, range(2, 3)),
    "sinh": Operation(math.sinh, ufl.sinh),
    "cosh": Operation(math.cosh, ufl.cosh),
    "tanh": Operation(math.tanh, ufl.tanh),
    "sech": Operation(lambda value: 1 / math.cosh(value), lambda value: 1.0 / ufl.cosh(value)),
    "erf": Operation(math.erf, ufl.erf),
}

COMPARISONS = {
    "<": Operation(operator.lt, ufl.lt),
    "<=": Operation(operator.le, ufl.le),
    ">": Operation(operator.gt, ufl.gt),
    ">=": Operation(operator.ge, ufl.ge),
    "==": Operation(operator.eq, ufl.eq),
    "!=": Operation(operator.ne, ufl.ne),
}
