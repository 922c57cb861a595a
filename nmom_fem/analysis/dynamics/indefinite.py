"""The modes of Schrödinger's equation whose energy is not positive: every growing one is such.

If H has n negative directions, then n = (real rates) + 2 (complex rates) + 2 (oscillations of
negative energy). That holds in any subspace that has those directions too. So each of the modes has
its Ritz pair from the start, and the subspace grows until all of these have converged.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from nmom_fem.analysis.dynamics.modes import Eigenmode, NoModes
from nmom_fem.analysis.dynamics.shift_invert import can_factor, find_nearby
from nmom_fem.analysis.dynamics.zero_modes import EXACT
from nmom_fem.analysis.sectors.operators import Complement, orthonormalise
from nmom_fem.runtime.heartbeat import beat
from nmom_fem.runtime.parallel import Array, on_root, total

# By dimension: the rounds of preconditioned residuals that cost about as much as a factor.
_PLAIN_ROUNDS = {1: 2, 2: 20, 3: 60}
_SETTLING_ROUNDS = 3  # after which the growth is known well enough to precondition by it
_MOST_ROUNDS, _MOST_FACTORED_ROUNDS = 300, 12
_ERROR_PER_RESIDUAL = 100.0  # squared; inside the spectrum other modes lie near
_LEAST_ROOM, _ROOM_A_MODE = 60, 10  # vectors of the subspace


@dataclass(frozen=True)
class _RitzPairs:
    """The finite ones with no negative frequency. The `weights` are rows, of unit mass."""

    rates: np.ndarray
    weights: np.ndarray
    sensitivities: Array
    indefinite: np.ndarray  # the numbers of those whose energy is not positive
    is_complete: bool  # whether those account for every negative direction


def find_indefinite_modes(
    within: Complement, negative: Sequence[Array], guesses: Sequence[Array], error: float
) -> tuple[list[Eigenmode], list[Array]]:
    """Find them to a relative error, with real vectors that span them and their partners."""
    whole, level = within.operators, within.operators.level
    subspace, steering = _Subspace(within), within
    subspace.extend(negative)
    subspace.extend([*map(whole.times_i, negative), *guesses])
    plain = _PLAIN_ROUNDS[level.dimension] if can_factor(level) else _MOST_ROUNDS
    for number in range(plain + _MOST_FACTORED_ROUNDS * can_factor(level)):
        beat(level.comm, f"{level.dofs:,} unknowns: finding the modes that may grow")
        pairs = subspace.find_ritz_pairs()
        growths = np.abs(pairs.rates[pairs.indefinite].real)
        if number == _SETTLING_ROUNDS < plain and growths.any():
            steering = within.shifted(float(growths.mean()))
        found = [subspace.examine(pairs, k, steering) for k in pairs.indefinite]
        rough = [(m, step) for m, step, floor in found if m.error > max(error * abs(m.rate), floor)]
        if not rough and pairs.is_complete:
            modes = [mode for mode, _, _ in found]
            spanning = _real_parts([mode.vector for mode in modes])
            return [mode for mode in modes if mode.rate.real >= 0], spanning
        if not rough:
            break
        subspace.make_room(pairs, len(negative))
        steps = [step for _, step in rough]
        if number >= plain:
            steps += find_nearby(within, [mode for mode, _ in rough])
        subspace.extend(_real_parts(steps))
    raise NoModes("the modes that may grow did not converge")


class _Subspace:
    """A basis that is orthonormal in A, with its images under A, H and Ω."""

    def __init__(self, within: Complement) -> None:
        self._within, self._whole = within, within.operators
        self._comm, size = self._whole.level.comm, self._whole.level.assembler.size
        self._block = np.empty((4, 0, self._whole.parts * size))
        self._projected = np.empty((3, 0, 0))  # H, Ω and M

    def extend(self, vectors: Sequence[Array]) -> None:
        whole, within, (basis, images) = self._whole, self._within, self._block[:2]
        new = np.array(vectors)
        for _ in range(2):  # the second pass removes what rounding left of the first
            new = np.array([*map(within.vector, new)])
            new -= total(self._comm, new @ images.T) @ basis
            metric = np.array([*map(whole.metric, new)])
            weights = self._comm.bcast(orthonormalise(total(self._comm, new @ metric.T)))
            if not len(weights):
                return
            new = weights @ new
        hessian, mass = (np.array([*map(each, new)]) for each in (whole.hessian, whole.mass))
        turned = np.array([*map(whole.times_i, mass)])
        self._block = np.concatenate(
            [self._block, [new, weights @ metric, hessian, turned]], axis=1
        )
        columns = np.array(
            [total(self._comm, self._block[0] @ m.T) for m in (hessian, turned, mass)]
        )
        old = len(basis)
        self._projected = np.pad(self._projected, [(0, 0), (0, len(new)), (0, len(new))])
        self._projected[:, :, old:] = columns
        self._projected[:, old:] = columns.mT * np.array([1, -1, 1])[:, None, None]

    def find_ritz_pairs(self) -> _RitzPairs:
        return on_root(self._comm, lambda: _solve_projected(*self._projected))

    def examine(
        self, pairs: _RitzPairs, number: int, steering: Complement
    ) -> tuple[Eigenmode, np.ndarray, float]:
        """Give a pair as a mode, its preconditioned residual, and its error from rounding."""
        rate, weights = complex(pairs.rates[number]), pairs.weights[number]
        weights, factor = (weights, rate) if rate.imag else (weights.real, rate.real)
        vector, hessian, turned = (_combine(weights, self._block[k]) for k in (0, 2, 3))
        residual = self._within.covector(hessian - factor * turned)
        step = steering.precondition(residual)
        square = abs(total(self._comm, np.array([np.vdot(residual, step)]))[0])
        scale = _ERROR_PER_RESIDUAL * (sensitivity := float(pairs.sensitivities[number]))
        mode = Eigenmode(
            rate, vector, scale * square, sensitivity, has_negative_energy=not rate.real
        )
        return mode, step, scale * (EXACT / 10 * float(np.linalg.norm(weights))) ** 2

    def make_room(self, pairs: _RitzPairs, negative: int) -> None:
        """If the basis is long, keep its first `negative` vectors and the nearest Ritz vectors."""
        room = _LEAST_ROOM + _ROOM_A_MODE * len(pairs.indefinite)
        if (size := self._block.shape[1]) < room:
            return
        distances = np.abs(pairs.rates[:, None] - pairs.rates[pairs.indefinite]).min(axis=1)
        nearest = pairs.weights[np.argsort(distances)[: room // 4]]
        rest = self._comm.bcast(scipy.linalg.orth(np.transpose(_real_parts(nearest))[negative:]))
        kept = scipy.linalg.block_diag(np.eye(negative), rest.T).reshape(-1, size)
        self._block, self._projected = kept @ self._block, kept @ self._projected @ kept.T


def _solve_projected(hessian: Array, turn: Array, mass: Array) -> _RitzPairs:
    hessian, turn = (hessian + hessian.T) / 2, (turn - turn.T) / 2
    rates, vectors = scipy.linalg.eig(hessian, turn)
    is_kept = np.isfinite(rates) & (rates.imag >= 0)
    rates, rows = rates[is_kept], vectors.T[is_kept].astype(complex)
    rows /= np.sqrt(np.abs(np.einsum("ki,ki->k", rows.conj(), rows @ mass)))[:, None]
    products = rows.conj() @ turn @ rows.T
    # Re λ × z*Ωz = 0, so the smaller of the two is rounding.
    is_neutral = np.abs(rates.real) < np.abs(rates * np.diag(products))
    rates = np.where(is_neutral, 1j * rates.imag, rates)
    is_indefinite = ~is_neutral | ((rates * np.diag(products)).real < 0)
    # A growing mode and its decaying partner stand for one direction, or two if they are complex.
    directions = np.where(rates.imag > 0, 2, 1) * np.where(is_neutral, 1, 0.5)
    is_complete = directions[is_indefinite].sum() == (np.linalg.eigvalsh(hessian) < 0).sum()
    sensitivities = 1 / np.maximum(np.abs(products).max(axis=0, initial=0), 1e-300)
    return _RitzPairs(rates, rows, sensitivities, np.flatnonzero(is_indefinite), bool(is_complete))


def _combine(weights: np.ndarray, rows: Array) -> np.ndarray:
    """Multiply without making a complex copy of the rows."""
    real = weights.real @ rows
    return real + 1j * (weights.imag @ rows) if np.iscomplexobj(weights) else real


def _real_parts(vectors: Sequence[np.ndarray] | np.ndarray) -> list[Array]:
    return [part for z in vectors for part in ([z.real, z.imag] if np.iscomplexobj(z) else [z])]
