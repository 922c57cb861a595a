"""The Morse index and the nullity, from the eigenvalues λ of E″ w = λ A w.

A is the energy's own metric. Users see m = 1 - λ, of which the first is p for a pure power.
"""

from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from nmom_fem.analysis.symmetry.orbits import find_gram, find_orbit, find_slides
from nmom_fem.analysis.symmetry.symmetries import Symmetries
from nmom_fem.errors import InputError
from nmom_fem.levels.eigen import (
    Eigenpairs,
    Pencil,
    Tolerance,
    eigenpairs_until,
    lowest_eigenpairs,
    precise_near_zero,
)
from nmom_fem.levels.level import Level
from nmom_fem.levels.transfer import Transfer
from nmom_fem.manifolds.protocol import Manifold, Point
from nmom_fem.optimize.preconditioner import Preconditioner
from nmom_fem.runtime.parallel import Array

NULL = 1e-5  # an eigenvalue nearer to 0 counts as null
FLAT = 10 * NULL  # and one nearer than this is not told from 0 by an iteration's end
ORBIT_WINDOW = 0.1  # how far from 0 a mesh may push the eigenvalue of a symmetry
_ROUGH_RESPONSE = 1e-3  # a value feels about its square
_SMALL = 20_000  # unknowns; beyond it eigenvectors start from a coarser level, and stay rougher


@dataclass(frozen=True)
class Mode:
    value: float
    vector: Array | None  # None for an angular mode, which the mesh cannot hold
    is_null: bool
    is_symmetry: bool
    error: float = 0.0  # that the eigensolver has left
    is_flat_top: bool = False  # too flat to show its sign, but the way down from a pass

    @property
    def is_unstable(self) -> bool:
        return self.is_flat_top or (self.value < 0 and not self.is_null)


@dataclass(frozen=True)
class Spectrum:
    """The lowest modes in ascending order, up to the first that is clearly positive at least."""

    modes: list[Mode]
    slides: list[Array]  # the directions in which the solution moves at no cost
    null_tolerance: float

    @property
    def vectors(self) -> list[Array]:
        return [mode.vector for mode in self.modes if mode.vector is not None]

    @property
    def index(self) -> int:
        return sum(mode.is_unstable for mode in self.modes)

    @property
    def nullity(self) -> int:
        return sum(mode.is_null for mode in self.modes)

    def is_flat(self, symmetries: Symmetries) -> bool:
        """Tell whether it has a null mode that no exact symmetry gives, as of a distant front."""
        return self.softest <= NULL or len(self.slides) > len(symmetries.translations)

    @property
    def has_flat_top(self) -> bool:
        return any(mode.is_flat_top for mode in self.modes)

    @property
    def softest(self) -> float:
        """The distance from 0 of the nearest value that no symmetry explains."""
        return min((abs(mode.value) for mode in self.modes if not mode.is_symmetry), default=1.0)


def find_spectrum(
    symmetries: Symmetries,
    manifold: Manifold,
    point: Point,
    gradient_norm: float,
    likely_index: int,
    guesses: list[Array] | None = None,
    is_precise: bool = False,
) -> Spectrum | None:
    """Find the lowest modes that the mesh can hold; None if the eigensolver fails."""
    level, null_tolerance = manifold.level, max(NULL, min(3 * gradient_norm / point.norm, 0.01))
    count = likely_index + 2 + (level.dofs <= _SMALL) + 2 * level.problem.field.has_soft_modes
    if level.dofs > _SMALL and not guesses:  # a second round is dear there
        count += len(symmetries.translations)
    slides = cache(lambda: find_slides(symmetries, manifold, point))
    orbit = cache(lambda: find_orbit(symmetries, manifold, point, slides()))

    def classify(pairs: Eigenpairs) -> list[Mode]:
        is_near_zero = min(map(abs, pairs.values)) < ORBIT_WINDOW
        return classify_modes(level, pairs, orbit() if is_near_zero else [], null_tolerance)

    def is_enough(pairs: Eigenpairs) -> bool:
        return any(mode.value > 0 and not mode.is_null for mode in classify(pairs))

    with (
        level.functional.responding_to(1e-8 if is_precise else _ROUGH_RESPONSE),
        _eigenproblem(manifold, point, count, guesses) as (pencil, guesses, spare),
    ):
        tolerance = residual_tolerance(level, is_precise)
        pairs = eigenpairs_until(pencil, is_enough, count, tolerance, guesses, spare)
    if not pairs.values:
        return None
    modes = classify(pairs)
    if manifold.ends and modes[0].is_null:  # descents on both sides must bear this out
        modes[0] = replace(modes[0], is_null=False, is_symmetry=False, is_flat_top=True)
    return Spectrum(modes, slides() if any(m.is_symmetry for m in modes) else [], null_tolerance)


def residual_tolerance(level: Level, is_precise: bool = False) -> Tolerance:
    """Allow residuals that are small only where a value is near enough to 0 for that to matter."""
    least, most = (2e-4, 1e-3) if level.dofs <= _SMALL else (1e-3, 3e-2)
    if is_precise:
        return partial(precise_near_zero, most=most)
    return lambda values: np.clip(0.3 * np.abs(values), least, most)


def classify_modes(
    level: Level, pairs: Eigenpairs, orbit: list[Array], null_tolerance: float, parts: int = 1
) -> list[Mode]:
    """Mark as symmetries the modes that lie along the orbit; those and the tiny ones are null."""
    sizes, is_symmetry = np.abs(pairs.values), np.zeros(len(pairs.values), bool)
    if orbit:
        shares = _shares(level, np.array(orbit), np.array(pairs.vectors), parts)
        shares *= sizes < ORBIT_WINDOW
        likeliest = np.argsort(-shares)[: len(orbit)]
        is_symmetry[likeliest] = shares[likeliest] > 0.4
    is_null = is_symmetry | (sizes <= null_tolerance)
    flags = is_null.tolist(), is_symmetry.tolist()
    return list(map(Mode, pairs.values, pairs.vectors, *flags, pairs.errors))


@contextmanager
def _eigenproblem(
    manifold: Manifold, point: Point, count: int, guesses: list[Array] | None
) -> Iterator[tuple[Pencil, list[Array], int]]:
    """Give the pencil at a point, guesses of its eigenvectors, and how many spare ones to add."""
    level = manifold.level
    with closing(Preconditioner(manifold)) as precondition:
        precondition.focus(point)
        if guesses is None:
            is_dear = level.dofs > _SMALL and precondition.factor is None
            guesses = _guess_from_below(manifold, point, count) if is_dear else []
        onto, metric = manifold.perturbations(point), manifold.riesz.inner
        with manifold.hessian(point) as hessian:
            pencil = Pencil(
                level,
                lambda w: onto.covector(hessian(w)),
                lambda w: onto.covector(metric(w)),
                lambda r: onto.vector(precondition(onto.covector(r))),
            )
            spare = 2 if len(guesses) < count else int(level.dofs <= _SMALL)
            # For a pure power the solution itself is the first eigenvector.
            is_on_ray = manifold.is_cone and manifold.morse_index == 1
            exact = [point.x] * (level.functional.power is not None and is_on_ray)
            yield pencil, [*map(onto.vector, guesses), *exact], spare


def _guess_from_below(manifold: Manifold, point: Point, count: int) -> list[Array]:
    level = manifold.level
    if (lower := level.middle or level.coarse) is None or lower.free_dofs < 10 * count:
        return []
    with suppress(InputError):
        down = Transfer(level, lower)
        below = manifold.on(down)
        if (copy := below.point(down.state(point.x))) is not None:
            with _eigenproblem(below, copy, count, None) as (pencil, guesses, spare):
                pairs = lowest_eigenpairs(pencil, count, residual_tolerance(lower), guesses, spare)
            return Transfer(lower, level).vectors(pairs.vectors)
    return []


def _shares(level: Level, orbit: Array, vectors: Array, parts: int) -> Array:
    """Measure how much of each vector lies along the orbit, in L², which ignores its kinks."""
    gram = find_gram(level, np.vstack([orbit, vectors]), parts)
    lengths = np.sqrt(np.outer(np.diag(gram), np.diag(gram)))
    cosines = np.divide(gram, lengths, out=np.zeros_like(gram), where=lengths > 0)
    return (cosines[: len(orbit), len(orbit) :] ** 2).sum(axis=0)
