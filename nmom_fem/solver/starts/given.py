"""A start that the user, or the paper, gives."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from nmom_fem.discrete.pointwise import values_at
from nmom_fem.discrete.sampling import first_place
from nmom_fem.discrete.spaces import is_lagrange, local_size
from nmom_fem.errors import InputError
from nmom_fem.levels.level import Level
from nmom_fem.manifolds.protocol import Manifold
from nmom_fem.mesh.cellwise import components
from nmom_fem.mesh.change import SameCells
from nmom_fem.mesh.points.transfer import interpolate_onto
from nmom_fem.problem.coefficients import as_ufl, call_at, in_domain, symbolic
from nmom_fem.problem.moving import Mover
from nmom_fem.problem.problem import Problem
from nmom_fem.runtime import internals
from nmom_fem.runtime.parallel import Array, anywhere, largest

PAPER_STARTS = {
    "interval": "(x - 1)^2 * (x + 1)",
    "square": "(1 - x^2) * (1 - y^2)",
    "disk": "(1 - r^2) * exp(2*x + y)",
}


def paper_start(level: Level) -> str | None:
    source = level.problem.mesh.labels.source
    return None if "size" in source else PAPER_STARTS.get(source.get("domain", ""))


def read_start(manifold: Manifold, level: Level, initial: Any) -> Array:
    """Make a state from a coefficient, a Result, or a coefficient for each component."""
    initial = getattr(initial, "u", initial)
    if isinstance(initial, fem.Function) and is_lagrange(initial.function_space):
        x = _interpolate(level, level.problem.field.adopt(initial))
    else:
        x = _evaluate(level, _by_component(initial, level.problem))
    x = level.assembler.constrained(x)
    if anywhere(level.comm, not np.isfinite(x).all()):
        place = first_place(level.problem.mesh, level.assembler.nodes[0][~np.isfinite(x)])
        raise InputError(f"the initial guess is not finite at {place}")
    height = largest(level.comm, np.abs(x))
    if not (height > 0 or manifold.holds_zero):
        raise InputError("the initial guess is zero at every interior node; it must not be zero")
    return x if 1e-12 < height < 1e12 or not manifold.is_cone else x / height


def read_lazily(problem: Problem, initial: Any) -> Iterator[Expr]:
    """Yield a start as it stands, or by component; `read_start` says what is wrong with one."""
    initial = getattr(initial, "u", initial)
    if isinstance(initial, fem.Function):
        yield from [initial] * (
            initial.function_space.mesh.geometry.dim == problem.mesh.geometry.dim
        )
    elif initial is not None:
        with suppress(InputError):
            for value in _by_component(initial, problem):
                yield as_ufl(
                    value, problem.mesh, "start", problem.quadrature_degree, problem.constants
                )


def _interpolate(level: Level, u: fem.Function) -> Array:
    space = level.problem.space
    same_cells = internals.share_cells(u.function_space.mesh, space.mesh)
    if same_cells and len(components(u.function_space)) == len(components(space)):
        return level.assembler.values(SameCells(level.problem.mesh).function(u, space))
    if u.function_space.mesh.geometry.dim != space.mesh.geometry.dim:
        raise InputError(
            f"the start is a function in {u.function_space.mesh.geometry.dim}D, "
            f"but the problem is in {space.mesh.geometry.dim}D"
        )
    return level.assembler.values(interpolate_onto(u, space))


def _by_component(initial: Any, problem: Problem) -> Sequence[Any]:
    count = problem.components
    if not (isinstance(initial, list | tuple) or (isinstance(initial, Expr) and initial.ufl_shape)):
        return problem.field.by_component([initial], count)
    if len(initial) not in (count, count // (1 + problem.field.is_complex)):
        raise InputError(f"the initial guess has {len(initial)} components, not {count}")
    return problem.field.by_component([initial[index] for index in range(len(initial))], count)


def _evaluate(level: Level, values: Sequence[Any]) -> Array:
    problem, mesh = level.problem, level.problem.mesh
    array = np.zeros(local_size(problem.space))
    for value, part in zip(values, components(problem.space), strict=True):
        if isinstance(value, Expr):  # perhaps on the mesh before its wall was fitted
            value = Mover(SameCells(mesh), problem.space, problem.quadrature_degree, {})(value)
        elif callable(value) and symbolic(value, mesh) is None:
            points, labels = level.assembler.nodes
            mine = np.unique(part.dofs[part.dofs < len(labels)])
            array[mine] = call_at(mesh, in_domain(value, mesh), points[mine], "initial")
            continue
        expression = as_ufl(value, mesh, "initial", problem.quadrature_degree, problem.constants)
        array[part.dofs] = values_at(expression, mesh, part.element.points)
    return array[: level.assembler.size]
