"""What ∇ - iA in place of ∇ adds to ½ ∫ |∇u|². A magnetic field and a rotation each give an A.

A frame that turns about the z axis adds -W ∫ ū L_z u, with L_z = -i (x ∂_y - y ∂_x). That is the
term of A = W (-y, x), less the centrifugal ½ ∫ W² (x² + y²) |u|². A problem has at most one flow,
since the two A's add up within the square.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from nmom_fem.discrete.pointwise import values_at
from nmom_fem.discrete.sampling import as_quadrature_function, quadrature_points, sample
from nmom_fem.problem.coefficients import distance_from_axis
from nmom_fem.problem.forms import entries, modulus, scaled, squared_modulus, summed
from nmom_fem.problem.terms.quadratic import LinearPotential, QuadraticTerm
from nmom_fem.runtime.parallel import largest, smallest

if TYPE_CHECKING:
    from nmom_fem.problem.problem import Problem

_SEEN = 1e-2  # of the height: where u is smaller, it does not change an angular mode's sign


@dataclass(eq=False)
class Flow(QuadraticTerm):
    applied: Expr | None = None  # the A of a magnetic field
    speed: fem.Constant | None = None  # W

    @abstractmethod
    def squared_radius(self, problem: "Problem") -> Expr:
        """Write the squared distance from the z axis."""

    @abstractmethod
    def spin(self, problem: "Problem") -> Expr:
        """Write ū L_z u, with the applied A in its derivative."""

    def at_rest(self) -> "Flow | None":
        """Give the flow without the rotation, if one is left."""
        return None if self.applied is None else replace(self, speed=None)

    def reaction(self, problem: "Problem", group: range | None = None) -> Expr | None:
        return None if self.speed is None else -(self.speed**2) * self.squared_radius(problem)

    def convex_form(self, problem: "Problem") -> ufl.Form:
        if (centrifugal := self.reaction(problem)) is None:
            return self.matrix_form(problem)
        square = ufl.inner(problem.trial, problem.test)
        return self.matrix_form(problem) - centrifugal * square * problem.dx

    def observables(self, problem: "Problem") -> dict[str, ufl.Form]:
        return {} if self.speed is None else {"angular_momentum": self.spin(problem) * problem.dx}


@dataclass(eq=False)
class VectorPotential(Flow):
    """On a complex field, whose `applied` A is a vector."""

    def whole(self, problem: "Problem") -> Expr:
        """Write the sum of both A's."""
        return summed([self.applied, self._turning(problem)])

    def squared_radius(self, problem: "Problem") -> Expr:
        x = ufl.SpatialCoordinate(problem.mesh)
        return x[0] ** 2 + x[1] ** 2

    def bilinear(self, problem: "Problem", u: Expr, v: Expr) -> ufl.Form:
        applied, turning = self._along_mesh(problem), self._turning(problem)
        whole = summed([applied, turning])
        density = -_current(whole, u, v) - _current(whole, v, u)
        if applied is not None:
            density += ufl.dot(applied, 2 * whole - applied) * ufl.inner(u, v)
        return density * problem.dx

    def matrix_form(self, problem: "Problem") -> ufl.Form:
        """Take A as values at quadrature points, so that one kernel serves every formula."""
        if self.applied is None:
            return super().matrix_form(problem)
        mesh, degree = problem.mesh, problem.quadrature_degree
        values = (sample(part, mesh, degree, "vector_potential") for part in self.applied)
        sampled = ufl.as_vector([as_quadrature_function(each, mesh, degree) for each in values])
        return replace(self, applied=sampled).bilinear(problem, problem.trial, problem.test)

    def densities(self, problem: "Problem") -> list[Expr]:
        if self.applied is None:
            return []
        return [squared_modulus(self.applied) * squared_modulus(problem.u) / 2]

    def spin(self, problem: "Problem") -> Expr:
        u, around = problem.u, _around_axis(problem)
        if self.applied is None:
            return _current(around, u, u)
        return _current(around, u, u) - ufl.dot(self.applied, around) * ufl.inner(u, u)

    def _turning(self, problem: "Problem") -> Expr | None:
        return None if self.speed is None else self.speed * _around_axis(problem)

    def _along_mesh(self, problem: "Problem") -> Expr | None:
        """Drop the part of the applied A that leaves a surface or a curve."""
        mesh = problem.mesh
        if self.applied is None or mesh.topology.dim == mesh.geometry.dim:
            return self.applied
        return ufl.Jacobian(mesh) * (ufl.JacobianInverse(mesh) * self.applied)


@dataclass(eq=False, kw_only=True)
class Winding(Flow):
    """On the real f of u = f exp(iMθ), for a mesh that hides θ. A has the one component A_θ.

    No condition holds f at 0 on the axis. The term's own M²/r² does that as accurately as the
    elements can, and the perturbations that do not wind need those unknowns.
    """

    number: fem.Constant  # M

    is_convex_in_density = True

    def at_rest(self) -> Self:
        return replace(self, speed=None)

    def squared_radius(self, problem: "Problem") -> Expr:
        return distance_from_axis(problem.mesh) ** 2

    def bilinear(self, problem: "Problem", u: Expr, v: Expr) -> ufl.Form:
        return self._as_potential(problem).bilinear(problem, u, v)

    def matrix_form(self, problem: "Problem") -> ufl.Form:
        return self._as_potential(problem).matrix_form(problem)

    def densities(self, problem: "Problem") -> list[Expr]:
        return self._as_potential(problem).densities(problem)

    def spin(self, problem: "Problem") -> Expr:
        return self._momentum(problem) * ufl.inner(problem.u, problem.u)

    def coupling_form(self, problem: "Problem") -> ufl.Form:
        """State what couples p and q in exp(iMθ) (p cos kθ + i q sin kθ), for each unit of k."""
        form = scaled(problem.centrifugal_form(), 2 * self._momentum(problem))
        return form if self.speed is None else form + scaled(problem.mass_form(), -2 * self.speed)

    def find_last_soft_order(self, problem: "Problem", u: fem.Function) -> float:
        """Find the k from which no exp(i(M ± k)θ) is nearer to rest in the flow, where u lies."""
        mesh, points = problem.mesh, quadrature_points(problem.mesh, 2)
        frame = 0 if self.speed is None else self.speed * self.squared_radius(problem)
        orders = np.abs(values_at(self._momentum(problem) - frame, mesh, points))
        sizes = values_at(modulus(u), mesh, points)
        return largest(mesh.comm, orders[sizes >= _SEEN * largest(mesh.comm, sizes)])

    def find_uniform_rate(self, problem: "Problem") -> float | None:
        """Find the ω with A = ω (-y, x), the rotation's included; None if the field is uneven."""
        mesh, rate = problem.mesh, 0.0 if self.speed is None else float(self.speed.value)
        if self.applied is None:
            return rate
        ratios = values_at(
            self.applied / distance_from_axis(mesh), mesh, quadrature_points(mesh, 2)
        )
        low, high = smallest(mesh.comm, ratios), largest(mesh.comm, ratios)
        return rate + high if math.isclose(low, high, rel_tol=1e-10) else None

    def _momentum(self, problem: "Problem") -> Expr:
        """Write M - r A_θ."""
        if self.applied is None:
            return self.number
        return self.number - distance_from_axis(problem.mesh) * self.applied

    def _as_potential(self, problem: "Problem") -> LinearPotential:
        a = (self._momentum(problem) / distance_from_axis(problem.mesh)) ** 2
        return LinearPotential(
            a if self.speed is None else a - 2 * self.speed * self._momentum(problem)
        )


def _around_axis(problem: "Problem") -> Expr:
    x = ufl.SpatialCoordinate(problem.mesh)
    return ufl.as_vector([-x[1], x[0], 0][: len(x)])


def _current(along: Expr, u: Expr, v: Expr) -> Expr:
    """Write the imaginary part of ū (along · ∇) v, summed over the complex fields."""
    first, slopes = entries(u), [ufl.dot(along, ufl.grad(part)) for part in entries(v)]
    return sum(first[k] * slopes[k + 1] - first[k + 1] * slopes[k] for k in range(0, len(first), 2))
