"""-W ∫ ū L_z u, with L_z = -i (x ∂_y - y ∂_x): a frame that turns about the z axis."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from nmom_fem.problem.terms.quadratic import LinearPotential, QuadraticTerm

if TYPE_CHECKING:
    from nmom_fem.problem.problem import Problem


@dataclass(eq=False)
class RotatingFrame(QuadraticTerm):
    """With the kinetic term it makes ½|(∇ - iA)u|² - ½W²r²|u|², where A = W (-y, x)."""

    speed: fem.Constant

    @property
    def vorticity(self) -> float:  # type: ignore[override]
        return 2 * float(self.speed.value)

    def bilinear(self, problem: "Problem", u: Expr, v: Expr) -> ufl.Form:
        spin = _angular_momentum(problem, u, v) + _angular_momentum(problem, v, u)
        return -self.speed * spin * problem.dx

    def reaction(self, problem: "Problem") -> Expr:
        x = ufl.SpatialCoordinate(problem.mesh)
        return -(self.speed**2) * (x[0] ** 2 + x[1] ** 2)

    def convex_form(self, problem: "Problem") -> ufl.Form:
        centrifugal = self.reaction(problem) * ufl.inner(problem.trial, problem.test)
        return self.matrix_form(problem) - centrifugal * problem.dx

    def observables(self, problem: "Problem") -> dict[str, ufl.Form]:
        return {"angular_momentum": _angular_momentum(problem, problem.u, problem.u) * problem.dx}

    def averaged(self, problem: "Problem") -> LinearPotential:
        """Keep the centrifugal potential: over many vortices a cloud turns like a solid body."""
        return LinearPotential(self.reaction(problem))


def _angular_momentum(problem: "Problem", u: Expr, v: Expr) -> Expr:
    """Write the real part of ū L_z v."""
    x = ufl.SpatialCoordinate(problem.mesh)
    turned = x[0] * v.dx(1) - x[1] * v.dx(0)
    return u[0] * turned[1] - u[1] * turned[0]
