"""Whether a quadratic form is positive, and if not, how many of its modes are negative."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np

from nmom_fem.analysis.assumptions import INFINITESIMAL, find_landscape, normalise_height
from nmom_fem.errors import InputError
from nmom_fem.levels.eigen import (
    MOST_EIGENVALUES,
    Pencil,
    eigenpairs_until,
    lowest_eigenpairs,
    precise_near_zero,
)
from nmom_fem.levels.level import LARGE, Level
from nmom_fem.levels.transfer import Transfer
from nmom_fem.mesh.change import NotPortableError, SameCells
from nmom_fem.mesh.domains.builtin import following_wall
from nmom_fem.runtime.parallel import Array, dot, dots, largest, smallest

_ROUNDING = 1e-9  # of an eigenvalue


@dataclass(frozen=True)
class Modes:
    negative: int = 0
    zero: int = 0  # as far as the mesh can tell


@contextmanager
def pencil_at_zero(level: Level, only_linear_part: bool = False) -> Iterator[Pencil]:
    """Give E″(0), or only the linear part's share of it, against the level's metric."""
    with level.functional.hessian(np.zeros(level.assembler.size), only_linear_part) as hessian:
        yield Pencil.of(level, hessian)


def has_linear_part(level: Level) -> bool:
    """Tell whether E″(0) says anything: not so for a p-Laplacian, or for |u|^q with q below 2."""
    if level.problem.is_semilinear or level.problem.is_quasilinear:
        return level.problem.is_semilinear
    return is_smooth_at_zero(level)


def is_smooth_at_zero(level: Level) -> bool:
    """Tell whether the Hessian has a limit at u = 0."""
    if level.functional.power is not None:
        return True
    x, action = level.assembler.ones(), level.functional.hessian_action
    with np.errstate(all="ignore"):
        at_zero, beside = (action(height * x, x) for height in (0, INFINITESIMAL))
    gap, size = (largest(level.comm, np.abs(each)) for each in (at_zero - beside, beside))
    return gap <= 1e-2 * size


def has_linear_force(level: Level) -> bool:
    """Tell whether the terms beyond the linear part lower E″(0)."""
    if level.functional.power is not None:
        return False
    force = -level.functional.forcing(INFINITESIMAL * level.assembler.ones()) / INFINITESIMAL
    return largest(level.comm, force) > 1e-12 * largest(level.comm, level.functional.l2.volumes)


def is_convex_near_zero(level: Level, modes: Modes) -> bool:
    """Tell whether E bends nowhere down at u = 0, given the modes that are known there."""
    if modes.negative or not has_linear_force(level):
        return not modes.negative
    with np.errstate(all="ignore"):
        x = normalise_height(level, find_landscape(level))
        bend = dot(level.comm, x, level.functional.hessian_action(INFINITESIMAL * x, x))
    if not (bend >= 0 and has_linear_part(level) and is_smooth_at_zero(level)):
        return bend >= 0
    with pencil_at_zero(level.cheapest) as pencil:
        return min(lowest_eigenpairs(pencil, 1, precise_near_zero).values, default=0) >= -_ROUNDING


def is_surely_positive(level: Level) -> bool:
    """Tell whether the linear part is positive, without a look at its modes."""
    problem, mesh = level.problem, level.problem.mesh
    if not problem.is_semilinear:
        return has_linear_part(level) and is_positive(level)
    low = smallest(level.comm, problem.linear_coefficient())
    is_held = mesh.topology.dim == mesh.geometry.dim and problem.holds_whole_wall()
    widths = problem.geometry.coordinates.widths()
    # A domain's λ₁ is at least that of the box around it.
    return low > 0 or (is_held and low > -0.999 * float(np.sum((math.pi / widths) ** 2)))


def is_positive(level: Level) -> bool:
    """Tell whether the assembled metric has no negative pivot and no vanishing mode."""
    with suppress(InputError), np.errstate(all="ignore"):  # its solver may fail
        riesz, diagonal = level.riesz, level.riesz.inner.diagonal()
        if smallest(level.comm, diagonal) > 0 and not riesz.has_negative_pivot():
            noise = np.random.default_rng(level.comm.rank).random(level.assembler.size)
            x = riesz.solve(diagonal * level.assembler.constrained(noise), 1e-4)
            square, size = dots(level.comm, (x, riesz.inner(x)), (x, diagonal * x))
            return square > 1e-14 * size
    return False


def require_inner_product(level: Level) -> None:
    """Refuse a user's `inner` with which the method would return nonsense."""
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


def count_modes(level: Level, only_linear_part: bool = False) -> Modes:
    """Count the modes of E″(0) that are not positive; one degree more shows which are in doubt."""
    cheap = level.cheapest if level.dofs > LARGE else level
    values, doubts = _lowest_values(cheap, only_linear_part)
    if cheap is not level and (np.abs(values) < 3 * doubts).any():
        values, doubts = _lowest_values(level, only_linear_part)
    is_zero = np.abs(values) <= np.minimum(doubts, 1e-3) + _ROUNDING
    return Modes(int(((values < 0) & ~is_zero).sum()), int(is_zero.sum()))


def _lowest_values(level: Level, only_linear_part: bool) -> tuple[Array, Array]:
    """Find the values up to a clearly positive one, a degree up, and what that degree changed."""
    with pencil_at_zero(level, only_linear_part) as pencil:
        pairs = eigenpairs_until(
            pencil, lambda found: found.values[-1] >= 0.05, 2, precise_near_zero
        )
    if not pairs.values:
        raise InputError(
            f"the linear part has more negative modes than the {MOST_EIGENVALUES} that can be "
            "handled, or than this mesh can tell apart; is a far too negative?"
        )
    values, degree = np.array(pairs.values), level.problem.degree + 1
    with suppress(NotPortableError):
        rich = level.changed(SameCells(following_wall(level.problem.mesh, degree)), degree)
        with rich, pencil_at_zero(rich, only_linear_part) as pencil:
            guesses = Transfer(level, rich).vectors(pairs.vectors)
            lowered = lowest_eigenpairs(pencil, len(values), precise_near_zero, guesses, 0)
        if lowered.values:
            return np.array(lowered.values), np.abs(values - lowered.values)
    return values, np.zeros(len(values))
