"""Refuse an inner product that is none: the method would return nonsense."""

import math
from contextlib import closing, suppress

import numpy as np
import ufl
from dolfinx import fem

from nmom_fem.discrete.assembly import Operator
from nmom_fem.discrete.eigen import leading_eigenpairs
from nmom_fem.discrete.level import Level
from nmom_fem.errors import InputError
from nmom_fem.mesh.change import NotPortableError, SameCells
from nmom_fem.mesh.domains.builtin import following_wall
from nmom_fem.mesh.measures import bounds
from nmom_fem.mesh.tagged import boundary_facets
from nmom_fem.problem.coefficients import sample
from nmom_fem.problem.problem import Problem
from nmom_fem.problem.semilinear import Semilinear
from nmom_fem.runtime.parallel import anywhere, dots, largest, smallest

_REFUSAL = "the H-inner product is not positive definite"
_SMALL = 50_000


def require_inner_product(level: Level) -> None:
    if level.free_dofs == 0:
        raise InputError(
            f"the mesh has no interior node at degree {level.problem.degree}, so there are no "
            "interior unknowns; refine it or raise the degree"
        )
    if isinstance(level.problem, Semilinear):
        _check_operator(level, level.problem)
    else:
        _check_matrix(level)


def _check_operator(level: Level, problem: Semilinear) -> None:
    """-Δ + a must be positive, for the continuous problem and not only on this mesh."""
    mesh, low, high = problem.mesh, 0.0, 0.0
    if "a" in problem.terms:
        a = sample(problem.terms["a"], mesh, problem.quadrature_degree, "a")
        low, high = smallest(level.comm, a), largest(level.comm, a)
    if level.free_dofs == level.dofs and high <= 0:
        raise InputError(
            f"{_REFUSAL}: with no Dirichlet boundary (pure Neumann, or a closed surface) λ₁ = 0, "
            f"so a must be positive, but it is at most {high:g}"
        )
    lower, upper = bounds(mesh)
    widths = (upper - lower)[: mesh.geometry.dim]
    if low > 0 or (_is_held_all_round(problem) and low > -0.999 * np.sum((math.pi / widths) ** 2)):
        return  # a domain's λ₁ is at least that of the box around it
    scale = -low + 1 / float(widths @ widths)
    cheap = (level.coarse or level.linear or level) if level.dofs > _SMALL else level
    value, doubt = _lowest_eigenvalue(cheap.problem, scale)
    if cheap is not level and abs(value) < 3 * doubt:
        value, doubt = _lowest_eigenvalue(problem, scale)
    if value > min(doubt, 1e-3 * scale) + 1e-9 * scale:
        return
    if low == high:
        fault = f"a = {low:g} is at or below -λ₁, where λ₁ = {_rounded(value - low, scale)}"
    else:
        plain = problem.with_terms(a=fem.Constant(mesh, 0.0))
        fault = (
            f"the lowest eigenvalue of -Δ + a is {_rounded(value, scale)}; a falls to {low:g}, and "
            f"is safe above -λ₁, where λ₁ = {_rounded(_lowest_eigenvalue(plain, scale)[0], scale)}"
        )
    raise InputError(f"{_REFUSAL}: {fault} is the first eigenvalue of -Δ on this domain")


def _rounded(value: float, scale: float) -> str:
    return "0" if abs(value) < 1e-8 * scale else f"{value:.6g}"


def _is_held_all_round(problem: Problem) -> bool:
    mesh = problem.mesh
    loose = not np.isin(boundary_facets(mesh), problem.held_facets[0]).all()
    return mesh.topology.dim == mesh.geometry.dim and not anywhere(mesh.comm, loose)


def _lowest_eigenvalue(problem: Problem, shift: float) -> tuple[float, float]:
    """Of -Δ + a, one degree up, and by how much that degree lowered it."""
    values = [_shifted_eigenvalue(problem, shift)]
    with suppress(NotPortableError):
        change = SameCells(following_wall(problem.mesh, problem.degree + 1))
        values.append(_shifted_eigenvalue(problem.on(change, problem.degree + 1), shift))
    return values[-1], abs(values[0] - values[-1])


def _shifted_eigenvalue(problem: Problem, shift: float) -> float:
    shifted = problem.with_terms(a=problem.terms.get("a", 0) + fem.Constant(problem.mesh, shift))
    mass = problem.trial * problem.test * ufl.dx(degree=problem.quadrature_degree)
    with Level(shifted) as level, closing(Operator(level.assembler.matrix(mass, 0.0))) as weight:
        guess = level.riesz.solve(weight(np.ones(level.assembler.size)), 1e-3)
        square, euclidean = dots(level.comm, (guess, level.riesz.inner(guess)), (guess, guess))
        tolerance = 1e-6 * math.sqrt(square / euclidean)
        values = leading_eigenpairs(weight, level.riesz, 1, tolerance, [guess]).values
    if not values:
        raise InputError("the lowest eigenvalue of -Δ + a was not found; is a far too negative?")
    return 1 / values[0] - shift


def _check_matrix(level: Level) -> None:
    """A user's own form: symmetric, with no negative pivot and no vanishing mode."""
    inner, random = level.riesz.inner, np.random.default_rng(level.comm.rank)
    x, y = (level.assembler.constrained(random.random(level.assembler.size)) for _ in range(2))
    diagonal = inner.diagonal()
    one_way, other_way, size = dots(level.comm, (x, inner(y)), (y, inner(x)), (x, diagonal * x))
    if not math.isfinite(size):
        raise InputError("inner(u, v) has a coefficient that is not finite")
    if abs(one_way - other_way) > 1e-11 * abs(size):
        raise InputError("inner(u, v) is not symmetric")
    if smallest(level.comm, diagonal) > 0 and not level.riesz.has_negative_pivot():
        x = level.riesz.solve(diagonal * x, 1e-4)
        square, size = dots(level.comm, (x, inner(x)), (x, diagonal * x))
        if square > 1e-14 * size:
            return
    raise InputError(
        f"{_REFUSAL}: inner(u, u) is zero or negative for some u; give Dirichlet conditions in "
        "bcs, or add a mass term"
    )
