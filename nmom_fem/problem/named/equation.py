"""The problem that a named equation fills with its terms."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from nmom_fem import validation
from nmom_fem.discrete import boundary, spaces
from nmom_fem.discrete.pointwise import has_own_rule
from nmom_fem.errors import InputError
from nmom_fem.mesh.change import SameCells
from nmom_fem.mesh.domains.builtin import following_wall
from nmom_fem.mesh.tagged import global_cells, is_spectral
from nmom_fem.problem.coefficients import Coefficient, as_ufl, describe_coefficient
from nmom_fem.problem.fields import Field
from nmom_fem.problem.forms import guard_powers, modulus, trace_energy
from nmom_fem.problem.formula.translation import check_constants, names_in
from nmom_fem.problem.geometry.axial import require_symmetric
from nmom_fem.problem.named.flows import choose_flowing_field, read_flow
from nmom_fem.problem.problem import Problem
from nmom_fem.problem.terms.coulomb import Coulomb
from nmom_fem.problem.terms.form import GivenEnergy
from nmom_fem.problem.terms.kirchhoff import Kirchhoff
from nmom_fem.problem.terms.quadratic import Kinetic, LinearPotential
from nmom_fem.problem.terms.term import Term
from nmom_fem.runtime.memory import require_room
from nmom_fem.runtime.parallel import anywhere

_SHOWN = ("boundary_value", "mass", "kirchhoff", "coulomb", "vector_potential", "winding")


class Equation(Problem):
    """A problem that makes its own space, and so may curve the wall to suit its degree."""

    def __init__(
        self,
        mesh: Mesh,
        description: dict[str, Any],
        field: Field | None = None,
        *,
        degree: int = 2,
        dirichlet: boundary.Where = "all",
        boundary_value: Coefficient | None = None,
        mass: float | Sequence[float] | None = None,
        constants: Mapping[str, float] | None = None,
        kirchhoff: float | None = None,
        coulomb: float | None = None,
        vector_potential: Sequence[Coefficient] | None = None,
        winding: int | None = None,
        coulomb_factor: int = 1,
        is_rotating: bool = False,
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise InputError(f"the mesh must be a dolfinx Mesh, not {type(mesh).__name__}")
        spaces.require_double_precision(mesh)
        degree = validation.whole("degree", degree, 1, spaces.HIGHEST_DEGREE)
        require_room(
            mesh.comm,
            mesh.topology.cell_name(),
            global_cells(mesh),
            degree,
            has_matrix=not is_spectral(mesh),
        )
        self.field, self.terms = field or Field(), (Kinetic(),)
        if has_flow := is_rotating or vector_potential is not None or winding is not None:
            self.field = choose_flowing_field(mesh, self.field.count, winding, is_rotating)
        self._define(spaces.lagrange_space(mesh, degree, self.field.shape), mass, description)
        self._hold_named(dirichlet)
        self.constants = check_constants(constants)
        if self.constants:
            self.description["constants"] = self.constants
        if boundary_value is not None:
            self.boundary_value = self._read_unless_zero("boundary_value", boundary_value)
        if self.boundary_value is not None:
            self.description["boundary_value"] = describe_coefficient(boundary_value)
            if not anywhere(mesh.comm, len(self.held) > 0):
                raise InputError("there is a boundary value, but no Dirichlet boundary to take it")
        if has_flow:
            self.terms += (read_flow(self, vector_potential),)
        if kirchhoff is not None:
            self.terms += (Kirchhoff(self._read_strength("kirchhoff", kirchhoff)),)
        if coulomb is not None:
            strength = self._read_strength("coulomb", coulomb, coulomb_factor)
            self.terms += (term := Coulomb(strength, fem.Constant(self.mesh, 0.0)),)
            term.require_potential(self)

    def _read_strength(self, name: str, value: float, factor: int = 1) -> fem.Constant:
        self.description[name] = validation.finite(name, value)
        return fem.Constant(self.mesh, factor * self.description[name])

    def read(self, name: str, value: Coefficient) -> Expr:
        """Turn a coefficient into UFL; errors call it `name`."""
        term = as_ufl(value, self.mesh, name, self.quadrature_degree, self.constants)
        require_symmetric(self, name, value)
        return term

    @property
    def argument(self) -> Expr:
        """What a potential's u stands for: |u|, if the field has a phase."""
        return modulus(self.u) if self.field.has_phase else self.u

    def read_in_u(self, name: str, given: object) -> Expr:
        """Turn a potential or a nonlinearity into UFL."""
        u = self.argument
        if isinstance(given, str):
            term = self.read_formula(name, given, u)
        else:
            term = given(u) if callable(given) else None
        if not isinstance(term, Expr) or self.u not in ufl.algorithms.extract_coefficients(term):
            # A named factor may be zero at an end of a sweep or a branch, and f may be a source.
            if not isinstance(given, str) or (
                name == "potential" and "u" not in names_in(given, name)
            ):
                raise InputError(
                    f"the {name} does not depend on u, so the energy has no maximum along any ray "
                    "(assumption A1)"
                )
            term = term + fem.Constant(self.mesh, 0.0) * u
        term = guard_powers(self.read(name, term))
        if callable(given):  # it may read numbers from u
            trace_energy(lambda _: given(u), self.u, self.mesh)
        return term

    def rotating(self, speed: float) -> Self:
        """Let the frame turn about the z axis, if the problem was made for that."""
        if speed:
            flow, self.terms = self.flow, tuple(t for t in self.terms if t is not self.flow)
            assert flow is not None
            self.terms += (replace(flow, speed=self.read("rotation", speed)),)
        return self

    def plus(self, *terms: Term) -> Self:
        return super().plus(*map(self._leave_to_ffcx_if_ruled, terms))

    def _leave_to_ffcx_if_ruled(self, term: Term) -> Term:
        is_ruled = any(map(has_own_rule, term.coefficients().values()))
        return GivenEnergy(form) if is_ruled and (form := term.form(self)) is not None else term

    def plus_linear(
        self, name: str, value: Coefficient, factor: int = 1, group: int | None = None
    ) -> Self:
        """Add ½ ∫ a |u|², where a is `factor` times a coefficient that may be the number 0."""
        a = self._read_unless_zero(name, value)
        return self if a is None else self.plus(LinearPotential(factor * a, group))

    def _read_unless_zero(self, name: str, value: Coefficient) -> Expr | None:
        term = self.read(name, value)
        is_zero = term is not value and isinstance(term, fem.Constant) and term.value == 0
        return None if is_zero else term

    def prepared(self) -> Self:
        problem = self.with_present_data()
        mesh = following_wall(self.mesh, self.degree)
        return problem if mesh is self.mesh else problem.on(SameCells(mesh), self.degree)


def describe_equation(
    equation: str, given: dict[str, Any], options: Mapping[str, Any]
) -> dict[str, Any]:
    """Begin the record of a problem, with its title."""
    name = {"henon": "Hénon", "nlse": "NLSE", "gpe": "GPE"}.get(equation, equation.capitalize())
    parameters = {key: describe_coefficient(value) for key, value in given.items()}
    shown = [
        *parameters.items(),
        *(
            (key, describe_coefficient(options[key]))
            for key in _SHOWN
            if options.get(key) is not None
        ),
        *check_constants(options.get("constants")).items(),
    ]
    values = [f"{key} = {_show(value)}" for key, value in shown]
    return {"equation": equation, **parameters, "title": ", ".join([name, *values])}


def _show(value: Any) -> str:
    if isinstance(value, list):
        return "(" + ",".join(map(_show, value)) + ")"
    return value if isinstance(value, str) else f"{value:g}"
