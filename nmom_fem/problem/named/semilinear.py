"""The problems -Δu + a u = ∂F/∂u, and among them the power family."""

from collections.abc import Callable, Mapping
from functools import cached_property, reduce
from operator import mul
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from nmom_fem import validation
from nmom_fem.errors import InputError
from nmom_fem.mesh.cellwise import components, is_affine
from nmom_fem.mesh.change import SameCells
from nmom_fem.mesh.domains.builtin import following_wall
from nmom_fem.mesh.measures import diameter
from nmom_fem.mesh.tagged import global_cells, radial_dimension
from nmom_fem.problem import boundary, spaces
from nmom_fem.problem.coefficients import (
    Coefficient,
    as_ufl,
    describe_coefficient,
    fill,
    quadrature_points,
    quadrature_space,
    sample,
)
from nmom_fem.problem.formula.translation import check_constants
from nmom_fem.problem.homogeneity import find_power
from nmom_fem.problem.pointwise import Pointwise
from nmom_fem.problem.problem import NEARLY_ZERO, Problem
from nmom_fem.runtime.memory import require_room
from nmom_fem.runtime.parallel import Array, anywhere


class Semilinear(Problem):
    """E(u) = ½ ∫ |∇u|² + a u² - ∫ g F. `terms` holds F as `potential`; a and g may be absent.

    Its bilinear forms take `a` as values at quadrature points, so they serve every formula.
    """

    is_quasilinear = False

    def __init__(
        self,
        mesh: Mesh,
        description: dict[str, Any],
        *,
        degree: int = 2,
        dirichlet: boundary.Where = "all",
        boundary_value: Coefficient | None = None,
        mass: float | None = None,
        constants: Mapping[str, float] | None = None,
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise InputError(f"the mesh must be a dolfinx Mesh, not {type(mesh).__name__}")
        spaces.require_double_precision(mesh)
        degree = validation.whole("degree", degree, 1, spaces.HIGHEST_DEGREE)
        require_room(mesh.comm, mesh.topology.cell_name(), global_cells(mesh), degree)
        shape = (2,) if self.is_complex else None
        self._define(spaces.lagrange_space(mesh, degree, shape), mass, description)
        self._hold(dirichlet)
        self.constants = check_constants(constants)
        if self.constants:
            self.description["constants"] = self.constants
        if boundary_value is not None:
            self.add("boundary_value", boundary_value)
        if "boundary_value" in self.terms:
            self.description["boundary_value"] = describe_coefficient(boundary_value)
            if not anywhere(mesh.comm, len(self.held) > 0):
                raise InputError("there is a boundary value, but no Dirichlet boundary to take it")

    def add(self, name: str, value: Coefficient, label: str | None = None) -> None:
        term = as_ufl(value, self.mesh, label or name, self.quadrature_degree, self.constants)
        is_zero = term is not value and isinstance(term, fem.Constant) and term.value == 0
        if not (is_zero and name in ("a", "boundary_value")):
            self.terms[name] = term

    @property
    def dx(self) -> ufl.Measure:
        return ufl.dx(domain=self.mesh, degree=self.quadrature_degree)

    def stiffness(self, u: Expr, v: Expr) -> ufl.Form:
        exact = 2 * self.degree - 2
        degree = exact if is_affine(self.mesh) else exact + 2 + min(self.extra_quadrature, 2)
        degree = self.quadrature_degree if radial_dimension(self.mesh) else degree
        return ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(domain=self.mesh, degree=degree)

    def product(self, u: Expr, v: Expr, a: Expr | None) -> ufl.Form:
        form = self.stiffness(u, v)
        return self._weighted(form if a is None else form + a * ufl.inner(u, v) * self.dx)

    def potential(self) -> Expr:
        return self.terms["potential"]

    def find_power(self) -> float | None:
        """The p for which F scales as |u|^(p+1). A prescribed mass has no use for it."""
        return None if self.mass else find_power(self.potential(), self.u)

    def forces(self) -> list[Expr]:
        """∂F/∂u, by component."""
        return _gradient(self.potential(), self.u)

    def force_derivatives(self) -> list[Expr]:
        """∂²F/∂u², row by row."""
        return [entry for force in self.forces() for entry in _gradient(force, self.u)]

    def energy_form(self) -> ufl.Form:
        return 0.5 * self.product(self.u, self.u, self.terms.get("a")) - self.potential_form()

    def potential_form(self) -> ufl.Form:
        return self._weighted(self.terms.get("g", 1) * self.potential() * self.dx)

    def quadratic_form(self) -> ufl.Form:
        """-Δ + a."""
        return self.product(self.trial, self.test, self._sampled)

    def linearised_form(self) -> ufl.Form:
        """E″(u), in which no formula for a is compiled."""
        slope = ufl.derivative(self.potential_form(), self.u, self.test)
        return self.quadratic_form() - ufl.derivative(slope, self.u, self.trial)

    def densities(self) -> list[Expr]:
        quadratic = self.terms.get("a", 0) * ufl.inner(self.u, self.u) / 2
        return [quadratic - self.terms.get("g", 1) * self.potential()]

    def principal_form(self) -> None:
        return None

    def centrifugal_form(self) -> ufl.Form:
        radius = ufl.SpatialCoordinate(self.mesh)[0]
        return self._weighted(self.trial * self.test / radius**2 * self.dx)

    @cached_property
    def _sampled(self) -> Expr | None:
        a = self.terms.get("a")
        return a if isinstance(a, fem.Constant | None) else self._as_function(self.a_values())

    def a_values(self) -> Array:
        """At the quadrature points."""
        a = self.terms.get("a", fem.Constant(self.mesh, 0.0))
        return sample(a, self.mesh, self.quadrature_degree, "a")

    def least_a(self) -> Array | float:
        """The values of `a` above which the quadratic part is positive, on any domain."""
        return 0.0

    def _as_function(self, values: Array) -> fem.Function:
        function = fem.Function(quadrature_space(self.mesh, self.quadrature_degree))
        fill(function, values)
        return function

    def metric_form(self) -> ufl.Form:
        if not self.is_convexified:
            return self.quadratic_form()
        return self.product(self.trial, self.test, self._state)

    @cached_property
    def _state(self) -> fem.Function:
        floor = diameter(self.mesh) ** -2
        return self._as_function(np.maximum(self.a_values(), self.least_a()) + floor)

    def follow(self, u: fem.Function, multiplier: float, stiffness: float, rate: float) -> None:
        points = quadrature_points(self.mesh, self.quadrature_degree)
        values = [part.at(u.x.array, points) + NEARLY_ZERO for part in components(self.space)]
        trace = self.terms.get("g", 1) * sum(self.force_derivatives()[:: self.fields + 1])
        (bend,) = Pointwise([trace / self.fields], self.mesh, points, self.u)(slice(None), values)
        reaction = np.fmax(self.a_values() - multiplier - bend, self.least_a())
        fill(self._state, np.minimum(reaction, 1e30) + rate)

    def as_plain_problem(self) -> Problem:
        """For a potential that takes derivatives of u."""
        plain = Problem.__new__(Problem)
        vars(plain).update(vars(self))
        density = ufl.inner(ufl.grad(self.u), ufl.grad(self.u)) / 2 + self.densities()[0]
        plain.terms = {"energy": density * ufl.dx(domain=self.mesh)}
        return plain.with_terms(boundary_value=self.terms.get("boundary_value"))

    def prepared(self) -> Self:
        mesh, problem = following_wall(self.mesh, self.degree), super().prepared()
        return problem if mesh is self.mesh else problem.on(SameCells(mesh), self.degree)


def _gradient(expression: Expr, u: fem.Function) -> list[Expr]:
    gradient = expand_derivatives(ufl.diff(expression, u))
    return [gradient[index] for index in np.ndindex(u.ufl_shape)] if u.ufl_shape else [gradient]


class PowerProblem(Semilinear):
    """F = |u|^(p+1) / (p+1). `terms` holds `g`, and `p` as a Constant."""

    @property
    def p(self) -> float:
        return float(self.terms["p"].value)

    def find_power(self) -> float:
        return self.p

    def potential(self) -> Expr:
        exponent = self.terms["p"] + 1
        return absolute_power(self.u, exponent) / exponent

    def forces(self) -> list[Expr]:
        return [absolute_power(self.u, self.terms["p"] - 1) * self.u]

    def force_derivatives(self) -> list[Expr]:
        """Written out, as UFL's own is 0 × ∞ at u = 0 for p < 2."""
        return [self.terms["p"] * absolute_power(self.u, self.terms["p"] - 1)]


def absolute_power(base: Expr, exponent: Expr) -> Expr:
    """|base|^exponent. One compiled form serves every exponent, and small whole ones skip pow."""

    def product(count: int) -> Expr:
        square = base * base
        return reduce(mul, [square] * (count // 2) + [abs(base)] * (count % 2))

    return by_case(exponent, (1, 2, 3, 4, 6), product, abs(base) ** exponent)


def by_case(
    selector: Expr, cases: tuple[int, ...], value: Callable[[int], Expr], otherwise: Expr
) -> Expr:
    for case in cases:
        otherwise = ufl.conditional(ufl.eq(selector, case), value(case), otherwise)
    return otherwise
