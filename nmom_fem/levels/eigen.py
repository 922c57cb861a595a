"""The lowest eigenvalues of H w = λ A w, by block LOBPCG.

SLEPc's LOBPCG breaks down when its basis degenerates, as on graded meshes and in clusters, and
it measures residuals in the Euclidean norm, from which smooth errors hide. This one drops
dependent directions, and measures in the preconditioner's norm.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
from mpi4py import MPI

from nmom_fem.levels.level import Level
from nmom_fem.mesh.reference import batches
from nmom_fem.runtime.heartbeat import beat
from nmom_fem.runtime.parallel import Array, Linear, total

MOST_EIGENVALUES = 128
_MOST_ITERATIONS = 400
_BEAT_UNKNOWNS = 100_000  # worked on between two heartbeats
_DEPENDENT = 1e-11  # the least eigenvalue of a basis's Gram matrix: lower is faster, but noisier


type Tolerance = Callable[[Array], Array | float]  # the residual that each value may have


@dataclass(frozen=True)
class Eigenpairs:
    """Ascending values, with vectors orthonormal in A. Empty if they did not converge."""

    values: list[float]
    vectors: list[Array]
    errors: Sequence[float] = ()  # of the values, as their residuals and the gap above suggest
    residuals: Sequence[float] = ()  # in the preconditioner's norm


@dataclass(frozen=True)
class Pencil:
    """H, A and a preconditioner, all on one subspace. H should be A plus a compact part."""

    level: Level
    operator: Linear
    metric: Linear
    precondition: Linear
    parts: int = 1  # vectors of the level, which stand end to end in one of the pencil
    dtype: type = np.float64  # complex, if H is Hermitian
    smooth: Linear | None = None  # for random starts, if the preconditioner favours some modes

    @classmethod
    def of(cls, level: Level, operator: Linear) -> "Pencil":
        return cls(level, operator, level.riesz.inner, level.riesz.precondition)

    def compact(self, w: Array) -> Array:
        """Apply the operator whose largest eigenvalues are the wanted ones."""
        return self.metric(w) - self.operator(w)

    def find_open(self, values: Array, norms: Array, allowed: Array, iteration: int) -> np.ndarray:
        """Tell which pairs have not converged, from the norms of their residuals."""
        # Rough vectors all have values near 1, with small residuals.
        is_open = norms > allowed * np.clip(np.abs(1 - values), 0.1, None)
        # The spectrum gathers at 1. By now any lower value has shown itself.
        return is_open & ((iteration < 20) | (values < 0.8) | (norms > 0.03))


def precise_near_zero(values: Array, most: float = 1e-2) -> Array:
    """Allow residuals that leave the values near 0 good to ten digits."""
    return np.clip(0.1 * np.abs(values), 3e-6, most)


def lowest_eigenpairs(
    pencil: Pencil,
    count: int,
    tolerance: Tolerance,
    guesses: Sequence[Array] = (),
    spare: int = 2,
) -> Eigenpairs:
    """Find the lowest pairs. A value's error is about the square of its tolerance.

    `spare` vectors keep a cluster at the end of the block from slowing it.
    """
    comm, size = pencil.level.comm, count + spare
    starts = [*guesses, *_random_starts(pencil, size - len(guesses))]
    block, last = _Block(pencil, starts, size), 0
    del starts
    for iteration in range(_MOST_ITERATIONS):
        values, weights = _ritz(comm, block.rows, size)
        if len(values) == 0:
            break
        vectors, in_metric, in_operator = block.advance(weights)
        corrections, squares = [], []
        for k in _paced(pencil, range(len(values))):
            residual = in_operator[k] - values[k] * in_metric[k]
            corrections.append(pencil.precondition(residual))
            squares.append(np.vdot(residual, corrections[k]))
        norms = np.sqrt(np.abs(total(comm, np.array(squares))))
        is_open = pencil.find_open(values, norms, np.asarray(tolerance(values)), iteration)
        if not is_open[:count].any():
            errors = norms**2 / np.maximum(values[-1] - values, np.maximum(norms, 1e-300))
            found, left, sizes = (each[:count].tolist() for each in (values, errors, norms))
            return Eigenpairs(found, list(vectors[:count].copy()), left, sizes)
        if iteration - last >= 20:  # the images drift by rounding
            block.restart()
            last = iteration
        else:
            block.keep_steps(is_open)
        block.extend(compress(corrections, is_open))
    return Eigenpairs([], [])


def eigenpairs_until(
    pencil: Pencil,
    is_enough: Callable[[Eigenpairs], bool],
    count: int,
    tolerance: Tolerance,
    guesses: Sequence[Array] = (),
    spare: int = 2,
) -> Eigenpairs:
    """Find ever more of the lowest pairs, from `count` on, until they are enough or all there are.

    Empty if they do not converge, or if even `MOST_EIGENVALUES` of them are all negative.
    """
    while True:
        pairs = lowest_eigenpairs(pencil, count, tolerance, guesses, spare)
        if len(pairs.values) < count or is_enough(pairs):
            return pairs
        if count >= MOST_EIGENVALUES:
            return pairs if pairs.values[-1] >= 0 else Eigenpairs([], [])
        count, guesses, spare = min(count + max(2, count // 2), MOST_EIGENVALUES), pairs.vectors, 2


def _paced[T](pencil: Pencil, items: Iterable[T]) -> Iterator[T]:
    """Go through a block's vectors with a heartbeat, more often the longer they are."""
    for number, item in enumerate(items):
        if number % (1 + _BEAT_UNKNOWNS // pencil.level.dofs) == 0:
            beat(pencil.level.comm, f"{pencil.level.dofs:,} unknowns: finding eigenvalues")
        yield item


def _random_starts(pencil: Pencil, count: int) -> list[Array]:
    """Draw smoothed noise, and what the compact part leaves of it."""
    level, smooth, starts = pencil.level, pencil.smooth or pencil.precondition, []
    random, diagonal = np.random.default_rng(level.comm.rank), level.riesz.inner.diagonal()
    sizes = np.tile(level.assembler.constrained(np.sqrt(np.abs(diagonal))), pencil.parts)
    for _ in _paced(pencil, range(count)):
        starts.append(w := smooth(sizes * random.standard_normal(len(sizes))))
        for _ in range(2):
            w = smooth(pencil.compact(w))
        starts.append(w)
    return starts


class _Block:
    """Vectors with their images under A and H: the best so far, their last steps, and new ones.

    They are updated in place, as they set the peak of a large run's memory.
    """

    def __init__(self, pencil: Pencil, starts: list[Array], size: int) -> None:
        shape = 3, max(3 * size, len(starts)), pencil.parts * pencil.level.assembler.size
        self._pencil = pencil
        self._room: Array = np.empty(shape, pencil.dtype)
        self._used = self._best = 0
        self.extend(starts)

    @property
    def rows(self) -> Array:
        """(3, vectors, unknowns)."""
        return self._room[:, : self._used]

    def extend(self, vectors: Iterable[Array]) -> None:
        for vector in _paced(self._pencil, vectors):
            row, self._used = self._room[:, self._used], self._used + 1
            row[0], row[1] = vector, self._pencil.metric(vector)
            row[2] = self._pencil.operator(vector)

    def advance(self, weights: Array) -> Array:
        """Combine the rows into the new best, which it returns, and the steps that led there."""
        count, rows = len(weights), self.rows
        if self._best:
            weights = np.vstack([weights, weights])
            weights[count:, : self._best] = 0
        self._best, self._used = count, len(weights)
        for part in batches(rows.shape[2], 9 * rows.shape[1]):
            self.rows[..., part] = weights @ rows[..., part]
        return self._room[:, :count]

    def keep_steps(self, wanted: np.ndarray) -> None:
        steps, self._used = self.rows[:, self._best :], self._best
        for number in np.flatnonzero(wanted[: steps.shape[1]]):
            self._room[:, self._used], self._used = steps[:, number], self._used + 1

    def restart(self) -> None:
        """Drop the steps, and take the images of the best anew."""
        self._used = 0
        self.extend(self._room[0, : self._best])


def _ritz(comm: MPI.Comm, block: Array, size: int) -> tuple[Array, Array]:
    """Find the lowest values in the block's span, and their vectors' weights."""
    gram, projected = total(comm, block[0].conj() @ block[1:].mT)
    if not np.isfinite(gram + projected).all():
        return np.empty(0), np.empty(0)
    lengths = np.diag(gram).real
    scales = np.divide(1, np.sqrt(np.abs(lengths)), out=np.zeros(len(gram)), where=lengths > 1e-280)
    spread, axes = np.linalg.eigh(scales[:, None] * (gram + gram.conj().T) / 2 * scales)
    kept = spread > _DEPENDENT * spread[-1]
    basis = scales[:, None] * axes[:, kept] / np.sqrt(spread[kept])
    values, vectors = np.linalg.eigh(basis.conj().T @ (projected + projected.conj().T) / 2 @ basis)
    # Ranks must agree to the bit, on any processors.
    found = values[:size], (basis @ vectors[:, :size]).T
    return found if comm.size == 1 else comm.bcast(found)
