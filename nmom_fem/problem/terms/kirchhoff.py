"""(B/4) (∫|∇u|²)²."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import ufl
from dolfinx import fem

from nmom_fem.problem.constraints import Constraints
from nmom_fem.problem.forms import summed
from nmom_fem.problem.terms.integrals import FunctionOfIntegrals
from nmom_fem.problem.terms.quadratic import Kinetic

if TYPE_CHECKING:
    from nmom_fem.problem.problem import Problem


@dataclass(eq=False)
class Kirchhoff(FunctionOfIntegrals):
    strength: fem.Constant
    stiffens = True

    @property
    def may_repel(self) -> bool:  # type: ignore[override]
        return bool(self.strength.value > 0)

    @property
    def is_convex_in_density(self) -> bool:  # type: ignore[override]
        return bool(self.strength.value >= 0)

    def integrals(self, problem: "Problem") -> list[ufl.Form]:
        terms = Kinetic(), problem.flow and problem.flow.at_rest()
        return [summed(term.bilinear(problem, problem.u, problem.u) for term in terms if term)]

    def outer(self, values: Sequence[Any]) -> tuple[Any, Any, Any]:
        (square,), half = values, float(self.strength.value) / 2
        return half / 2 * square * square, [half * square], [[half]]

    def critical_power(self, problem: "Problem", usual: float) -> float:
        """With a mass it doubles the cost of shrinking, up to Sobolev's limit."""
        sobolev = Constraints().critical_power(problem.geometry.coordinates.dimension)
        return min(2 * usual - 1, sobolev) if self.strength.value > 0 else usual

    def obstacle(self, problem: "Problem", growth: float, seeks_summit: bool) -> str | None:
        if self.strength.value < 0 and not seeks_summit:
            return (
                "with a negative Kirchhoff term the energy falls without bound as u grows steeper, "
                "so any minimum is only a local one"
            )
        if self.strength.value > 0 and seeks_summit and growth < 3 + 1e-6:
            return (
                "Kirchhoff's term grows like u³ and the nonlinearity no faster, so some rays have "
                "no summit and there may be no ground state. The search finds only a local "
                "solution, at a summit; `branch` follows one to a larger coefficient"
            )
        return None
