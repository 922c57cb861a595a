"""The named equations.

A coefficient is a number, a formula in x y z r, a UFL expression, a dolfinx Function or a callable.
"""

from collections.abc import Callable
from typing import Any, Unpack

import ufl
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from nmom_fem import validation
from nmom_fem.errors import InputError
from nmom_fem.keywords import refuse_unknown, takes
from nmom_fem.problem.coefficients import Coefficient
from nmom_fem.problem.forms import is_local
from nmom_fem.problem.named.equation import Equation, describe_equation
from nmom_fem.problem.named.equation_keywords import EquationOptions, NlseOptions
from nmom_fem.problem.problem import Problem
from nmom_fem.problem.terms.force import terms_of_force
from nmom_fem.problem.terms.form import GivenEnergy
from nmom_fem.problem.terms.potential import GivenPotential, PurePower, by_case


@takes(EquationOptions)
def power(
    mesh: Mesh, p: float, a: Coefficient = 0, g: Coefficient = 1, **options: Unpack[EquationOptions]
) -> Problem:
    """-Δu + a u = g |u|^(p-1) u.

    mesh: Any DOLFINx mesh.
    p: The power, above 1.
    a: A number, a formula in x y z r, a UFL expression, a Function or a callable of points.
    g: Likewise; it must be positive somewhere.
    """
    problem, exponent = _begin_power("power", mesh, p, {"p": p, "a": a, "g": g}, options)
    return problem.plus_linear("a", a).plus(PurePower(exponent, problem.read("g", g)))


@takes(EquationOptions)
def henon(mesh: Mesh, p: float, l: float = 0, **options: Unpack[EquationOptions]) -> Problem:
    """-Δu = |x|^l |u|^(p-1) u.

    mesh: Any DOLFINx mesh.
    p: The power, above 1.
    l: The weight's exponent, at least 0.
    """
    if validation.finite("l", l) < 0:
        raise InputError(f"l must be at least 0, not {l:g}: |x|^l is unbounded at the origin")
    problem, exponent = _begin_power("henon", mesh, p, {"p": p, "l": l}, options)
    return problem.plus(PurePower(exponent, radial_power(mesh, problem.read("l", l))))


@takes(NlseOptions)
def nlse(
    mesh: Mesh, omega: float, lambda_: float | None = None, **options: Unpack[NlseOptions]
) -> Problem:
    """-Δu + (ω|x|² + λ) u = u³.

    mesh: Any DOLFINx mesh.
    omega: ω, the strength of the trap.
    lambda_: λ. Python reserves `lambda`, which can be given as `**{"lambda": …}`.
    """
    shift = options.pop("lambda", None) if lambda_ is None else lambda_
    given = {"omega": omega, "lambda": shift}
    parameters = {name: validation.finite(name, value) for name, value in given.items()}
    problem, exponent = _begin_power("nlse", mesh, 3, parameters, options)
    trap, offset = (problem.read(*parameter) for parameter in parameters.items())
    problem = problem.plus_linear("a", trap * _radius_squared(mesh) + offset)
    return problem.plus(PurePower(exponent, problem.read("g", 1)))


@takes(EquationOptions)
def general(
    mesh: Mesh,
    potential: str | Callable[[Expr], Expr] | None = None,
    a: Coefficient = 0,
    *,
    nonlinearity: str | Callable[[Expr], Expr] | None = None,
    **options: Unpack[EquationOptions],
) -> Problem:
    """-Δu + a u = f, with f = ∂F/∂u.

    mesh: Any DOLFINx mesh.
    potential: F, a formula in x y z r u, or a function from u to UFL.
    a: A number, a formula in x y z r, a UFL expression, a Function or a callable of points.
    nonlinearity: f, written likewise, in place of `potential`. Then F(x, 0) = 0.
    """
    refuse_unknown(options, EquationOptions)
    if (potential is None) == (nonlinearity is None):
        raise InputError("general needs either a potential F or a nonlinearity f, and not both")
    name, given = ("nonlinearity", nonlinearity) if potential is None else ("potential", potential)
    description = describe_equation("general", {"a": a, name: given}, options)
    problem = Equation(mesh, description, **options).plus_linear("a", a)
    if problem.nonlocal_terms and str(given).strip() == "0":
        return problem
    term = problem.read_in_u(name, given)
    if is_local(term, problem.u):
        if potential is None:
            return problem.plus(*terms_of_force(term, problem.u, problem.argument))
        return problem.plus(GivenPotential(term))
    if problem.flow:
        raise InputError(
            f"a {name} with derivatives of u cannot be combined with vector_potential or winding"
        )
    if potential is None:
        raise InputError("a nonlinearity with derivatives of u has no potential; give the energy")
    density = ufl.inner(ufl.grad(problem.u), ufl.grad(problem.u)) / 2 - term
    linear = [each for term in problem.quadratic_terms for each in term.densities(problem)]
    problem.terms = (
        GivenEnergy(sum(linear, density) * ufl.dx(domain=mesh)),
        *problem.nonlocal_terms,
    )
    return problem


def check_p(p: float, dimension: int, *, may_be_critical: bool = False) -> float:
    if validation.finite("p", p) <= 1:
        raise InputError(f"p must be above 1, not {p:g}: there is no Nehari manifold otherwise")
    if dimension == 3 and (p > 5 or (p == 5 and not may_be_critical)):
        raise InputError(
            f"p must be subcritical, below 5 in 3D, not {p:g}: the minimisers shrink to a point as "
            "the mesh is refined. At p = 5 a negative a can prevent that; among radial functions "
            "(--radial 3) a weight or a hole can"
        )
    return float(p)


def radial_power(mesh: Mesh, exponent: Expr) -> Expr:
    """Write |x|^exponent, without pow for the common whole exponents."""
    square = _radius_squared(mesh)
    whole = {0: ufl.as_ufl(1.0), 1: ufl.sqrt(square), 2: square}
    return by_case(exponent, tuple(whole), whole.__getitem__, square ** (exponent / 2))


def _radius_squared(mesh: Mesh) -> Expr:
    x = ufl.SpatialCoordinate(mesh)
    return sum((x[axis] * x[axis] for axis in range(1, len(x))), x[0] * x[0])


def _begin_power(
    equation: str, mesh: Mesh, p: float, parameters: dict[str, Any], options: Any
) -> tuple[Equation, Expr]:
    """Make the problem without its potential, and check and read p."""
    refuse_unknown(options, EquationOptions)
    validation.finite("p", p)
    problem = Equation(mesh, describe_equation(equation, parameters, options), **options)
    dimension = 1 if problem.constraints.count else mesh.topology.dim
    may_be_critical = equation != "henon" or problem.description["dirichlet"] != "all"
    return problem, problem.read("p", check_p(p, dimension, may_be_critical=may_be_critical))
