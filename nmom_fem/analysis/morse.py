"""The Morse index and nullity, from the eigenvalues m of B w = m A w with B = A - E″(u)."""

import math
from dataclasses import dataclass

import numpy as np

from nmom_fem.analysis.invariance import Rotation, problem_rotations
from nmom_fem.discrete.eigen import Eigenpairs, leading_eigenpairs
from nmom_fem.discrete.level import Level
from nmom_fem.manifolds.protocol import Point
from nmom_fem.mesh.points.locate import Locator
from nmom_fem.problem.spaces import nodes
from nmom_fem.runtime.parallel import Array, Linear, dots, total

NULL_TOLERANCE = 1e-5
_ORBIT_WINDOW = 0.1  # how far from 1 a mesh may push the eigenvalue of a rotation
_TURN = 1e-2
_SMALL = 20_000  # unknowns; beyond it eigenvectors start from a cheaper level
_MOST_EIGENVALUES = 64


@dataclass(frozen=True)
class Spectrum:
    """The leading eigenvalues, down to the first that is clearly below 1 at least."""

    values: list[float]
    unstable: list[tuple[float, Array]]
    null_values: list[float]

    @property
    def index(self) -> int:
        return len(self.unstable)

    @property
    def nullity(self) -> int:
        return len(self.null_values)


def spectrum(level: Level, point: Point, gradient_norm: float, expected: int) -> Spectrum | None:
    """None if the eigensolver fails. `expected` is the likely index."""
    tolerance = max(NULL_TOLERANCE, min(3 * gradient_norm / point.norm, 0.01))
    count = expected + (3 if level.dofs <= _SMALL else 2)
    with level.functional.curvature(point.x) as curvature:
        while True:
            count = min(count, level.free_dofs)
            pairs = eigenpairs(level, point.x, count, curvature)
            if len(pairs.values) < count:
                return None
            found = _classified(level, point, curvature, pairs, tolerance)
            if found.index + found.nullity < count or count == level.free_dofs:
                return found
            if count >= _MOST_EIGENVALUES:
                return None
            count *= 2


def eigenpairs(level: Level, x: Array, count: int, curvature: Linear) -> Eigenpairs:
    """Loosely first, and sharply only if a value is near enough to 1 for that to matter."""
    square, euclidean = dots(level.comm, (x, level.riesz.inner(x)), (x, x))
    # SLEPc measures residuals in the Euclidean norm, which smooth errors hide from.
    unit = math.sqrt(square / euclidean)
    if level.dofs <= _SMALL:
        return leading_eigenpairs(curvature, level.riesz, count, 1e-3 * unit, [x])
    guesses = _guesses(level, x, count)
    pairs = leading_eigenpairs(curvature, level.riesz, count, 3e-2 * unit, guesses)
    if any(abs(value - 1) < 0.02 for value in pairs.values):
        return leading_eigenpairs(curvature, level.riesz, count, 1e-3 * unit, pairs.vectors)
    return pairs


def _guesses(level: Level, x: Array, count: int) -> list[Array]:
    lower = level.linear or level.coarse
    if lower is None or lower.free_dofs < 10 * count:
        return [x]
    restricted = lower.take(level, x)
    with lower.functional.curvature(restricted) as curvature:
        pairs = eigenpairs(lower, restricted, count, curvature)
    return level.take_all(lower, pairs.vectors)


def _classified(
    level: Level, point: Point, curvature: Linear, pairs: Eigenpairs, tolerance: float
) -> Spectrum:
    offsets = np.array(pairs.values) - 1
    null = np.abs(offsets) <= tolerance
    doubtful = ~null & (np.abs(offsets) < _ORBIT_WINDOW)
    if doubtful.any() and (rotations := problem_rotations(level)):
        orbit = _orbit_directions(level, point, rotations)
        null |= doubtful & (_shares(level, curvature, orbit, pairs) > 0.5)
    indices = range(len(offsets))
    return Spectrum(
        pairs.values,
        [(pairs.values[i], pairs.vectors[i]) for i in indices if offsets[i] > 0 and not null[i]],
        [pairs.values[i] for i in indices if null[i]],
    )


def _orbit_directions(level: Level, point: Point, rotations: list[Rotation]) -> Array:
    """How u changes under each rotation, per radian."""
    sampled = (level.linear or level) if level.dofs > _SMALL else level
    points, labels = nodes(sampled.problem.space)
    locator = Locator(level.problem.mesh)

    def turned(rotation: Rotation, angle: float) -> Array:
        values = locator.evaluate_inside(point.u, rotation.turn(points, angle))
        return values[np.arange(len(labels)), labels]

    def change(rotation: Rotation) -> Array:
        # A node on a straight-sided wall turns out of the mesh, and counts as unchanged.
        difference = np.nan_to_num(turned(rotation, _TURN) - turned(rotation, -_TURN))
        return level.take(sampled, sampled.assembler.constrained(difference / (2 * _TURN)))

    return np.array([change(rotation) for rotation in rotations])


def _shares(level: Level, curvature: Linear, orbit: Array, pairs: Eigenpairs) -> Array:
    """How much of each eigenvector lies along the orbit, in B's product, which ignores kinks."""
    images = np.array([curvature(direction) for direction in orbit])
    gram = total(level.comm, orbit @ images.T)
    overlaps = total(level.comm, images @ np.array(pairs.vectors).T)
    along = (overlaps * (np.linalg.pinv(gram, rcond=1e-3, hermitian=True) @ overlaps)).sum(axis=0)
    return along / np.maximum(pairs.values, 0.5)
