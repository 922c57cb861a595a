"""When a few hexahedra of a high degree serve for the whole space, and how many.

Their error falls exponentially with the degree if the solution is analytic, and they need no
matrix. But they cannot be refined locally, so they serve only where that will not be needed.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem
from ufl import classes as kinds
from ufl.core.expr import Expr
from ufl.exprequals import expr_equals

from nmom_fem.discrete.pointwise import OPERATIONS
from nmom_fem.errors import InputError
from nmom_fem.mesh.domains.catalogue import default_cells, describe
from nmom_fem.mesh.domains.grading import GradedAxis, round_up
from nmom_fem.mesh.tagged import is_spectral
from nmom_fem.problem.expressions import read_number, unindexed
from nmom_fem.problem.geometry.whole_space.density import Density
from nmom_fem.problem.geometry.whole_space.tail import CLEAR, Tail

if TYPE_CHECKING:
    from nmom_fem.problem.problem import Problem

SURVEY_DEGREE, FIRST_DEGREE = 3, 5
_LONGEST_STRETCH = 11.0  # with more cells than it calls for, local refinement is cheaper
_SPARE_DECADES = 2.5  # by which u at a trimmed wall lies below the root of the accuracy
_ENTIRE = (
    kinds.Sum,
    kinds.Product,
    kinds.Exp,
    kinds.Sin,
    kinds.Cos,
    kinds.Sinh,
    kinds.Cosh,
    kinds.Tanh,
    kinds.Erf,
    kinds.Atan,
)
_SINGULAR_AT_ZERO = (kinds.Power, kinds.Sqrt, kinds.Ln)


def has_default_cells(problem: "Problem") -> bool:
    """Tell whether the cells of a box in space are the solver's to choose."""
    source = problem.mesh.labels.source
    is_default = problem.degree == 2 and source["cells"] == default_cells(source)
    return problem.mesh.topology.dim == 3 and (
        is_spectral(problem.mesh) or (is_default and "chosen" not in source)
    )


def is_analytic(problem: "Problem", density: Density) -> bool:
    """Tell whether its ground state surely is, and cannot shrink to a point."""
    power = problem.find_power()
    is_subcritical = (
        power is not None and not problem.constraints.count and power < problem.critical_power()
    )
    is_plain = problem.is_semilinear and problem.components == 1 and not problem.nonlocal_terms
    is_tame = is_plain and (problem.has_one_minimum or is_subcritical)
    return is_tame and all(map(_is_analytic, density.coefficients))


def count_cells(box: list[GradedAxis], degree: int) -> int:
    """Give the cells across a box. Raises InputError if its tail or its features need too many."""
    stretch = max(axis.stretch for axis in box)
    if stretch > _LONGEST_STRETCH or any(axis.widest or axis.is_tail_slow for axis in box):
        raise InputError("a few cells of a high degree cannot fill this box")
    return 2 * max(math.ceil(stretch * FIRST_DEGREE / degree / 2 - 0.25), 2)


def trim(box: list[GradedAxis], tail: Tail, accuracy: float) -> list[GradedAxis]:
    """Continue a tail from where it is large, as further out wide cells leave only ripples."""
    near, far = tail.clear_reaches
    decades = _SPARE_DECADES + math.log10(CLEAR / math.sqrt(accuracy))
    sizes = np.add(tail.span, [*map(round_up, far - tail.span + decades * (far - near))]).tolist()
    snug = [replace(axis, size=min(size, axis.size)) for axis, size in zip(box, sizes, strict=True)]
    return snug if (2 * tail.span < near).all() else box  # a well outside may hold a wider state


def describe_cells(source: dict[str, Any], is_spectral: bool) -> dict[str, Any]:
    """Give a box's description the cells of either kind."""
    if is_spectral:
        return source | {"cell_type": "hexahedron", "spectral": True}
    if "spectral" not in source:
        return source
    usual, rest = describe("space"), {k: v for k, v in source.items() if k != "spectral"}
    return rest | {key: usual[key] for key in ("cells", "cell_type")}


def _is_analytic(node: Expr) -> bool:
    operands = node.ufl_operands
    if type(node) not in OPERATIONS:
        return not isinstance(unindexed(node)[0], fem.Function)
    if isinstance(node, kinds.Division):
        is_regular = _number(operands[1]) is not None or _sign(operands[1]) > 0
    elif isinstance(node, _SINGULAR_AT_ZERO):
        exponent = _number(operands[-1]) if isinstance(node, kinds.Power) else None
        is_regular = _sign(operands[0]) > 0 or (
            exponent is not None and exponent >= 0 and exponent.is_integer()
        )
    else:
        is_regular = isinstance(node, _ENTIRE)
    return is_regular and all(map(_is_analytic, operands))


def _sign(node: Expr) -> int:
    """Give 1 if an expression is surely positive, 0 if it is surely not negative, and else -1."""
    if (number := _number(node)) is not None:
        return int(np.sign(number))
    signs = [_sign(each) for each in node.ufl_operands if type(node) in OPERATIONS]
    match node:
        case kinds.Exp() | kinds.Cosh():
            return 1
        case kinds.Sum():
            return max(signs) if min(signs) >= 0 else -1
        case kinds.Product() | kinds.Division():
            return max(min(signs), 0 if expr_equals(*node.ufl_operands) else -1)
        case kinds.Power():
            return max(signs[0], 0 if (_number(node.ufl_operands[1]) or 1) % 2 == 0 else -1)
        case kinds.Sqrt():
            return max(signs[0], 0)
    return -1


def _number(node: Expr) -> float | None:
    number = None if type(node) in OPERATIONS else read_number(node)
    return None if number is None else float(number)
