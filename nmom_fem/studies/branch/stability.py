"""The eigenvalues that are watched along a branch."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nmom_fem.analysis.angular import add_angular_modes
from nmom_fem.analysis.morse import NULL, Spectrum, find_spectrum
from nmom_fem.analysis.symmetry.symmetries import Symmetries
from nmom_fem.levels.transfer import Transfer
from nmom_fem.runtime.parallel import Array
from nmom_fem.studies.branch.family import ExtendedState, Family

WATCHED = 0.3  # an eigenvalue nearer to 0 limits the step
VANISHED = 1e-7  # and one nearer than this has no sign


@dataclass(frozen=True)
class Stability:
    """A solution's lowest modes, numbered in ascending order without those of its symmetries."""

    spectrum: Spectrum

    @cached_property
    def values(self) -> Array:
        return np.array([mode.value for mode in self.spectrum.modes if not mode.is_symmetry])

    @cached_property
    def vectors(self) -> list[Array | None]:
        return [mode.vector for mode in self.spectrum.modes if not mode.is_symmetry]

    @property
    def orbit(self) -> list[Array]:
        return [m.vector for m in self.spectrum.modes if m.is_symmetry and m.vector is not None]

    @property
    def crossed(self) -> int:
        return int((self.values < 0).sum())

    @property
    def softest(self) -> Array:
        """The mode nearest to 0 that the mesh can hold."""
        held = [
            (abs(v), w) for v, w in zip(self.values, self.vectors, strict=True) if w is not None
        ]
        return min(held, key=lambda pair: pair[0])[1]

    def value(self, number: int) -> float:
        return float(self.values[number]) if number < len(self.values) else 1.0

    def vector(self, number: int) -> Array | None:
        return self.vectors[number] if number < len(self.vectors) else None

    def recognise(self, family: Family, other: "Stability", number: int) -> int:
        """Number the mode that has this number at a solution nearby. Others may have passed it."""
        if (mode := other.vector(number)) is None:
            rank = sum(w is None for w in other.vectors[:number])
            angular = [k for k, w in enumerate(self.vectors) if w is None]
            return angular[rank] if rank < len(angular) and number < len(other.vectors) else number
        best = int(
            np.argmax([w is not None and abs(family.product(w, mode)) for w in self.vectors])
        )
        is_twin = abs(self.value(best) - self.value(number)) < NULL  # whose vectors are arbitrary
        return number if is_twin and self.vector(number) is not None else best

    def moved(self, transfer: Transfer) -> "Stability":
        vectors = iter(transfer.vectors(self.spectrum.vectors))
        modes = self.spectrum.modes
        modes = [m if m.vector is None else replace(m, vector=next(vectors)) for m in modes]
        return Stability(replace(self.spectrum, modes=modes))


def find_stability(
    symmetries: Symmetries,
    family: Family,
    state: ExtendedState,
    near: Stability | int = 1,
    is_precise: bool = False,
) -> Stability | None:
    """Find the modes, from those of a solution nearby or from a likely index; None on failure."""
    manifold = family.at(state)
    if (point := manifold.point(state.x)) is None:
        return None
    if isinstance(near, int):
        guesses, index = None, near
    else:
        guesses = near.spectrum.vectors
        index = sum(mode.is_unstable and mode.vector is not None for mode in near.spectrum.modes)
        index = max(index, len(guesses) - 3) if is_precise else index  # a root keeps its number
    found = find_spectrum(symmetries, manifold, point, 0.0, index, guesses, is_precise)
    found = found and add_angular_modes(symmetries, manifold, point, found, WATCHED / 2, is_precise)
    return Stability(found) if found else None
