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
from nmom_fem.mesh.tagged import radial_dimension, true_dimension
from nmom_fem.problem.coefficients import Coefficient, describe_coefficient
from nmom_fem.problem.forms import guard_powers, is_local, trace_energy
from nmom_fem.problem.formula.translation import check_constants, formula_to_ufl, names_in
from nmom_fem.problem.named.condensate import Condensate, RotatingCondensate
from nmom_fem.problem.named.equation_keywords import EquationOptions, NlseOptions, SharedOptions
from nmom_fem.problem.named.semilinear import PowerProblem, Semilinear, by_case
from nmom_fem.problem.problem import Problem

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
    problem = _power_problem("power", mesh, p, {"p": p, "a": a, "g": g}, options)
    problem.add("a", a)
    problem.add("g", g)
    return problem


@takes(EquationOptions)
def henon(mesh: Mesh, p: float, l: float = 0, **options: Unpack[EquationOptions]) -> Problem:
    """-Δu = |x|^l |u|^(p-1) u.

    mesh: Any DOLFINx mesh.
    p: The power, above 1.
    l: The weight's exponent, at least 0.
    """
    if validation.finite("l", l) < 0:
        raise InputError(f"l must be at least 0, not {l:g}: |x|^l is unbounded at the origin")
    problem = _power_problem("henon", mesh, p, {"p": p, "l": l}, options)
    problem.add("g", radial_power(mesh, fem.Constant(mesh, float(l))))
    return problem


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
    problem = _power_problem("nlse", mesh, 3, parameters, options)
    trap, level = (fem.Constant(mesh, value) for value in parameters.values())
    problem.add("a", trap * _radius_squared(mesh) + level)
    problem.add("g", 1)
    return problem


@takes(EquationOptions)
def general(
    mesh: Mesh,
    potential: str | Callable[[Expr], Expr],
    a: Coefficient = 0,
    **options: Unpack[EquationOptions],
) -> Problem:
    """-Δu + a u = ∂F/∂u.

    mesh: Any DOLFINx mesh.
    potential: F, a formula in x y z r u, or a function from u to UFL.
    a: A number, a formula in x y z r, a UFL expression, a Function or a callable of points.
    """
    refuse_unknown(options, EquationOptions)
    description = _describe("general", {"a": a, "potential": potential}, options)
    problem = Semilinear(mesh, description, **options)
    problem.add("a", a)
    if isinstance(potential, str):
        term = formula_to_ufl(
            potential,
            mesh,
            name="potential",
            u=problem.u,
            constants=problem.constants,
            radial=radial_dimension(mesh) is not None,
        )
    else:
        term = potential(problem.u) if callable(potential) else None
    if not isinstance(term, Expr) or problem.u not in ufl.algorithms.extract_coefficients(term):
        # A named factor may be zero at one end of a sweep or a branch.
        if not (isinstance(potential, str) and "u" in names_in(potential, "potential")):
            raise InputError(
                "the potential does not depend on u, so the energy has no maximum along any ray "
                "(assumption A1)"
            )
        term = term + fem.Constant(mesh, 0.0) * problem.u
    problem.add("potential", guard_powers(term))
    if isinstance(potential, str):
        return problem
    return _with_any_potential(problem, potential)


def _with_any_potential(problem: Semilinear, potential: Callable[[Expr], Expr]) -> Problem:
    """A Python function may read numbers from u, or take its derivatives."""
    trace_energy(potential, problem.u, problem.mesh)
    if is_local(problem.potential(), problem.u):
        return problem
    return problem.as_plain_problem()


@takes(SharedOptions)
def gpe(
    mesh: Mesh,
    trap: Coefficient = "r^2/2",
    interaction: float = 0,
    rotation: float = 0,
    mass: float = 1,
    **options: Unpack[SharedOptions],
) -> Problem:
    """The least of ∫ ½|∇u|² + V|u|² + ½B|u|⁴ - W ū L_z u with ∫|u|² = M.

    mesh: Any DOLFINx mesh, such as `domains.plane()`.
    trap: V, as a number, a formula in x y z r, a UFL expression, a Function or a callable.
    interaction: B, positive for repulsion.
    rotation: W, about the z axis. Unless it is 0, u has a real and an imaginary component.
    mass: M.
    """
    refuse_unknown(options, SharedOptions)
    numbers = {"interaction": interaction, "rotation": rotation}
    numbers = {name: validation.finite(name, value) for name, value in numbers.items()}
    kind = RotatingCondensate if rotation else Condensate
    description = _describe("gpe", {"trap": trap, **numbers, "mass": mass}, options)
    problem = kind(mesh, description, mass=validation.positive("mass", mass), **options)
    if rotation and mesh.geometry.dim == 1:
        raise InputError("rotation needs a domain in 2D or 3D: a rotating state is not radial")
    if true_dimension(mesh) == 2 and interaction * mass <= -_TOWNES_MASS:
        raise InputError(
            f"the condensate collapses: in 2D the energy has no minimum once interaction × mass "
            f"is -{_TOWNES_MASS:.6g} or less, and here it is {interaction * mass:g}"
        )
    problem.add("a", trap, label="trap")
    problem.terms |= {name: 2 * problem.terms[name] for name in {"a"} & set(problem.terms)}
    for name, value in numbers.items():
        problem.add(name, value)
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
    """|x|^exponent, without pow for the common whole exponents."""
    square = _radius_squared(mesh)
    whole = {0: ufl.as_ufl(1.0), 1: ufl.sqrt(square), 2: square}
    return by_case(exponent, tuple(whole), whole.__getitem__, square ** (exponent / 2))


def _radius_squared(mesh: Mesh) -> Expr:
    x = ufl.SpatialCoordinate(mesh)
    return sum((x[axis] * x[axis] for axis in range(1, len(x))), x[0] * x[0])


def _power_problem(
    equation: str, mesh: Mesh, p: float, parameters: dict[str, Any], options: Any
) -> PowerProblem:
    refuse_unknown(options, EquationOptions)
    validation.finite("p", p)
    problem = PowerProblem(mesh, _describe(equation, parameters, options), **options)
    dimension = 1 if problem.mass else mesh.topology.dim
    may_be_critical = equation != "henon" or problem.description["dirichlet"] != "all"
    problem.add("p", check_p(p, dimension, may_be_critical=may_be_critical))
    return problem


def _describe(equation: str, given: dict[str, Any], options: Mapping[str, Any]) -> dict[str, Any]:
    name = {"henon": "Hénon", "nlse": "NLSE", "gpe": "GPE"}.get(equation, equation.capitalize())
    parameters = {key: describe_coefficient(value) for key, value in given.items()}
    extras = {key: options.get(key) for key in ("boundary_value", "mass")}
    shown = [
        *parameters.items(),
        *((key, describe_coefficient(value)) for key, value in extras.items() if value is not None),
        *check_constants(options.get("constants")).items(),
    ]
    values = [f"{k} = {v}" if isinstance(v, str) else f"{k} = {v:g}" for k, v in shown]
    return {"equation": equation, **parameters, "title": ", ".join([name, *values])}
