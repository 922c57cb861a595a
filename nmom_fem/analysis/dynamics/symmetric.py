"""The first modes of a symmetric problem, as far as they are wanted and belong to the solution."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from nmom_fem.analysis.dynamics.modes import Eigenmode, NoModes, SectorModes, Walls, Wanted
from nmom_fem.analysis.dynamics.zero_modes import Lift, require
from nmom_fem.analysis.sectors.operators import Complement
from nmom_fem.levels.eigen import Eigenpairs, Pencil, lowest_eigenpairs
from nmom_fem.runtime.parallel import Array, total

_ROUGH, _FAIR = 3e-3, 1e-4  # relative errors: of a first look, and of the mode that ends a list
_ERROR_PER_RESIDUAL = 10.0  # squared, where the next value is a tenth away
_FLOOR = 1e-8  # of the block's largest value; a smaller one is known only that well
_MOST_PAIRS = 600


@dataclass(frozen=True)
class Relaxation(Pencil):
    """H w = λ M w, for the heat equation. A squared residual has the units of λ."""

    values_per_mode: ClassVar[int] = 1

    @classmethod
    def on(cls, within: Complement) -> "Relaxation":
        whole = within.operators
        hessian, mass = within.restrict(whole.hessian), within.restrict(whole.mass)
        return cls(
            whole.level, hessian, mass, within.precondition, whole.parts, smooth=within.smooth
        )

    def compact(self, w: Array) -> Array:
        return self.metric(w)

    def find_open(self, values: Array, norms: Array, allowed: Array, iteration: int) -> np.ndarray:
        sizes = np.maximum(np.abs(values), _FLOOR * np.abs(values).max())
        return self.error(values, norms) > allowed * sizes

    def error(self, value: Array | float, residual: Array | float) -> Array:
        """Estimate the error of a value from its residual."""
        return _ERROR_PER_RESIDUAL * np.square(residual)

    def rate(self, value: float) -> complex:
        return complex(-value)

    def mode(self, value: float, vector: np.ndarray, residual: float) -> Eigenmode:
        rows = np.array(np.split(vector, self.parts))
        return Eigenmode(self.rate(value), rows, float(self.error(value, residual)), 1.0)


@dataclass(frozen=True)
class Vibration(Relaxation):
    """The same, for the wave equation."""

    def rate(self, value: float) -> complex:
        return cmath.sqrt(-value)

    def mode(self, value: float, vector: np.ndarray, residual: float) -> Eigenmode:
        error = float(self.error(value, residual))
        sensitivity = 1 / (math.sqrt(abs(value) + error) + math.sqrt(abs(value)) or 1)
        rows = np.array(np.split(vector, self.parts))
        return Eigenmode(self.rate(value), rows, error * sensitivity, sensitivity)


@dataclass(frozen=True)
class Oscillation(Relaxation):
    """-i Ω z = -(1/ω) H z, for Schrödinger's equation where H is positive.

    The imaginary part of a real field lags by a quarter period. That leaves a real problem, in a
    complement that `is_split` into conditions on each part.
    """

    values_per_mode: ClassVar[int] = 2  # ±
    within: Complement | None = None
    lift: Lift | None = None

    @classmethod
    def on(
        cls, within: Complement, lift: Lift | None = None, is_split: bool = False
    ) -> "Oscillation":
        whole = within.operators

        def turn(z: np.ndarray) -> np.ndarray:
            return -whole.mass(np.roll(z, len(z) // 2)) if is_split else -1j * whole.symplectic(z)

        operators = within.restrict(turn), within.restrict(whole.hessian), within.precondition
        kind = np.float64 if is_split else np.complex128
        return cls(whole.level, *operators, whole.parts, kind, within.smooth, within, lift)

    def compact(self, w: Array) -> Array:
        return self.operator(w)

    def find_open(self, values: Array, norms: Array, allowed: Array, iteration: int) -> np.ndarray:
        return (self.error(values, norms) > allowed * np.abs(values)) | (values >= 0)

    def error(self, value: Array | float, residual: Array | float) -> Array:
        return super().error(value, residual) / np.abs(value)

    def rate(self, value: float) -> complex:
        return complex(0, -1 / value)

    def mode(self, value: float, vector: np.ndarray, residual: float) -> Eigenmode:
        assert self.within is not None and self.lift is not None
        whole, rate = self.within.operators, self.rate(value)
        lag = np.repeat([1, 1j], len(vector) // 2) if self.dtype is np.float64 else 1
        z = self.lift(rate, lag * vector)
        square = total(self.level.comm, np.array([np.vdot(z, whole.mass(z)).real]))[0]
        error = float(self.error(value, residual)) / value**2
        return Eigenmode(rate, whole.rows(z), error, float(square / abs(value)))


def find_first_modes(
    pencil: Relaxation,
    within: Complement,
    wanted: Wanted,
    guesses: Sequence[np.ndarray],
    most: int | None = None,
) -> SectorModes:
    """Find those that are wanted and one more, or all that lie before the box's first.

    Where it is known how many those are, `most` says so.
    """
    level, walls = pencil.level, Walls(pencil.level)
    most = within.dimension // pencil.values_per_mode if most is None else most

    def solve(count: int, error: float, starts: Sequence[np.ndarray], spare: int) -> Eigenpairs:
        def allow(values: Array) -> Array:
            return np.where(
                np.arange(len(values)) < count - (count < most), error, max(error, _FAIR)
            )

        count = min(count, most)
        return require(lowest_eigenpairs(pencil, count, allow, starts, min(spare, most - count)))

    def judge(pairs: Eigenpairs) -> tuple[list[Eigenmode], bool]:
        """List the modes up to the first that is not wanted, and tell whether there is such."""
        modes: list[Eigenmode] = []
        for pair in zip(pairs.values, pairs.vectors, pairs.residuals, strict=True):
            mode = pencil.mode(*pair)
            modes.append(mode := replace(mode, is_bound=walls.is_bound(mode.vector)))
            if not mode.is_bound or wanted.is_passed([each.order for each in modes]):
                return modes, True
        return modes, False

    if most < 1:
        return SectorModes([], math.inf)
    guesses = [each for each in guesses if each.dtype == pencil.dtype]
    vectors, count = [within.vector(each.ravel()) for each in guesses], len(guesses)
    if not guesses:  # a rough look tells how many are needed, and the others speed those up
        rough = solve(min(level.dimension, 2) * wanted.count + 1, _ROUGH, [], 2)
        vectors, count = rough.vectors, len(judge(rough)[0])
    while count <= _MOST_PAIRS:
        pairs = solve(count, wanted.error, vectors, 1 if count == len(guesses) else 3)
        vectors, (modes, is_ended) = pairs.vectors + vectors[count:], judge(pairs)
        if is_ended or count >= most:
            reach = modes[-1].order if is_ended and modes[-1].is_bound else math.inf
            kept = [*map(within.operators.rows, vectors[: len(modes)])]
            return SectorModes(modes, reach, {"first": kept})
        count += max(2, count // 2)
    raise NoModes(f"they would take more than {_MOST_PAIRS} eigenvectors; ask for fewer")
