"""The Gross-Pitaevskii energy ∫ ½|∇u|² + V|u|² + ½B|u|⁴ - W ū L_z u. In `terms`, a is 2V."""

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from nmom_fem.problem import boundary
from nmom_fem.problem.coefficients import quadrature_points
from nmom_fem.problem.named.semilinear import Semilinear
from nmom_fem.problem.pointwise import values_at
from nmom_fem.runtime.parallel import Array


class Condensate(Semilinear):
    """At rest its ground state is real."""

    multiplier_per_potential = 2.0

    @property
    def has_one_minimum(self) -> bool:  # type: ignore[override]
        """Without attraction the energy is convex in the density."""
        return self.terms["interaction"].value >= 0 and not self.is_complex

    def potential(self) -> Expr:
        return -self.terms["interaction"] / 2 * ufl.inner(self.u, self.u) ** 2

    def forces(self) -> list[Expr]:
        return [-2 * self.terms["interaction"] * self.u**3]


class RotatingCondensate(Condensate):
    is_complex = True

    def forces(self) -> list[Expr]:
        real, imag = self.u[0], self.u[1]
        return [
            -2 * self.terms["interaction"] * (real**2 + imag**2) * part for part in (real, imag)
        ]

    def force_derivatives(self) -> list[Expr]:
        real, imag, factor = self.u[0], self.u[1], -2 * self.terms["interaction"]
        mixed = 2 * real * imag
        return [factor * e for e in (3 * real**2 + imag**2, mixed, mixed, real**2 + 3 * imag**2)]

    def stiffness(self, u: Expr, v: Expr) -> ufl.Form:
        spin = self.angular_momentum(u, v) + self.angular_momentum(v, u)
        return super().stiffness(u, v) - self.terms["rotation"] * spin * self.dx

    def angular_momentum(self, u: Expr, v: Expr) -> Expr:
        """The real part of ū L_z v."""
        x = ufl.SpatialCoordinate(self.mesh)
        turned = x[0] * v.dx(1) - x[1] * v.dx(0)
        return u[0] * turned[1] - u[1] * turned[0]

    def angular_momentum_form(self) -> ufl.Form:
        return self.angular_momentum(self.u, self.u) * self.dx

    def averaged(self) -> Condensate:
        """For the cloud that turns like a solid body, as it does over many vortices."""
        cloud = Condensate.__new__(Condensate)
        vars(cloud).update(vars(self.with_terms(a=self.terms.get("a", 0) - self._centrifugal())))
        cloud._settle(fem.functionspace(self.mesh, ("Lagrange", self.degree)))
        cloud.held_facets = self.held_facets[:1]
        cloud.held = boundary.dofs_on(cloud.space, cloud.held_facets)
        return cloud

    def _centrifugal(self) -> Expr:
        x = ufl.SpatialCoordinate(self.mesh)
        return self.terms["rotation"] ** 2 * (x[0] ** 2 + x[1] ** 2)

    def least_a(self) -> Array:
        points = quadrature_points(self.mesh, self.quadrature_degree)
        return values_at(self._centrifugal(), self.mesh, points)
