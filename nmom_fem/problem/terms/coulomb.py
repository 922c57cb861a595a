"""(strength/4) ∫ φ ρ, with -Δφ + screening² φ = ρ(u), which is |u|² by default."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from nmom_fem.errors import InputError
from nmom_fem.mesh.change import NotPortableError
from nmom_fem.mesh.measures import sphere_area
from nmom_fem.problem.terms.homogeneity import find_homogeneity
from nmom_fem.problem.terms.self_interaction import SelfInteraction
from nmom_fem.runtime.parallel import Array

if TYPE_CHECKING:
    from nmom_fem.problem.problem import Problem

_WAVENUMBERS = np.geomspace(1e-14, 30, 400)  # times the width, of a Gaussian's transform


@dataclass(eq=False)
class Coulomb(SelfInteraction):
    strength: fem.Constant
    screening: fem.Constant
    density: Expr | None = None

    @property
    def is_long_ranged(self) -> bool:  # type: ignore[override]
        return not self.screening.value

    @property
    def may_repel(self) -> bool:  # type: ignore[override]
        return bool(self.strength.value > 0)

    @property
    def is_convex_in_density(self) -> bool:  # type: ignore[override]
        return self.density is None and bool(self.strength.value >= 0)

    def require_potential(self, problem: "Problem") -> None:
        """Raise InputError unless the domain's boundary fixes φ."""
        try:
            held = np.concatenate(problem.held_facets)
        except NotPortableError as reason:
            raise InputError(f"a Coulomb term cannot tell where φ = 0, because {reason}") from None
        if not self.screening.value:
            problem.geometry.extent.require_ground(held)

    def numbers(self) -> tuple[float, float]:
        return float(self.strength.value), float(self.screening.value)

    def integrals(self, problem: "Problem") -> list[ufl.Form]:
        return [self.coupling(problem, ufl.as_ufl(1.0))]

    def coupling(self, problem: "Problem", potential: Expr) -> ufl.Form:
        density = ufl.inner(problem.u, problem.u) if self.density is None else self.density
        return density * potential * problem.dx

    def homogeneity(self, problem: "Problem") -> float | None:
        degree = 2.0 if self.density is None else find_homogeneity(self.density, problem.u)
        return degree and 2 * degree

    def of_gaussians(self, problem: "Problem", integrals: list[Array], widths: Array) -> Array:
        (charge,), (strength, screening), k = integrals, self.numbers(), _WAVENUMBERS
        dimension = problem.geometry.coordinates.dimension
        spectrum = (
            k**dimension * np.exp(-(k**2) / 2) / (k**2 + (screening * widths[..., None]) ** 2)
        )
        unit = (
            np.trapezoid(spectrum, np.log(k)) * sphere_area(dimension) / (2 * math.pi) ** dimension
        )
        return strength / 4 * charge**2 * unit * widths ** (2 - dimension)

    def focusing_power(self, problem: "Problem", critical: float) -> float:
        degree = self.homogeneity(problem)
        return degree - critical if degree and self.strength.value < 0 else 1.0

    def obstacle(self, problem: "Problem", growth: float, seeks_summit: bool) -> str | None:
        power = (self.homogeneity(problem) or 0) - 1
        if self.strength.value > 0 and seeks_summit and growth < power - 1e-6:
            return (
                f"the Coulomb repulsion grows like u^{power:g}, faster than the nonlinearity, so "
                "some rays have no summit and there may be no ground state. The search finds only "
                "a local solution, at a summit; `branch` follows one to a stronger repulsion"
            )
        return None
