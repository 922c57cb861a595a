"""Evaluate scalar UFL expressions of x, coefficients and u on arrays, without compiling them.

A new formula then costs nothing, where the form compiler takes about a second for each form.
"""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import scipy
import ufl
import ufl.classes as kinds
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_derivatives, expand_indices, extract_coefficients, strip_variables
from ufl.core.expr import Expr
from ufl.exprequals import expr_equals

from nmom_fem.discrete.spaces import is_lagrange
from nmom_fem.mesh.cellwise import Cells, basis, components, geometry
from nmom_fem.mesh.reference import batches
from nmom_fem.mesh.tagged import local_cells
from nmom_fem.runtime.forms.jit import compile_expression
from nmom_fem.runtime.parallel import Array

_LARGEST_PRODUCT_POWER = 8


class NotPointwiseError(Exception):
    """The expression needs more of u than its values."""


def _power(base: Any, exponent: Any) -> Any:
    is_whole = np.ndim(exponent) == 0 and float(exponent).is_integer()
    if is_whole and 1 <= exponent <= _LARGEST_PRODUCT_POWER:
        if exponent == 1:
            return base
        half = _power(base, exponent // 2)
        return half * half * base if exponent % 2 else half * half
    if is_whole or np.ndim(exponent):
        return np.power(base, exponent)
    return np.exp(exponent * np.log(base))  # half the time of pow


OPERATIONS: dict[type, Callable[..., Any]] = {
    kinds.Sum: operator.add,
    kinds.Product: operator.mul,
    kinds.Division: operator.truediv,
    kinds.Power: _power,
    kinds.Abs: np.abs,
    kinds.Conditional: np.where,
    kinds.MinValue: np.fmin,  # which pass over a NaN, as in FFCx's kernels
    kinds.MaxValue: np.fmax,
    kinds.EQ: operator.eq,
    kinds.NE: operator.ne,
    kinds.LT: operator.lt,
    kinds.LE: operator.le,
    kinds.GT: operator.gt,
    kinds.GE: operator.ge,
    kinds.AndCondition: np.logical_and,
    kinds.OrCondition: np.logical_or,
    kinds.NotCondition: np.logical_not,
    kinds.Sqrt: np.sqrt,
    kinds.Exp: np.exp,
    kinds.Ln: np.log,
    kinds.Sin: np.sin,
    kinds.Cos: np.cos,
    kinds.Tan: np.tan,
    kinds.Asin: np.arcsin,
    kinds.Acos: np.arccos,
    kinds.Atan: np.arctan,
    kinds.Atan2: np.arctan2,
    kinds.Sinh: np.sinh,
    kinds.Cosh: np.cosh,
    kinds.Tanh: np.tanh,
    kinds.Erf: lambda value: scipy.special.erf(value),
    kinds.BesselJ: lambda order, value: scipy.special.jv(order, value),
    kinds.BesselY: lambda order, value: scipy.special.yv(order, value),
    kinds.BesselI: lambda order, value: scipy.special.iv(order, value),
    kinds.BesselK: lambda order, value: scipy.special.kv(order, value),
}
_TRANSPARENT = (kinds.Real, kinds.Conj, kinds.Variable)


@dataclass(frozen=True, eq=False)
class _Step:
    """An operation on earlier steps and numbers; without operands, it is given cells and u."""

    operation: Callable[..., Any]
    operands: tuple[Any, ...] = ()
    needs_u: bool = False


class Pointwise:
    """Expressions at the same reference points of each cell. Building one is collective.

    Constants are read now. With `u`, the parts that do not depend on it are evaluated now too.
    """

    def __init__(
        self, expressions: Sequence[Expr], mesh: Mesh, points: Array, u: fem.Function | None = None
    ) -> None:
        self._mesh, self._points, self._u = mesh, np.asarray(points), u
        self._known: dict[Expr, Any] = {}
        self._stored: dict[_Step, _Step] = {}
        with np.errstate(all="ignore"):
            self._results = [self._translate(ufl.as_ufl(term)) for term in expressions]

    def __call__(self, cells: Cells, values: Sequence[Array] = ()) -> list[Any]:
        """Evaluate each expression, given u's components: a number, or (cells, points)."""
        done: dict[_Step, Any] = {}
        with np.errstate(all="ignore"):
            return [_evaluate(result, cells, values, done) for result in self._results]

    def everywhere(self) -> Array:
        """Evaluate expressions without u in every cell: (expressions, cells, points)."""
        found = np.empty((len(self._results), local_cells(self._mesh), len(self._points)))
        for cells in batches(found.shape[1], 20 * len(self._points)):
            for row, values in zip(found, self(cells), strict=True):
                row[cells] = values
        return found

    def _translate(self, node: Expr) -> Any:
        if node not in self._known:
            self._known[node] = self._translate_anew(node)
        return self._known[node]

    def _translate_anew(self, node: Expr) -> Any:
        if isinstance(node, kinds.RealValue | kinds.Zero):
            return np.float64(float(node))
        if isinstance(node, _TRANSPARENT):
            return self._translate(node.ufl_operands[0])
        if type(node) in OPERATIONS:
            return self._combine(node)
        if (leaf := self._leaf(node)) is not None:
            return leaf
        # UFL would give each entry of a tensor-valued variable the value of the first.
        scalar = expand_indices(strip_variables(expand_derivatives(node)))
        if not expr_equals(scalar, node):
            return self._translate(scalar)
        if self._u is not None and self._u in extract_coefficients(node):
            raise NotPointwiseError
        compiled = compile_expression(node, self._points, self._mesh.comm)
        numbers = np.arange(local_cells(self._mesh), dtype=np.int32)
        return _Step(lambda cells, _: compiled.eval(self._mesh, numbers[cells]))

    def _combine(self, node: Expr) -> Any:
        operation, (first, *others) = OPERATIONS[type(node)], node.ufl_operands
        operands = [self._translate(first)]
        if isinstance(node, kinds.Conditional) and not isinstance(operands[0], _Step):
            return self._translate(others[0 if operands[0] else 1])
        operands += map(self._translate, others)
        steps = [operand for operand in operands if isinstance(operand, _Step)]
        if not steps:
            return operation(*operands)
        needs_u = any(step.needs_u for step in steps)
        return _Step(operation, tuple(map(self._store, operands) if needs_u else operands), needs_u)

    def _store(self, step: Any) -> Any:
        if not isinstance(step, _Step) or step.needs_u:
            return step
        if step not in self._stored:
            table = np.empty((local_cells(self._mesh), len(self._points)))
            for cells in batches(len(table), 20 * len(self._points)):
                table[cells] = _evaluate(step, cells, (), {})
            self._stored[step] = _Step(lambda cells, _: table[cells])
        return self._stored[step]

    def _leaf(self, node: Expr) -> Any:
        """Translate a terminal, or one entry of a vector-valued one."""
        index, mesh, points = 0, self._mesh, self._points
        if isinstance(node, kinds.Indexed) and len(node.ufl_operands[1]) == 1:
            node, index = node.ufl_operands[0], int(node.ufl_operands[1][0])
        if self._u is not None and node is self._u:
            return _Step(lambda _, values: values[index], needs_u=True)
        if isinstance(node, fem.Constant):
            return np.float64(np.ravel(node.value)[index])
        if isinstance(node, kinds.SpatialCoordinate):
            shape, axis = geometry(mesh), np.ascontiguousarray(mesh.geometry.x[:, index])
            table = basis(shape.element, points).T
            return _Step(lambda cells, _: axis.take(shape.dofs[cells]) @ table)
        if not isinstance(node, fem.Function):
            return None
        if hasattr(node, "values_in"):
            return _Step(lambda cells, _: node.values_in(cells, points))
        # A symmetric tensor stores fewer components than it has entries.
        space = node.function_space
        if is_lagrange(space) and len(parts := components(space)) == math.prod(node.ufl_shape):
            part = parts[index]
            values = part.table(points)
            return _Step(lambda cells, _: node.x.array[part.dofs[cells]] @ values)
        element = node.ufl_element()
        if element.is_quadrature and not node.ufl_shape:
            dofs = node.function_space.dofmap.list
            if np.array_equal(element.custom_quadrature()[0], points):
                return _Step(lambda cells, _: node.x.array[dofs[cells]])
        return None


def _evaluate(step: Any, cells: Cells, values: Sequence[Array], done: dict[_Step, Any]) -> Any:
    if not isinstance(step, _Step):
        return step
    if step not in done:
        operands = [_evaluate(operand, cells, values, done) for operand in step.operands]
        done[step] = step.operation(*operands) if operands else step.operation(cells, values)
    return done[step]


def has_own_rule(value: Expr, degree: int = -1) -> bool:
    """Tell whether it holds a function on quadrature points, but for our rule of that degree."""
    functions = (f for f in extract_coefficients(value) if not hasattr(f, "values_in"))
    return any(
        element.is_quadrature and not (degree >= 0 and _has_rule(element, degree))
        for element in (function.ufl_element() for function in functions)
    )


def _has_rule(element: Any, degree: int) -> bool:
    rule = basix.make_quadrature(element.cell_type, degree)
    return not element.reference_value_shape and all(
        map(np.array_equal, element.custom_quadrature(), rule)
    )


def values_at(expression: Expr, mesh: Mesh, points: Array) -> Array:
    """Evaluate at reference points of every cell: (local cells, points)."""
    return Pointwise([expression], mesh, points).everywhere()[0]
