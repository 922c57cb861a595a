"""A start that the user, or the paper, gives."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from nmom_fem.discrete.level import Level
from nmom_fem.errors import InputError
from nmom_fem.manifolds.protocol import Manifold
from nmom_fem.mesh.cellwise import components
from nmom_fem.mesh.change import SameCells
from nmom_fem.mesh.points.transfer import interpolate_onto
from nmom_fem.problem.coefficients import as_ufl, call_at, first_place, symbolic
from nmom_fem.problem.moving import Mover
from nmom_fem.problem.pointwise import values_at
from nmom_fem.problem.problem import Problem
from nmom_fem.problem.spaces import degree_of, is_lagrange, local_size, nodes
from nmom_fem.runtime import internals
from nmom_fem.runtime.parallel import Array, anywhere, largest

PAPER_STARTS = {
    "interval": "(x - 1)^2 * (x + 1)",
    "square": "(1 - x^2) * (1 - y^2)",
    "disk": "(1 - r^2) * exp(2*x + y)",
}


def paper_start(level: Level) -> str | None:
    source = level.problem.mesh.labels.source
    is_papers = "size" not in source and not level.problem.is_complex
    return PAPER_STARTS.get(source.get("domain", "")) if is_papers else None


def read_start(manifold: Manifold, level: Level, initial: Any) -> Array:
    """From a coefficient, a Result, or a sequence with a coefficient for each component."""
    initial = getattr(initial, "u", initial)
    if isinstance(initial, fem.Function) and is_lagrange(initial.function_space):
        x = _interpolate(level, _as_kind_of(level.problem, initial))
    else:
        x = _evaluate(level, _by_component(initial, level.problem))
    x = level.assembler.constrained(x)
    if anywhere(level.comm, not np.isfinite(x).all()):
        place = first_place(level.problem.mesh, nodes(level.problem.space)[0][~np.isfinite(x)])
        raise InputError(f"the initial guess is not finite at {place}")
    height = largest(level.comm, np.abs(x))
    if not (height > 0 or manifold.holds_zero):
        raise InputError("the initial guess is zero at every interior node; it must not be zero")
    return x if 1e-12 < height < 1e12 or not manifold.is_cone else x / height


def _as_kind_of(problem: Problem, u: fem.Function) -> fem.Function:
    """A real start for a complex field, or the modulus for a real one, as when rotation stops."""
    space, parts = u.function_space, components(u.function_space)
    if problem.description.get("equation") != "gpe" or {len(parts), problem.fields} != {1, 2}:
        return u
    shape = (2,) if problem.is_complex else None
    other = fem.Function(fem.functionspace(space.mesh, ("Lagrange", degree_of(space), shape)))
    real = components(other.function_space)[0]
    values = [part.at(u.x.array, real.element.points) for part in parts]
    other.x.array[real.dofs] = np.linalg.norm(values, axis=0)
    return other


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
    count = problem.fields
    if isinstance(initial, list | tuple) or (isinstance(initial, Expr) and initial.ufl_shape):
        if len(initial) != count:
            raise InputError(f"the initial guess has {len(initial)} components, not {count}")
        return [initial[index] for index in range(count)]
    return [initial, 0] if problem.is_complex else [initial] * count


def _evaluate(level: Level, values: Sequence[Any]) -> Array:
    problem, mesh = level.problem, level.problem.mesh
    array = np.zeros(local_size(problem.space))
    for value, part in zip(values, components(problem.space), strict=True):
        if isinstance(value, Expr):  # perhaps on the mesh before its wall was fitted
            value = Mover(SameCells(mesh), problem.space, problem.quadrature_degree, {})(value)
        elif callable(value) and symbolic(value, mesh) is None:
            points, labels = nodes(problem.space)
            mine = np.unique(part.dofs[part.dofs < len(labels)])
            array[mine] = call_at(mesh, value, points[mine], "initial")
            continue
        expression = as_ufl(value, mesh, "initial", problem.quadrature_degree, problem.constants)
        array[part.dofs] = values_at(expression, mesh, part.element.points)
    return array[: level.assembler.size]
