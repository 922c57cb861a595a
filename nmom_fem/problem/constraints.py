"""What u must satisfy beside its boundary conditions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nmom_fem import validation
from nmom_fem.discrete.assembly import Assembler
from nmom_fem.errors import InputError
from nmom_fem.runtime.parallel import Array, Indices, dot, total

type Multipliers = tuple[float, ...]  # one for each group


class Constraints:
    """None. Each constraint of a subclass has a multiplier μ, so that E′(u) = Σ μ × its normal.

    Each binds a group of consecutive components. With none, all components are one group.
    """

    count = 0
    multiplier_per_potential = 1.0  # and so E′ over the right side of the equation of motion
    saddle_advice = ""  # for when no minimum is found

    def groups(self, components: int) -> list[range]:
        width = components // max(self.count, 1)
        return [range(first, first + width) for first in range(0, components, width)]

    def sum_by_group(self, assembler: Assembler, first: Array, second: Array) -> Array:
        """Take the Euclidean product of two vectors within each group. Collective."""
        if self.count < 2:
            return np.array([dot(assembler.comm, first, second)])
        sums = np.bincount(self._owners(assembler), first * second, self.count)
        return total(assembler.comm, sums)

    def spread(self, assembler: Assembler, values: Sequence[float] | Array) -> Array | float:
        """Give each unknown its group's value."""
        return values[0] if len(values) == 1 else np.asarray(values)[self._owners(assembler)]

    def critical_power(self, dimension: int) -> float:
        """Give the growth of the force from which a state can shrink to a point at no cost."""
        return (dimension + 2) / (dimension - 2) if dimension > 2 else math.inf

    def fix_height(self, masses: Array) -> Array | None:
        """Give the factors that make states of these masses feasible; None if any will do."""
        return None

    def describe(self, multipliers: Multipliers) -> dict[str, Any]:
        """Name the multipliers for a result."""
        return {}

    def _owners(self, assembler: Assembler) -> Indices:
        return assembler.nodes[1] * self.count // assembler.discretisation.components


@dataclass(frozen=True)
class Masses(Constraints):
    """∫|u|² over each group's components is its entry of `values`."""

    values: tuple[float, ...]
    multiplier_per_potential: float = 1.0
    is_listed: bool = False  # in a result, as even one is if it was given in a list

    saddle_advice = (
        ". A solution of this mass may still exist as a saddle: pose it without a mass, as "
        "`power` or `general`, and sweep a constant in a until the result's mass is this one"
    )

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.values)

    def critical_power(self, dimension: int) -> float:
        return 1 + 4 / dimension

    def fix_height(self, masses: Array) -> Array:
        return (sum(self.values) / masses) ** 0.5

    def describe(self, multipliers: Multipliers) -> dict[str, Any]:
        potentials = [each / self.multiplier_per_potential for each in multipliers]
        if self.is_listed:
            return {"chemical_potentials": potentials, "masses": list(self.values)}
        return {"chemical_potential": potentials[0]}


def read_masses(given: Any, fields: int) -> Masses:
    """Check one mass for all fields together, or a list with one for each."""
    if isinstance(given, str) or np.ndim(given) == 0:
        return Masses((validation.positive("mass", given),))
    values = tuple(validation.positive("each mass", value) for value in given)
    if len(values) != fields:
        raise InputError(f"there are {len(values)} masses, but u has {fields} field(s)")
    return Masses(values, is_listed=True)
