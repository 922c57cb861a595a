"""What u must satisfy beside its boundary conditions."""

import math
from dataclasses import dataclass

from nmom_fem.discrete.quadrature import CellQuadrature
from nmom_fem.runtime.parallel import Array


class Constraints:
    """None. Each constraint of a subclass has a multiplier μ, so that E′(u) = Σ μ × its normal."""

    count = 0
    multiplier_per_potential = 1.0  # and so E′ over the right side of the equation of motion
    saddle_advice = ""  # for when no minimum is found

    def critical_power(self, dimension: int) -> float:
        """Give the growth of the force from which a state can shrink to a point at no cost."""
        return (dimension + 2) / (dimension - 2) if dimension > 2 else math.inf

    def fix_height(self, masses: Array) -> Array | None:
        """Give the factors that make states of these masses feasible; None if any will do."""
        return None

    def describe_multiplier(self, multiplier: float) -> dict[str, float]:
        """Name the multiplier for a result."""
        return {}


@dataclass(frozen=True)
class Mass(Constraints):
    """∫|u|² = `value`."""

    value: float
    multiplier_per_potential: float = 1.0
    count = 1
    saddle_advice = (
        ". A solution of this mass may still exist as a saddle: leave the mass out, and sweep a "
        "constant in a until the result's mass is this one"
    )

    def normal(self, cells: CellQuadrature, x: Array) -> Array:
        """Assemble half the derivative of the mass; its product with x is the mass."""
        return cells.mass(x)

    def critical_power(self, dimension: int) -> float:
        return 1 + 4 / dimension

    def fix_height(self, masses: Array) -> Array:
        return (self.value / masses) ** 0.5

    def describe_multiplier(self, multiplier: float) -> dict[str, float]:
        return {"chemical_potential": multiplier / self.multiplier_per_potential}
