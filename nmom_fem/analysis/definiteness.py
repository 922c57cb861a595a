"""Whether a quadratic form is positive, and if not, how many of its modes are negative."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass

import numpy as np

from nmom_fem.discrete.eigen import Pencil, lowest_eigenpairs
from nmom_fem.discrete.level import Level, Transfer
from nmom_fem.errors import InputError
from nmom_fem.mesh.change import NotPortableError, SameCells
from nmom_fem.mesh.domains.builtin import following_wall
from nmom_fem.mesh.measures import bounds
from nmom_fem.mesh.tagged import radial_dimension, wall_facets
from nmom_fem.problem.named.semilinear import Semilinear
from nmom_fem.runtime.parallel import Linear, anywhere, dots, largest, smallest

_SMALL = 50_000  # unknowns; beyond it modes are first counted on a cheaper level
_MOST_MODES = 128
_ROUNDING = 1e-9

type Quadratic = Callable[[Level], AbstractContextManager[Linear]]


@dataclass(frozen=True)
class Modes:
    negative: int = 0
    zero: int = 0  # as far as the mesh can tell


def linearisation(level: Level) -> AbstractContextManager[Linear]:
    """E″(0)."""
    return level.functional.hessian(np.zeros(level.assembler.size))


def linear_part(level: Level) -> AbstractContextManager[Linear]:
    """-Δ + a, where the problem names it."""
    if isinstance(level.problem, Semilinear):
        return nullcontext(level.operator(level.problem.quadratic_form()))
    return linearisation(level)


def is_surely_positive(level: Level) -> bool:
    """Whether the level's metric, E″(0) or -Δ + a, is positive without a look at its modes."""
    problem, mesh = level.problem, level.problem.mesh
    if not isinstance(problem, Semilinear):
        with suppress(InputError), np.errstate(all="ignore"):
            return not problem.is_quasilinear and is_smooth_at_zero(level) and is_positive(level)
        return False
    low = smallest(level.comm, problem.a_values() - problem.least_a())
    loose = not np.isin(wall_facets(mesh), problem.held_facets[0]).all()
    is_held = mesh.topology.dim == mesh.geometry.dim and not anywhere(mesh.comm, loose)
    lower, upper = bounds(mesh)
    widths = 2 * upper[:1] if radial_dimension(mesh) else (upper - lower)[: mesh.geometry.dim]
    # A domain's λ₁ is at least that of the box around it.
    return low > 0 or (is_held and low > -0.999 * float(np.sum((math.pi / widths) ** 2)))


def is_smooth_at_zero(level: Level) -> bool:
    """Not so with |u|^q for q below 2, whose curvature there is astronomical."""
    x = level.assembler.constrained(np.ones(level.assembler.size))
    at_zero, beside = (level.functional.hessian_action(height * x, x) for height in (0, 1e-30))
    return largest(level.comm, np.abs(at_zero - beside)) <= 1e-2 * largest(
        level.comm, np.abs(beside)
    )


def is_positive(level: Level) -> bool:
    """Whether the assembled metric has no negative pivot and no vanishing mode."""
    riesz, diagonal = level.riesz, level.riesz.inner.diagonal()
    if not smallest(level.comm, diagonal) > 0 or riesz.has_negative_pivot():
        return False
    noise = np.random.default_rng(level.comm.rank).random(level.assembler.size)
    x = riesz.solve(diagonal * level.assembler.constrained(noise), 1e-4)
    square, size = dots(level.comm, (x, riesz.inner(x)), (x, diagonal * x))
    return square > 1e-14 * size


def require_inner_product(level: Level) -> None:
    """For the user's own `inner`, with which the method would otherwise return nonsense."""
    inner, random = level.riesz.inner, np.random.default_rng(level.comm.rank)
    x, y = (level.assembler.constrained(random.random(level.assembler.size)) for _ in range(2))
    weighted = inner.diagonal() * x
    one_way, other_way, size = dots(level.comm, (x, inner(y)), (y, inner(x)), (x, weighted))
    if not math.isfinite(size):
        raise InputError("inner(u, v) has a coefficient that is not finite")
    if abs(one_way - other_way) > 1e-11 * abs(size):
        raise InputError("inner(u, v) is not symmetric")
    if not is_positive(level):
        raise InputError(
            "the H-inner product is not positive definite: inner(u, u) is zero or negative for "
            "some u; give Dirichlet conditions, add a mass term, or leave inner out"
        )


def count_modes(level: Level, quadratic: Quadratic) -> Modes:
    """Of the continuous problem, and not only of this mesh: one degree more shows the doubt."""
    cheap = (level.coarse or level.linear or level) if level.dofs > _SMALL else level
    values, doubts = _lowest_values(cheap, quadratic)
    if cheap is not level and (np.abs(values) < 3 * doubts).any():
        values, doubts = _lowest_values(level, quadratic)
    is_zero = np.abs(values) <= np.minimum(doubts, 1e-3) + _ROUNDING
    return Modes(int(((values < 0) & ~is_zero).sum()), int(is_zero.sum()))


def _lowest_values(level: Level, quadratic: Quadratic) -> tuple[np.ndarray, np.ndarray]:
    """Up to one that is clearly positive, one degree up; and by how much that lowered each."""
    count, problem = 2, level.problem
    with quadratic(level) as operator:
        pairs = lowest_eigenpairs(Pencil.of(level, operator), count, _tolerance)
        while len(pairs.values) == count and pairs.values[-1] < 0.05 and count < _MOST_MODES:
            count *= 2
            pairs = lowest_eigenpairs(Pencil.of(level, operator), count, _tolerance, pairs.vectors)
    if not pairs.values or (len(pairs.values) == count and pairs.values[-1] < 0):
        raise InputError(
            f"the linear part has more negative modes than the {_MOST_MODES} that can be handled, "
            "or than this mesh can tell apart; is a far too negative?"
        )
    values = np.array(pairs.values)
    with suppress(NotPortableError):
        change = SameCells(following_wall(problem.mesh, problem.degree + 1))
        with Level(problem.on(change, problem.degree + 1)) as rich, quadratic(rich) as operator:
            guesses = Transfer(level, rich).vectors(pairs.vectors)
            lowered = lowest_eigenpairs(
                Pencil.of(rich, operator), len(values), _tolerance, guesses, 0
            )
        if lowered.values:
            return np.array(lowered.values), np.abs(values - lowered.values)
    return values, np.zeros(len(values))


def _tolerance(values: np.ndarray) -> np.ndarray:
    return np.clip(0.1 * np.abs(values), 3e-6, 1e-2)
