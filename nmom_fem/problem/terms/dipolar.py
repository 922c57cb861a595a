"""(D/2) ∫ ρ (U∗ρ), with ρ = |u|² and U = 3(1 - 3cos²θ)/(4π|x|³).

U∗ρ = -ρ - 3 ∂_zz φ with -Δφ = ρ (Bao, Cai and Wang 2010). The unknown here is ∂_z φ, whose source
is ∂_z ρ: it needs no second derivative, keeps the Hessian symmetric, and decays faster.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from nmom_fem.problem.terms.self_interaction import SelfInteraction
from nmom_fem.runtime.parallel import Array

if TYPE_CHECKING:
    from nmom_fem.problem.problem import Problem


@dataclass(eq=False)
class Dipolar(SelfInteraction):
    strength: fem.Constant
    contact: fem.Constant  # B, which decides whether the two together can attract
    leading_multipole = 1

    @property
    def is_convex_in_density(self) -> bool:  # type: ignore[override]
        """Whether it is so together with the contact interaction."""
        return bool(-self.contact.value / 2 <= self.strength.value <= self.contact.value)

    def numbers(self) -> tuple[float, float]:
        return 6 * float(self.strength.value), 0.0

    def integrals(self, problem: "Problem") -> list[ufl.Form]:
        return [ufl.inner(problem.u, problem.u) * problem.dx]

    def coupling(self, problem: "Problem", potential: Expr) -> ufl.Form:
        along_z = potential.dx(problem.mesh.geometry.dim - 1)
        return -ufl.inner(problem.u, problem.u) * along_z * problem.dx

    def local_form(self, problem: "Problem") -> ufl.Form:
        return -self.strength / 2 * ufl.inner(problem.u, problem.u) ** 2 * problem.dx

    def homogeneity(self, problem: "Problem") -> float:
        return 4.0

    def of_gaussians(self, problem: "Problem", integrals: list[Array], widths: Array) -> Array:
        return 0 * integrals[0]  # a round cloud feels nothing

    def focusing_power(self, problem: "Problem", critical: float) -> float:
        return 1.0 if self.is_convex_in_density else 3.0

    def obstacle(self, problem: "Problem", growth: float, seeks_summit: bool) -> str | None:
        if self.is_convex_in_density or not self.strength.value:
            return None
        return (
            "the dipoles can collapse: the energy is bounded below only if the dipolar strength "
            "lies between -1/2 and 1 times the interaction, so any minimum is only a local one"
        )
