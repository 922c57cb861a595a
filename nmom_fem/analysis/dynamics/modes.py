"""A mode, what is wanted of a search for modes, and how much a mode owes to a box."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from nmom_fem.analysis.error.estimate import estimate_work_beyond
from nmom_fem.levels.level import Level
from nmom_fem.manifolds.protocol import Point
from nmom_fem.runtime.parallel import Array, Linear, dots, total

_HELD_INSIDE = 1e-3  # a smaller share of a mode in the outskirts may be the eigensolver's noise
_UNFELT = 1e-6  # and a wall changes a rate by about the square of the share
_LEVERAGE = 10.0  # the relative change of a solution's core, over that of its energy
_GAPLESS = 100.0


class NoModes(Exception):
    """The modes cannot be found; the message says why. Raised on every rank."""


@dataclass(frozen=True)
class Eigenmode:
    """A perturbation, Re(vector × exp(rate × t)). Of a pair ±, only one stands for both."""

    rate: complex
    vector: np.ndarray  # a row for each part; two if a real field was taken as complex
    error: float  # that the eigensolver has left in the rate
    sensitivity: float  # of the rate to a change of H by M
    is_bound: bool = True  # unless only the walls of a box hold it
    has_negative_energy: bool = False

    @property
    def order(self) -> float:
        """A number that is least for the fastest growth, and then for the lowest frequency."""
        return -self.rate.real or self.rate.imag


@dataclass(frozen=True)
class Wanted:
    """The first so many distinct modes, none beyond the order `bound`, to a relative `error`."""

    count: int
    error: float
    bound: float = math.inf
    closeness: float = 1e-3  # modes whose orders are relatively nearer may prove to be one

    def is_passed(self, orders: Sequence[float]) -> bool:
        """Tell whether the last of some ascending orders lies beyond what is wanted."""
        gaps = sum(b - a > self.closeness * max(abs(a), abs(b)) for a, b in pairwise(orders))
        return gaps >= self.count or orders[-1] > self.bound


@dataclass(frozen=True)
class SectorModes:
    """Every mode below the order `reach`, and every growing one that Schrödinger's equation has."""

    modes: list[Eigenmode]
    reach: float
    guesses: dict[str, list[np.ndarray]] = field(default_factory=dict)  # for another level
    is_critical: bool = False  # whether the zero mode of a dilation was removed


def split(vector: np.ndarray) -> list[Array]:
    """List the real vectors of the level that make up a mode's: the real parts first."""
    pieces = [vector.real, vector.imag] if np.iscomplexobj(vector) else [vector]
    return [part for piece in pieces for part in piece]


class Walls:
    """Judges modes by how far they reach toward the walls that cut a domain off. Collective."""

    def __init__(self, level: Level) -> None:
        self._level, self._extent = level, level.problem.geometry.extent
        self._weights = self._extent.outskirts(level.assembler.nodes[0]) ** 2
        self._is_cut_off = level.comm.allreduce(bool(self._weights.any())) > 0

    def is_bound(self, vector: np.ndarray) -> bool:
        """Tell whether a mode decays in the outskirts, where a wave would be concave instead."""
        if self._outer_share(vector) < _HELD_INSIDE:
            return True
        return self._weigh(vector, self._level.inner_product.laplace)[0] < 0

    def is_gapless(self, hessian: Linear, x: Array) -> bool:
        """Tell whether the continuum begins at 0: far out, H is little more than its stiffness."""
        if not self._extent.has_slow_tail:
            return False
        level, laplace = self._level, self._level.inner_product.laplace
        bump = level.assembler.constrained(self._weights * (1 - self._weights))
        pairs = (
            (bump, hessian(bump)),
            (bump, laplace(bump)),
            (x, level.riesz.inner(x)),
            (x, laplace(x)),
        )
        bend, slopes, norm, own_slopes = dots(level.comm, *pairs)
        return bend * own_slopes < _GAPLESS * slopes * norm

    def share(self, point: Point) -> float:
        """Estimate by how much of itself they change a solution, and with it the operators."""
        if not self._is_cut_off:
            return 0.0
        far = self._level.functional.far_error(point.x)(self._extent.inner_radius())
        work = estimate_work_beyond(self._level, point)
        return _LEVERAGE * (self._extent.truncation_error(point.u) + (far + work) / point.norm**2)

    def error(self, mode: Eigenmode, share: float) -> float:
        """Estimate by how much they change a mode's rate, given the solution's `share`."""
        level = self._level
        if not self._is_cut_off:
            return 0.0
        stiffness, squares = (
            self._weigh(mode.vector, w)[1] for w in (level.riesz.inner, level.mass)
        )
        change = share * stiffness
        if self._outer_share(mode.vector) > _UNFELT:
            modulus = level.assembler.function(np.linalg.norm(split(mode.vector), axis=0))
            slopes = self._weigh(mode.vector, level.inner_product.laplace)[1]
            change += 2 * self._extent.truncation_error(modulus) * slopes
        return mode.sensitivity * change / squares

    def _outer_share(self, vector: np.ndarray) -> float:
        if not self._is_cut_off:
            return 0.0
        outer, whole = self._weigh(vector, self._level.mass)
        return abs(outer) / whole

    def _weigh(self, vector: np.ndarray, operator: Linear) -> list[float]:
        """Evaluate a quadratic form in the outskirts, and everywhere."""
        shares = np.sum([w * operator(w) for w in split(vector)], axis=0)
        return total(self._level.comm, np.array([shares @ self._weights, shares.sum()])).tolist()
