"""Formulas typed as on paper, turned into UFL against a fixed list of names."""

import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any

import basix.ufl
import ufl
from ufl.classes import Expr, ScalarValue, Zero

from nmom_fem import validation
from nmom_fem.errors import InputError
from nmom_fem.problem.formula.operations import COMPARISONS, FUNCTIONS, POWER, Value, balanced
from nmom_fem.problem.formula.syntax import Node, parse
from nmom_fem.problem.formula.tokens import ANGLE_HINTS, Source, Token, tokenize

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh


def formula_to_ufl(
    text: str,
    where: "Mesh | ufl.Mesh | Sequence[Expr | float]",
    *,
    name: str,
    u: Expr | None = None,
    constants: Mapping[str, float] | None = None,
    radial: bool = False,
) -> Expr:
    """The formula as a scalar UFL expression; a constant one has no domain.

    It is written on a mesh, or in some coordinates. `name` is what messages call it. It may use
    `u` only where that is given, and on a `radial` mesh no coordinate but r.
    """
    source, variables = Source(text, name), _variables(where, u) | check_constants(constants)
    if radial:
        variables["r"] = variables.pop("x")
    return ufl.as_ufl(_Translator(source, variables).value(parse(source)))


def check_formula(
    text: str, *, name: str, allow_u: bool = False, constants: Iterable[str] = ()
) -> None:
    """Raise InputError for the mistakes that show without a mesh."""
    space = abstract_space()
    u = ufl.CellVolume(space) if allow_u else None
    unknowns = dict.fromkeys(check_constants(dict.fromkeys(constants, 0.0)), ufl.CellVolume(space))
    source = Source(text, name)
    _Translator(source, _variables(space, u) | unknowns).value(parse(source))


def read_number_formula(text: str, name: str, constants: Mapping[str, float]) -> float:
    """The value of a formula that may use named numbers, and no coordinate."""
    value = formula_to_ufl(text, abstract_space(), name=name, constants=constants)
    if not isinstance(value, ScalarValue | Zero):
        raise InputError(f"{name} may use named numbers, but no coordinate as in {text.strip()!r}")
    return float(value)


def split_list(text: str) -> list[str]:
    """Split formulas at the commas that lie outside their brackets."""
    depths = accumulate((letter == "(") - (letter == ")") for letter in text)
    cuts = [
        k
        for k, (letter, depth) in enumerate(zip(text, depths, strict=True))
        if letter == "," and not depth
    ]
    return [text[start + 1 : end] for start, end in pairwise([-1, *cuts, len(text)])]


def abstract_space() -> ufl.Mesh:
    """Make a domain in 3D with no cells, for expressions that are never assembled."""
    # A fixed id leaves alone the count by which UFL numbers real meshes.
    return ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,)), ufl_id=0)


def names_in(text: str, name: str) -> set[str]:
    return {token.text for token in tokenize(Source(text, name)) if token.kind == "name"}


def check_constants(constants: Mapping[str, float] | None) -> dict[str, float]:
    if not isinstance(constants, Mapping | None):
        raise InputError(f"constants must be a dictionary such as {{'k': 2}}, not {constants!r}")
    for name in constants or {}:
        if not (isinstance(name, str) and name.isascii() and name.isidentifier()):
            raise InputError(f"{name!r} cannot name a number: use Latin letters, digits and _")
        if name in (*"xyzrue", "pi", *FUNCTIONS):
            raise InputError(f"{name} has a meaning in formulas already; choose another name")
    return {name: validation.finite(name, value) for name, value in (constants or {}).items()}


def _variables(
    where: "Mesh | ufl.Mesh | Sequence[Expr | float]", u: Expr | None
) -> dict[str, Value]:
    coordinates = list(where if isinstance(where, Sequence) else ufl.SpatialCoordinate(where))
    variables: dict[str, Value] = dict(zip("xyz", coordinates, strict=False))
    variables["r"] = ufl.sqrt(balanced(operator.add, [x * x for x in coordinates]))
    if u is not None:
        variables["u"] = u
    return variables | {"pi": math.pi, "e": math.e}


class _Translator:
    """Translates a syntax tree to UFL, folding constants at once so that errors have a place."""

    def __init__(self, source: Source, variables: dict[str, Value]) -> None:
        self.source = source
        self.variables = variables

    def value(self, node: Node) -> Value:
        match node.kind:
            case "number":
                return self.number(node.token)
            case "name":
                return self.variable(node.token)
            case "sum":
                return self.sum(node)
            case "product":
                return self.product(node)
            case "comparison":
                return self.where([node], 1.0)
            case "negative":
                return self.apply(node.token, operator.neg, self.value(node.operands[0]))
        function = POWER if node.kind == "power" else FUNCTIONS[node.token.text]
        return self.apply(node.token, function, *map(self.value, node.operands))

    def apply(self, token: Token, operation: Callable[..., Any], *operands: Value) -> Value:
        try:
            result = operation(*operands)
        except (ArithmeticError, ValueError):
            result = math.nan
        if isinstance(result, Expr) and not isinstance(result, ScalarValue | Zero):
            return result
        if not math.isfinite(float(result)):
            raise self.source.mistake(token.start, "has a part that is not a finite real number")
        return float(result)

    def number(self, token: Token) -> Value:
        value = float(token.text)
        if value == 0 and token.text.lower().partition("e")[0].strip("-0."):
            raise self.source.mistake(token.start, "has a number too small to tell from zero")
        return self.apply(token, float, value)

    def variable(self, token: Token) -> Value:
        if token.text not in self.variables:
            raise self.unknown_name(token)
        return self.variables[token.text]

    def unknown_name(self, token: Token) -> InputError:
        known = f"It can use {', '.join(self.variables)}, and numbers named by --set NAME=VALUE."
        hint = ANGLE_HINTS.get(token.text, known)
        cause = f"has the unknown name '{token.text}'"
        if token.text in ("x", "y", "z") and "x" not in self.variables:
            cause = f"uses {token.text}, but among radial functions it may depend on r alone"
        elif token.text in ("y", "z"):
            dimension = sum(axis in self.variables for axis in "xyz")
            cause = f"uses {token.text}, a coordinate that this {dimension}D mesh lacks"
        elif token.text == "u":
            cause = "uses u, which only a potential, a nonlinearity or a measure may"
        elif set(token.text) <= set("xyzru"):
            hint = f"Write products with *: {'*'.join(token.text[:8])}."
        return self.source.mistake(token.start, cause, hint)

    def sum(self, node: Node) -> Value:
        terms = [self.value(node.operands[0])]
        for sign, operand in zip(node.operators, node.operands[1:], strict=True):
            term = self.value(operand)
            terms.append(self.apply(sign, operator.neg, term) if sign.text == "-" else term)
        return balanced(partial(self.apply, node.token, operator.add), terms)

    def product(self, node: Node) -> Value:
        multiply = partial(self.apply, node.token, operator.mul)
        factors, divisors, switches, slash = [], [], [], node.token
        for symbol, operand in zip((None, *node.operators), node.operands, strict=True):
            if symbol is not None and symbol.text == "/":
                divisors.append(self.value(operand))
                slash = symbol
            elif operand.kind == "comparison":
                switches.append(operand)
            else:
                factors.append(self.value(operand))
        result = balanced(multiply, factors or [1.0])
        if divisors:
            result = self.apply(slash, operator.truediv, result, balanced(multiply, divisors))
        # A comparison switches the product off, so (x > 0)*sqrt(x) is 0, not NaN, for x < 0.
        return self.where(switches, result)

    def where(self, comparisons: list[Node], value: Value) -> Value:
        """`value` where every link of every comparison holds, and 0 elsewhere."""
        links = []
        for node in comparisons:
            sides = [self.value(operand) for operand in node.operands]
            for symbol, left, right in zip(node.operators, sides, sides[1:], strict=False):
                links.append(COMPARISONS[symbol.text](left, right))
        if any(link is False for link in links):
            return 0.0
        conditions = [link for link in links if link is not True]
        if not conditions:
            return value
        switched = partial(ufl.conditional, balanced(ufl.And, conditions))
        return self.apply(comparisons[0].token, switched, value, 0.0)
