"""The directions in which a symmetry moves a solution, as null vectors of its operators.

A mesh breaks rotations and shifts, and leaves their eigenvalues ε away from 0. In a Jordan block
that would be a rate of √ε, so they are known by their shape, and never by their size.
"""

from collections.abc import Sequence

import numpy as np

from nmom_fem.analysis.dynamics.modes import NoModes
from nmom_fem.analysis.morse import ORBIT_WINDOW, classify_modes
from nmom_fem.analysis.sectors.operators import Complement, Operators, orthonormalise
from nmom_fem.analysis.sectors.sector import Sector
from nmom_fem.analysis.symmetry.orbits import (
    find_gram,
    find_hidden_orbit,
    find_orbit,
    find_slides,
    keep_independent,
)
from nmom_fem.analysis.symmetry.symmetries import (
    Symmetries,
    list_alike_pairs,
    list_mixings,
    move_component,
)
from nmom_fem.levels.eigen import Eigenpairs, Tolerance, eigenpairs_until, lowest_eigenpairs
from nmom_fem.levels.level import Level
from nmom_fem.manifolds.free import Free
from nmom_fem.runtime.parallel import Array, Linear, total

EXACT = 1e-7  # a null vector's residual, which the other rates feel in proportion
_COMMUTING = 0.02  # a smaller symplectic product of two unit null vectors is the mesh's doing


def find_orbit_modes(symmetries: Symmetries, sector: Sector) -> list[Array]:
    """Find the eigenvectors of the Hessian that lie along the solution's orbit."""
    level, point = sector.level, sector.point
    within, turns = Complement(sector.own), list[Array]()
    if sector.angular is None:
        manifold = Free(level)  # the equation of motion fixes no mass
        slides = symmetries.translations or find_slides(symmetries, manifold, point, only_free=True)
        orbit = find_orbit(symmetries, manifold, point, slides)
        if sector.own.parts == 2:
            orbit = [np.append(w, 0 * w) for w in orbit]
            orbit += [np.append(0 * w, w) for w in find_phase_modes(sector)]
        elif level.problem.field.is_complex:
            # Exact on any mesh; an eigensolver would mix them with other null vectors.
            turns = keep_independent(level, list_mixings(level, point.x), point.x)
            within = within.less([*map(sector.own.metric, turns)])
            orbit = keep_independent(level, [_without(level, w, turns) for w in orbit], point.x)
    else:
        orbit = find_hidden_orbit(symmetries, level, point.x, sector.angular)
    if not orbit:
        return turns

    def pick(pairs: Eigenpairs) -> list[int]:
        modes = classify_modes(level, pairs, orbit, 0.0, sector.own.parts)
        return [number for number, mode in enumerate(modes) if mode.is_symmetry]

    def is_enough(pairs: Eigenpairs) -> bool:
        return len(pick(pairs)) == len(orbit) or pairs.values[-1] > ORBIT_WINDOW

    pencil, guesses = within.pencil(), [*map(within.vector, orbit)]
    rough = require(eigenpairs_until(pencil, is_enough, len(orbit) + 1, to_the_sign, guesses))
    if not (picked := pick(rough)):
        return turns
    exact = require(lowest_eigenpairs(pencil, picked[-1] + 1, exact_at(picked), rough.vectors))
    return turns + [exact.vectors[k] for k in pick(exact)]


def _without(level: Level, w: Array, orthogonal: list[Array]) -> Array:
    """Take from a vector its parts along others, which are orthogonal in L²."""
    for other in orthogonal:
        share, square = find_gram(level, np.array([w, other]))[1]
        w = w - share / square * other
    return w


def find_phase_modes(sector: Sector) -> list[Array]:
    """Find the i S u with S symmetric for which exp(i S t) keeps the energy of a real field.

    For those L₋ S u = S E′(u), to rounding and on any mesh.
    """
    level, point, operators = sector.level, sector.point, sector.imaginary
    if sector.angular is not None:
        return []
    moves = [[(j, j)] for j in range(level.problem.components)]
    moves += [[(j, k), (k, j)] for j, k in list_alike_pairs(level)]

    def apply(x: Array) -> Array:
        images = [np.sum([move_component(level, x, *each) for each in move], 0) for move in moves]
        return np.array([*map(sector.constrained, images)])

    def gram(first: Array, second: Array) -> Array:
        return total(level.comm, first @ second.T)

    changes, residual = apply(point.x), level.functional.residual(point.x)
    residual -= level.spread(point.multipliers) * level.mass(point.x)
    defects = np.array([*map(operators.hessian, changes)]) - apply(residual)
    lengths = gram(changes, np.array([*map(operators.metric, changes)]))
    # A component that has all but vanished has no phase.
    is_there = np.diag(lengths) > EXACT * np.diag(lengths).max()
    weights = orthonormalise(lengths * np.outer(is_there, is_there))
    axes = np.linalg.eigh(gram(weights @ defects, weights @ defects))[1]
    weights = level.comm.bcast(axes.T @ weights)
    pairs = zip(weights @ changes, weights @ defects, strict=True)
    return [change for change, defect in pairs if sector.is_rounding(defect, change)]


def reduce_by(
    within: Complement, kernel: Sequence[Array], product: Linear | None = None
) -> Complement:
    """Fix the quantities that symmetries conserve, and leave out the motions that remain.

    This takes out their whole Jordan blocks. What is left is orthogonal to the motions in some
    product, by default the metric.
    """
    whole, rows = within.operators, np.array(kernel)
    if not len(kernel):
        return within
    comm = whole.level.comm
    rows = (
        comm.bcast(orthonormalise(total(comm, rows @ np.array([*map(whole.mass, rows)]).T))) @ rows
    )
    conserved = np.array([*map(whole.symplectic, rows)])
    _, products, axes = comm.bcast(np.linalg.svd(total(comm, rows @ conserved.T)))
    return within.less(
        [*conserved, *map(product or whole.metric, axes[products < _COMMUTING] @ rows)]
    )


class Lift:
    """Gives a mode of the reduced problem its part along the symmetries again."""

    def __init__(self, whole: Operators, kernel: Sequence[Array]) -> None:
        shape = len(kernel), whole.parts * whole.level.assembler.size
        self._comm, self._kernel = whole.level.comm, np.reshape(kernel, shape)
        tests = [whole.precondition(whole.symplectic(each)) for each in kernel]
        self._bends = np.reshape([*map(whole.hessian, tests)], shape)
        self._turns = np.reshape([*map(whole.symplectic, tests)], shape)

    def __call__(self, rate: complex, vector: np.ndarray) -> np.ndarray:
        if not len(self._kernel):
            return vector
        rows = self._bends + rate * self._turns  # times (H - λΩ), as Ω is skew
        matrix, load = (total(self._comm, rows @ each.T) for each in (self._kernel, vector))
        return vector - self._comm.bcast(np.linalg.lstsq(matrix, load)[0]) @ self._kernel


def to_the_sign(values: Array) -> Array:
    """Allow residuals that leave the sign of each value certain."""
    return np.clip(0.1 * np.abs(values), EXACT, 3e-3)


def exact_at(numbers: list[int]) -> Tolerance:
    """Allow residuals that are small for the pairs with these numbers."""
    return lambda values: np.where(np.isin(range(len(values)), numbers), EXACT, to_the_sign(values))


def require(pairs: Eigenpairs) -> Eigenpairs:
    if not pairs.values:
        raise NoModes("the eigensolver did not converge, or the Morse index is too high")
    return pairs
