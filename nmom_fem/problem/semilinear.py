"""The problems -Δu + a u = ∂F/∂u, and among them the power family."""

from collections.abc import Callable, Iterable
from functools import reduce
from operator import mul
from typing import Any, Self

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from nmom_fem import validation
from nmom_fem.errors import InputError
from nmom_fem.mesh.cellwise import is_affine
from nmom_fem.mesh.change import SameCells
from nmom_fem.mesh.domains.builtin import following_wall
from nmom_fem.mesh.quality import check_cells
from nmom_fem.mesh.tagged import TaggedMesh, global_cells, tagged
from nmom_fem.problem import boundary, spaces
from nmom_fem.problem.coefficients import Coefficient, as_ufl
from nmom_fem.problem.problem import Problem
from nmom_fem.runtime.memory import require_room


class Semilinear(Problem):
    """E(u) = ½ ∫ |∇u|² + a u² - ∫ F. `terms` holds `potential`, and `a` unless it is zero."""

    def __init__(
        self, mesh: Mesh, degree: int, dirichlet: boundary.Where, description: dict[str, Any]
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise InputError(f"the mesh must be a dolfinx Mesh, not {type(mesh).__name__}")
        degree = validation.whole("degree", degree, 1, spaces.HIGHEST_DEGREE)
        require_room(mesh.comm, mesh.topology.cell_name(), global_cells(mesh), degree)
        if not isinstance(mesh, TaggedMesh):
            check_cells(mesh)
        self._settle(fem.functionspace(mesh, ("Lagrange", degree)))
        spaces.require_continuous_lagrange(self.space)
        if isinstance(dirichlet, Iterable) and not isinstance(dirichlet, str):
            dirichlet = list(dirichlet)
        self.held_facets = [boundary.dirichlet_facets(tagged(mesh), dirichlet)]
        self.held = boundary.dofs_on(self.space, self.held_facets)
        named = [str(part) for part in dirichlet] if isinstance(dirichlet, list) else str(dirichlet)
        self.description = description | {"dirichlet": named}
        self.terms = {}

    def add(self, name: str, value: Coefficient) -> None:
        term = as_ufl(value, self.mesh, name, self.quadrature_degree)
        if name != "a" or term is value or not (isinstance(term, fem.Constant) and term.value == 0):
            self.terms[name] = term

    @property
    def dx(self) -> ufl.Measure:
        return ufl.dx(domain=self.mesh, degree=self.quadrature_degree)

    def stiffness(self, u: Expr, v: Expr) -> ufl.Form:
        exact = 2 * self.degree - 2
        degree = exact if is_affine(self.mesh) else exact + 2 + min(self.extra_quadrature, 2)
        return ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx(domain=self.mesh, degree=degree)

    def product(self, u: Expr, v: Expr) -> ufl.Form:
        if "a" not in self.terms:
            return self.stiffness(u, v)
        return self.stiffness(u, v) + self.terms["a"] * u * v * self.dx

    def potential(self) -> Expr:
        return self.terms["potential"]

    def inner_form(self) -> ufl.Form:
        return self.product(self.trial, self.test)

    def energy_form(self) -> ufl.Form:
        return 0.5 * self.product(self.u, self.u) - self.potential() * self.dx

    def residual_form(self) -> ufl.Form:
        return self.product(self.u, self.test) - self.load_form()

    def load_form(self) -> ufl.Form:
        """The right side of the subproblem (ψ, v)_H = ∫ ∂F/∂u v."""
        return ufl.derivative(self.potential() * self.dx, self.u, self.test)

    def curvature_form(self) -> ufl.Form:
        return ufl.derivative(self.load_form(), self.u, self.trial)

    def fitted(self) -> Self:
        mesh = following_wall(self.mesh, self.degree)
        return self if mesh is self.mesh else self.on(SameCells(mesh), self.degree)


class PowerProblem(Semilinear):
    """F = g |u|^(p+1) / (p+1). `terms` holds `g`, and `p` as a Constant."""

    @property
    def p(self) -> float:
        return float(self.terms["p"].value)

    def potential(self) -> Expr:
        exponent = self.terms["p"] + 1
        return self.terms["g"] * (absolute_power(self.u, exponent) / exponent)

    def nonlinearity(self) -> Expr:
        return absolute_power(self.u, self.terms["p"] - 1) * self.u

    def nonlinearity_derivative(self) -> Expr:
        """Written out, as UFL's own is 0 × ∞ at u = 0 for p < 2."""
        return self.terms["p"] * absolute_power(self.u, self.terms["p"] - 1)

    def load_form(self) -> ufl.Form:
        return self.terms["g"] * self.nonlinearity() * self.test * self.dx

    def curvature_form(self) -> ufl.Form:
        return self.terms["g"] * self.nonlinearity_derivative() * self.trial * self.test * self.dx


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
