"""A problem's energy density and its coefficients, at any points. Nothing is collective."""

from typing import TYPE_CHECKING, Any

import numpy as np
import ufl.classes as kinds
from dolfinx import fem
from ufl.core.expr import Expr

from nmom_fem.discrete.pointwise import OPERATIONS
from nmom_fem.mesh.change import NotPortableError
from nmom_fem.problem.coefficients import Sampled
from nmom_fem.problem.expressions import evaluate, in_scalars, read_number, unindexed
from nmom_fem.problem.forms import summed
from nmom_fem.runtime.parallel import Array

if TYPE_CHECKING:
    from nmom_fem.problem.problem import Problem

# How a part of the density depends on the point, in ascending order.
_CONSTANT, _AFFINE, _CURVED, _WITH_U = range(4)


class Density:
    """W(x, u, ∇u), with all components of u alike. Raises NotPortableError if it needs a mesh.

    Its `coefficients` are its largest parts that depend on x alone, and its `planes` the largest
    that are affine in x, such as the x - 20 that places a well. Those within a sine or a cosine
    are its `phases`, and place nothing. Another expression `whole` may take the energy's place,
    in as many `axes` as it has.
    """

    def __init__(self, problem: "Problem", whole: Expr | None = None, axes: int = 0) -> None:
        self._u, self.axes = problem.u, axes or problem.mesh.geometry.dim
        self.coefficients: list[Expr] = []
        self.planes: list[Expr] = []
        self.phases: list[Expr] = []
        self.absent_axes = set(range(self.axes))  # on which it surely does not depend
        self.has_callables, self._kinds = False, dict[Expr, int]()
        forms = filter(None, (term.form(problem) for term in problem.terms))
        parts = (each.integrand() for form in forms for each in form.integrals_by_type("cell"))
        self._whole = in_scalars(summed(parts) if whole is None else whole)
        self._classify(self._whole)
        for term in problem.nonlocal_terms if whole is None else []:
            for density in term.densities(problem):
                self._classify(in_scalars(density))

    def __call__(self, points: Array, u: Array | float, slopes: Array | None = None) -> Array:
        """Evaluate W less its value for u = 0. Points and slopes are (..., axes)."""
        at_rest = np.nan_to_num(self.at_rest(points))
        with np.errstate(all="ignore"):
            return self.evaluate(self._whole, points, u, slopes) - at_rest

    def in_full(self, points: Array, u: Array, slopes: Array) -> Array:
        """Evaluate W."""
        return self.evaluate(self._whole, points, u, slopes)

    def at_rest(self, points: Array) -> Array:
        """Evaluate W for u = 0."""
        return self.evaluate(self._whole, points)

    def evaluate(
        self, part: Expr, points: Array, u: Array | float = 0.0, slopes: Array | None = None
    ) -> Array:
        """Evaluate a part of the density."""
        found = evaluate(part, lambda node: self._leaf(node, points, u, slopes))
        return found + np.zeros(points.shape[:-1])

    def evaluate_other(self, expression: Expr, points: Array, u: float = 0.0) -> Array:
        """Evaluate any scalar expression in x and u."""
        return self.evaluate(in_scalars(expression), points, u)

    def _leaf(self, node: Expr, points: Array, u: Array | float, slopes: Array | None) -> Any:
        terminal, index = unindexed(node)
        if (number := read_number(node)) is not None:
            return number
        if isinstance(terminal, kinds.SpatialCoordinate):
            return points[..., index[0]]
        if isinstance(terminal, Sampled):
            return terminal.values_where_defined(points)
        if terminal is self._u:
            return np.asarray(u, np.float64)
        if isinstance(terminal, kinds.Grad) and terminal.ufl_operands[0] is self._u:
            return np.float64(0) if slopes is None else slopes[..., index[-1]]
        is_function = isinstance(terminal, fem.Function | kinds.Grad)
        raise NotPortableError(
            f"a coefficient is {'a function on' if is_function else 'made from'} the mesh"
        )

    def _classify(self, node: Expr) -> int:
        if node not in self._kinds:
            is_leaf = type(node) not in OPERATIONS
            self._kinds[node] = self._classify_leaf(node) if is_leaf else self._combine(node)
        return self._kinds[node]

    def _classify_leaf(self, node: Expr) -> int:
        self._leaf(node, np.zeros((1, self.axes)), 0.0, None)
        terminal, index = unindexed(node)
        if isinstance(terminal, Sampled):
            self.has_callables = True
            self.absent_axes.clear()
            return _CURVED
        if isinstance(terminal, kinds.SpatialCoordinate):
            self.absent_axes.discard(index[0])
            return _AFFINE
        return _WITH_U if terminal is self._u or isinstance(terminal, kinds.Grad) else _CONSTANT

    def _combine(self, node: Expr) -> int:
        operands = [self._classify(each) for each in node.ufl_operands]
        is_scaling = isinstance(node, kinds.Product) and min(operands) == _CONSTANT
        is_scaling |= isinstance(node, kinds.Division) and operands[1] == _CONSTANT
        keeps_affine = is_scaling or isinstance(node, kinds.Sum) or max(operands) == _CONSTANT
        kind = max(operands) if keeps_affine else max(*operands, _CURVED)
        affine = self.phases if isinstance(node, kinds.Sin | kinds.Cos) else self.planes
        for operand, its_kind in zip(node.ufl_operands, operands, strict=True):
            if its_kind == _AFFINE < kind and operand not in affine:
                affine.append(operand)
            is_coefficient = _CONSTANT < its_kind < kind == _WITH_U
            if is_coefficient and operand not in self.coefficients:
                self.coefficients.append(operand)
        return kind
