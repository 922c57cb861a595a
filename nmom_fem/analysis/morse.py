"""The Morse index and the nullity, from the eigenvalues λ of E″ w = λ A w.

A is the energy's own metric. Users see m = 1 - λ, of which the first is p for a pure power.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np

from nmom_fem.analysis.symmetry.invariance import Invariance
from nmom_fem.analysis.symmetry.orbits import find_orbit, find_slides
from nmom_fem.discrete.eigen import Eigenpairs, Pencil, lowest_eigenpairs
from nmom_fem.discrete.level import Level, Transfer
from nmom_fem.errors import InputError
from nmom_fem.manifolds.protocol import Manifold, Point
from nmom_fem.runtime.parallel import Array, total

NULL_TOLERANCE = 1e-5
ORBIT_WINDOW = 0.1  # how far from 0 a mesh may push the eigenvalue of a symmetry
_SMALL = 20_000  # unknowns; beyond it eigenvectors start from a cheaper level, and stay rougher
_MOST_EIGENVALUES = 256


@dataclass(frozen=True)
class Spectrum:
    """The lowest eigenvalues, up to the first that is clearly positive at least."""

    values: list[float]
    vectors: list[Array]
    is_null: list[bool]
    is_symmetry: list[bool]
    slides: list[Array]  # the directions in which the solution moves at no cost

    @property
    def unstable(self) -> list[tuple[float, Array]]:
        pairs = zip(self.values, self.vectors, self.is_null, strict=True)
        return [(value, vector) for value, vector, is_null in pairs if value < 0 and not is_null]

    @property
    def index(self) -> int:
        return len(self.unstable)

    @property
    def nullity(self) -> int:
        return sum(self.is_null)

    @property
    def softest(self) -> float:
        """The distance from 0 of the nearest value that no symmetry explains."""
        pairs = zip(self.values, self.is_symmetry, strict=True)
        return min((abs(value) for value, is_symmetry in pairs if not is_symmetry), default=1.0)


def find_spectrum(
    invariance: Invariance,
    manifold: Manifold,
    point: Point,
    gradient_norm: float,
    expected: int,
    guesses: list[Array] | None = None,
    is_sharp: bool = False,
) -> Spectrum | None:
    """None if the eigensolver fails. `expected` is the likely index.

    With `is_sharp`, the values near 0 are good to ten digits.
    """
    level, tolerance = manifold.level, null_tolerance(point, gradient_norm)
    count = expected + (3 if level.dofs <= _SMALL else 2) + 2 * level.problem.is_complex
    manifold.focus(point)
    while count <= _MOST_EIGENVALUES:
        pairs = _eigenpairs(manifold, point, count, guesses, is_sharp)
        if not pairs.values:
            return None
        found = _classify(invariance, manifold, point, pairs, tolerance)
        if found.index + found.nullity < count:
            return found
        count, guesses = count + max(2, count // 2), pairs.vectors
    return None


def null_tolerance(point: Point, gradient_norm: float) -> float:
    return max(NULL_TOLERANCE, min(3 * gradient_norm / point.norm, 0.01))


def residual_tolerance(level: Level, is_sharp: bool = False) -> Callable[[Array], Array]:
    """Sharp only where a value is near enough to 0 for that to matter."""
    least, most = (2e-4, 1e-3) if level.dofs <= _SMALL else (1e-3, 3e-2)
    if is_sharp:
        return lambda values: np.clip(0.1 * np.abs(values), 3e-6, most)
    return lambda values: np.clip(0.3 * np.abs(values), least, most)


@contextmanager
def _pencil(manifold: Manifold, point: Point) -> Iterator[Pencil]:
    onto, metric = manifold.perturbations(point), manifold.riesz.inner
    with manifold.hessian(point) as hessian:
        yield Pencil(
            manifold.level,
            lambda w: onto.covector(hessian(w)),
            lambda w: onto.covector(metric(w)),
            lambda r: onto.vector(manifold.free_precondition(onto.covector(r))),
        )


def _eigenpairs(
    manifold: Manifold,
    point: Point,
    count: int,
    guesses: list[Array] | None,
    is_sharp: bool = False,
) -> Eigenpairs:
    level = manifold.level
    if guesses is None and level.dofs > _SMALL and level.sharp is None:
        guesses = _guess_from_below(manifold, point, count)
    spare = 2 if len(guesses or []) < count else int(level.dofs <= _SMALL)
    tangents = list(map(manifold.perturbations(point).vector, guesses or []))
    with _pencil(manifold, point) as pencil:
        return lowest_eigenpairs(
            pencil, count, residual_tolerance(level, is_sharp), tangents, spare
        )


def _guess_from_below(manifold: Manifold, point: Point, count: int) -> list[Array]:
    level = manifold.level
    if (lower := level.middle or level.coarse) is None or lower.free_dofs < 10 * count:
        return []
    with suppress(InputError):
        down = Transfer(level, lower)
        below = manifold.on(down)
        if (copy := below.point(down.state(point.x))) is not None:
            below.focus(copy)
            return Transfer(lower, level).vectors(_eigenpairs(below, copy, count, None).vectors)
    return []


def _classify(
    invariance: Invariance, manifold: Manifold, point: Point, pairs: Eigenpairs, tolerance: float
) -> Spectrum:
    sizes, is_symmetry, slides = np.abs(pairs.values), np.zeros(len(pairs.values), bool), []
    if (sizes < ORBIT_WINDOW).any():
        slides = find_slides(invariance, manifold, point)
        if orbit := find_orbit(invariance, manifold, point, slides):
            shares = _shares(manifold, np.array(orbit), np.array(pairs.vectors))
            likeliest = np.argsort(-shares * (sizes < ORBIT_WINDOW))[: len(orbit)]
            is_symmetry[likeliest] = (shares[likeliest] > 0.4) & (sizes[likeliest] < ORBIT_WINDOW)
    is_null = is_symmetry | (sizes <= tolerance)
    slides = slides if is_symmetry.any() else []
    return Spectrum(pairs.values, pairs.vectors, is_null.tolist(), is_symmetry.tolist(), slides)


def _shares(manifold: Manifold, orbit: Array, vectors: Array) -> Array:
    """How much of each vector lies along the orbit, in L², which ignores the orbit's kinks."""
    rows = np.vstack([orbit, vectors])
    gram = total(manifold.comm, rows @ np.array([*map(manifold.functional.l2.mass, rows)]).T)
    cosines = gram / np.sqrt(np.outer(np.diag(gram), np.diag(gram)))
    return (cosines[: len(orbit), len(orbit) :] ** 2).sum(axis=0)
