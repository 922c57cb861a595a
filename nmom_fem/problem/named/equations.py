"""The named equations.

A coefficient is a number, a formula in x y z r, a UFL expression, a dolfinx Function or a callable.
"""

from collections.abc import Callable, Mapping
from typing import Any, Unpack

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from nmom_fem import validation
from nmom_fem.errors import InputError
from nmom_fem.keywords import refuse_unknown, takes
from nmom_fem.mesh.tagged import is_whole_space, true_dimension
from nmom_fem.problem.coefficients import Coefficient, describe_coefficient
from nmom_fem.problem.constraints import Mass
from nmom_fem.problem.fields import Amplitude, ComplexField
from nmom_fem.problem.forms import guard_powers, is_local, trace_energy
from nmom_fem.problem.formula.translation import check_constants, names_in
from nmom_fem.problem.named.equation import Equation
from nmom_fem.problem.named.equation_keywords import EquationOptions, NlseOptions, SharedOptions
from nmom_fem.problem.problem import Problem
from nmom_fem.problem.terms.dipolar import Dipolar
from nmom_fem.problem.terms.force import terms_of_force
from nmom_fem.problem.terms.form import GivenEnergy
from nmom_fem.problem.terms.potential import ContactInteraction, GivenPotential, PurePower, by_case
from nmom_fem.problem.terms.rotation import RotatingFrame

_TOWNES_MASS = 5.850448262  # the attraction × mass at which a plane condensate collapses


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
    description = _describe("general", {"a": a, name: given}, options)
    problem = Equation(mesh, description, **options).plus_linear("a", a)
    if problem.nonlocal_terms and str(given).strip() == "0":
        return problem
    term = _read_in_u(problem, name, given)
    if callable(given):  # it may read numbers from u, or take its derivatives
        trace_energy(
            lambda u: u * given(u) if potential is None else given(u), problem.u, problem.mesh
        )
    if not callable(given) or is_local(term, problem.u):
        terms = terms_of_force(term, problem.u) if potential is None else [GivenPotential(term)]
        return problem.plus(*terms)
    if potential is None:
        raise InputError("a nonlinearity with derivatives of u has no potential; give the energy")
    density = ufl.inner(ufl.grad(problem.u), ufl.grad(problem.u)) / 2 - term
    linear = [each for term in problem.quadratic_terms for each in term.densities(problem)]
    problem.terms = (
        GivenEnergy(sum(linear, density) * ufl.dx(domain=mesh)),
        *problem.nonlocal_terms,
    )
    return problem


@takes(SharedOptions)
def gpe(
    mesh: Mesh,
    trap: Coefficient = "r^2/2",
    interaction: float = 0,
    rotation: float = 0,
    mass: float = 1,
    *,
    dipolar: float | None = None,
    **options: Unpack[SharedOptions],
) -> Problem:
    """The least of ∫ ½|∇u|² + V|u|² + ½B|u|⁴ - W ū L_z u with ∫|u|² = M.

    mesh: Any DOLFINx mesh, such as `domains.plane()`.
    trap: V, as a number, a formula in x y z r, a UFL expression, a Function or a callable.
    interaction: B, positive for repulsion.
    rotation: W, about the z axis. Unless it is 0, u has a real and an imaginary component.
    mass: M.
    dipolar: D, which adds (D/2)∫|u|²(U∗|u|²) for dipoles along z, on `domains.space()`.
    """
    refuse_unknown(options, SharedOptions)
    numbers = {"interaction": interaction, "rotation": rotation}
    numbers = {name: validation.finite(name, value) for name, value in numbers.items()}
    numbers |= {} if dipolar is None else {"dipolar": validation.finite("dipolar", dipolar)}
    field = ComplexField() if rotation else Amplitude()
    description = _describe("gpe", {"trap": trap, **numbers, "mass": mass}, options)
    mass = validation.positive("mass", mass)
    problem = Equation(mesh, description, field, mass=mass, coulomb_factor=2, **options)
    problem.constraints = Mass(float(mass), multiplier_per_potential=2.0)
    if rotation and mesh.geometry.dim == 1:
        raise InputError("rotation needs a domain in 2D or 3D: a rotating state is not radial")
    if (
        problem.critical_power() == 3
        and true_dimension(mesh) == 2
        and interaction * mass <= -_TOWNES_MASS
    ):
        raise InputError(
            f"the condensate collapses: in 2D the energy has no minimum once interaction × mass "
            f"is -{_TOWNES_MASS:.6g} or less, and here it is {interaction * mass:g}"
        )
    problem = problem.plus_linear("trap", trap, factor=2)
    problem = problem.plus(ContactInteraction(contact := problem.read("interaction", interaction)))
    if dipolar is not None:
        if mesh.geometry.dim < 3 or not is_whole_space(mesh):
            raise InputError(
                "dipolar cannot be combined with a radial, plane or bounded domain: it needs the "
                "domain space, since its force is not radial and reaches beyond any wall"
            )
        problem = problem.plus(Dipolar(problem.read("dipolar", dipolar), contact))
    return problem.plus(RotatingFrame(problem.read("rotation", rotation))) if rotation else problem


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


def _read_in_u(problem: Equation, name: str, given: object) -> Expr:
    """Turn the potential or the nonlinearity into UFL."""
    mesh, u = problem.mesh, problem.u
    if isinstance(given, str):
        term = problem.read_formula(name, given)
    else:
        term = given(u) if callable(given) else None
    if not isinstance(term, Expr) or u not in ufl.algorithms.extract_coefficients(term):
        # A named factor may be zero at one end of a sweep or a branch, and f may be a source alone.
        is_meant = isinstance(given, str) and (name != "potential" or "u" in names_in(given, name))
        if not is_meant:
            raise InputError(
                f"the {name} does not depend on u, so the energy has no maximum along any ray "
                "(assumption A1)"
            )
        term = term + fem.Constant(mesh, 0.0) * u
    return guard_powers(problem.read(name, term))


def _radius_squared(mesh: Mesh) -> Expr:
    x = ufl.SpatialCoordinate(mesh)
    return sum((x[axis] * x[axis] for axis in range(1, len(x))), x[0] * x[0])


def _begin_power(
    equation: str, mesh: Mesh, p: float, parameters: dict[str, Any], options: Any
) -> tuple[Equation, Expr]:
    """Make the problem without its potential, and check and read p."""
    refuse_unknown(options, EquationOptions)
    validation.finite("p", p)
    problem = Equation(mesh, _describe(equation, parameters, options), **options)
    dimension = 1 if problem.constraints.count else mesh.topology.dim
    may_be_critical = equation != "henon" or problem.description["dirichlet"] != "all"
    return problem, problem.read("p", check_p(p, dimension, may_be_critical=may_be_critical))


def _describe(equation: str, given: dict[str, Any], options: Mapping[str, Any]) -> dict[str, Any]:
    name = {"henon": "Hénon", "nlse": "NLSE", "gpe": "GPE"}.get(equation, equation.capitalize())
    parameters = {key: describe_coefficient(value) for key, value in given.items()}
    extras = {key: options.get(key) for key in ("boundary_value", "mass", "kirchhoff", "coulomb")}
    shown = [
        *parameters.items(),
        *((key, describe_coefficient(value)) for key, value in extras.items() if value is not None),
        *check_constants(options.get("constants")).items(),
    ]
    values = [f"{k} = {v}" if isinstance(v, str) else f"{k} = {v:g}" for k, v in shown]
    return {"equation": equation, **parameters, "title": ", ".join([name, *values])}
