"""The built-in equations.

A coefficient is a number, a formula in x y z r, a UFL expression, a dolfinx Function or a
callable. `dirichlet` is "all", "none", or boundary names or numbers; the rest is Neumann.
"""

from collections.abc import Callable
from typing import Any

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from nmom_fem import validation
from nmom_fem.errors import InputError
from nmom_fem.problem.boundary import Where
from nmom_fem.problem.coefficients import Coefficient, described
from nmom_fem.problem.formula.translation import formula_to_ufl
from nmom_fem.problem.problem import Problem
from nmom_fem.problem.semilinear import PowerProblem, Semilinear, by_case


def power(
    mesh: Mesh,
    p: float,
    a: Coefficient = 0,
    g: Coefficient = 1,
    *,
    degree: int = 2,
    dirichlet: Where = "all",
) -> Problem:
    """-Δu + a u = g |u|^(p-1) u."""
    parameters = {"p": validation.finite("p", p), "a": described(a), "g": described(g)}
    problem = _power_problem(mesh, p, degree, dirichlet, _description("power", parameters))
    problem.add("a", a)
    problem.add("g", g)
    return problem


def henon(
    mesh: Mesh,
    p: float,
    l: float = 0,
    *,
    degree: int = 2,
    dirichlet: Where = "all",
) -> Problem:
    """-Δu = |x|^l |u|^(p-1) u."""
    parameters = {"p": validation.finite("p", p), "l": checked_l(l)}
    problem = _power_problem(mesh, p, degree, dirichlet, _description("henon", parameters))
    problem.add("g", radial_power(mesh, fem.Constant(mesh, parameters["l"])))
    return problem


def nlse(
    mesh: Mesh,
    omega: float,
    lambda_: float | None = None,
    *,
    degree: int = 2,
    dirichlet: Where = "all",
    **reserved: float,
) -> Problem:
    """-Δu + (ω|x|² + λ) u = u³. Python reserves `lambda`: write `lambda_`, or `**{"lambda": …}`."""
    shift = reserved.pop("lambda", None) if lambda_ is None else lambda_
    if reserved:
        raise InputError(f"nlse takes omega and lambda_, not {', '.join(reserved)}")
    parameters = {
        "omega": validation.finite("omega", omega),
        "lambda": validation.finite("lambda", shift),
    }
    problem = _power_problem(mesh, 3, degree, dirichlet, _description("nlse", parameters))
    trap, level = (fem.Constant(mesh, value) for value in parameters.values())
    problem.add("a", trap * _radius_squared(mesh) + level)
    problem.add("g", 1)
    return problem


def general(
    mesh: Mesh,
    potential: str | Callable[[Expr], Expr],
    a: Coefficient = 0,
    *,
    degree: int = 2,
    dirichlet: Where = "all",
) -> Problem:
    """-Δu + a u = ∂F/∂u, with F a formula in x y z r u, or a function of u written in UFL."""
    parameters = {"a": described(a), "potential": described(potential)}
    problem = Semilinear(mesh, degree, dirichlet, _description("general", parameters))
    problem.add("a", a)
    if isinstance(potential, str):
        term = formula_to_ufl(potential, mesh, name="potential", u=problem.u)
    else:
        term = potential(problem.u) if callable(potential) else None
    if not isinstance(term, Expr) or problem.u not in ufl.algorithms.extract_coefficients(term):
        raise InputError(
            "the potential does not depend on u, so the energy has no maximum along any ray "
            "(assumption A1)"
        )
    problem.add("potential", term)
    return problem


def checked_p(p: float, dimension: int) -> float:
    if validation.finite("p", p) <= 1:
        raise InputError(f"p must be above 1, not {p:g}: there is no Nehari manifold otherwise")
    if dimension == 3 and p >= 5:
        raise InputError(
            f"p must be subcritical, below 5 in 3D, not {p:g}: with a critical or supercritical "
            "p the minimisers shrink to a point as the mesh is refined"
        )
    return float(p)


def checked_l(value: float) -> float:
    if validation.finite("l", value) < 0:
        raise InputError(f"l must be at least 0, not {value:g}: |x|^l is unbounded at the origin")
    return float(value)


def radial_power(mesh: Mesh, exponent: Expr) -> Expr:
    """|x|^exponent, without pow for the common whole exponents."""
    square = _radius_squared(mesh)
    whole = {0: ufl.as_ufl(1.0), 1: ufl.sqrt(square), 2: square}
    return by_case(exponent, tuple(whole), whole.__getitem__, square ** (exponent / 2))


def _radius_squared(mesh: Mesh) -> Expr:
    x = ufl.SpatialCoordinate(mesh)
    return ufl.dot(x, x)


def _power_problem(
    mesh: Mesh, p: float, degree: int, dirichlet: Where, description: dict[str, Any]
) -> PowerProblem:
    problem = PowerProblem(mesh, degree, dirichlet, description)
    problem.add("p", checked_p(p, mesh.topology.dim))
    return problem


def _description(equation: str, parameters: dict[str, Any]) -> dict[str, Any]:
    name = {"henon": "Hénon", "nlse": "NLSE"}.get(equation, equation.capitalize())
    values = [f"{k} = {v}" if isinstance(v, str) else f"{k} = {v:g}" for k, v in parameters.items()]
    return {"equation": equation, **parameters, "title": ", ".join([name, *values])}
