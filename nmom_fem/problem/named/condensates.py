"""The named equations of condensates: of one species, and of several."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from nmom_fem import validation
from nmom_fem.errors import InputError
from nmom_fem.keywords import refuse_unknown, takes
from nmom_fem.mesh.tagged import is_whole_space, radial_dimension, true_dimension
from nmom_fem.problem.coefficients import Coefficient
from nmom_fem.problem.constraints import Masses
from nmom_fem.problem.fields import Amplitude, Field, Mixture
from nmom_fem.problem.forms import is_local
from nmom_fem.problem.formula.translation import check_constants, read_number_formula, split_list
from nmom_fem.problem.named.equation import Equation, describe_equation
from nmom_fem.problem.named.equation_keywords import SharedOptions
from nmom_fem.problem.problem import Problem
from nmom_fem.problem.terms.contact import ContactInteraction
from nmom_fem.problem.terms.dipolar import Dipolar
from nmom_fem.problem.terms.potential import GivenPotential
from nmom_fem.runtime.parallel import Array

_TOWNES_MASS = 5.850448262  # the attraction × mass at which a plane condensate collapses

type Entry = float | str  # a number, or a formula in named numbers


@takes(SharedOptions)
def gpe(
    mesh: Mesh,
    trap: Coefficient = "r^2/2",
    interaction: float = 0,
    rotation: float = 0,
    mass: float = 1,
    *,
    dipolar: float | None = None,
    potential: str | Callable[[Expr], Expr] | None = None,
    **options: Unpack[SharedOptions],
) -> Problem:
    """The least of ∫ ½|∇u|² + V|u|² + ½B|u|⁴ - W ū L_z u with ∫|u|² = M.

    mesh: Any DOLFINx mesh, such as `domains.plane()`.
    trap: V, as a number, a formula in x y z r, a UFL expression, a Function or a callable.
    interaction: B, positive for repulsion.
    rotation: W, about the z axis. Unless it is 0, u has a real and an imaginary component.
    mass: M.
    dipolar: D, which adds (D/2)∫|u|²(U∗|u|²) for dipoles along z, on `domains.space()`.
    potential: F, which takes ∫F(x, |u|) off E: a formula in x y z r u, or a function of |u|.
    """
    refuse_unknown(options, SharedOptions)
    numbers = {"interaction": interaction, "rotation": rotation}
    numbers = {name: validation.finite(name, value) for name, value in numbers.items()}
    numbers |= {} if dipolar is None else {"dipolar": validation.finite("dipolar", dipolar)}
    given = {"trap": trap, **numbers, "mass": mass}
    given |= {} if potential is None else {"potential": potential}
    mass, description = validation.positive("mass", mass), describe_equation("gpe", given, options)
    problem = _begin(mesh, description, Amplitude(), mass, rotation, options)
    if potential is None:
        _require_below_townes(problem, interaction * mass)
    problem = problem.plus_linear("trap", trap, factor=2)
    problem = problem.plus(ContactInteraction(contact := problem.read("interaction", interaction)))
    if dipolar is not None:
        if true_dimension(mesh) < 3 or radial_dimension(mesh) or not is_whole_space(mesh):
            raise InputError(
                "dipolar cannot be combined with a radial, plane or bounded domain: it needs the "
                "domain space, since its force is not radial and reaches beyond any wall"
            )
        problem = problem.plus(Dipolar(problem.read("dipolar", dipolar), contact))
    if potential is not None and str(potential).strip() != "0":
        if not is_local(term := problem.read_in_u("potential", potential), problem.u):
            raise InputError("the potential of gpe may hold no derivative of u")
        problem = problem.plus(GivenPotential(term))
    return problem.rotating(rotation)


@takes(SharedOptions)
def mixture(
    mesh: Mesh,
    masses: str | Sequence[Entry],
    interactions: str | Sequence[Sequence[Entry]],
    trap: Coefficient | Sequence[Coefficient] = "r^2/2",
    rotation: float = 0,
    **options: Unpack[SharedOptions],
) -> Problem:
    """The least of Σ ∫ ½|∇u_j|² + V_j|u_j|² + ½ Σ B_jk|u_j|²|u_k|² - W ū_j L_z u_j.

    mesh: Any DOLFINx mesh, such as `domains.plane()`.
    masses: Each component's ∫|u_j|², as a list or as "M1,M2". Entries may use named numbers.
    interactions: The symmetric matrix B, as rows or as "B11,B12;B21,B22", likewise.
    trap: V, as for `gpe`; or a list with one for each component.
    rotation: W, about the z axis. Unless it is 0, each component has a real and an imaginary part.
    """
    refuse_unknown(options, SharedOptions)
    constants = check_constants(options.get("constants"))
    values = _read_row("masses", masses, constants)
    matrix, count = _read_interactions(interactions, len(values), constants), len(values)
    traps = list(trap) if isinstance(trap, list | tuple) else [trap]
    if len(traps) not in (1, count):
        raise InputError(
            f"give one trap, or one for each of the {count} components; not {len(traps)}"
        )
    given = {
        "masses": values,
        "interactions": matrix.tolist(),
        "trap": traps if traps[1:] else traps[0],
    }
    given |= {"rotation": rotation} if validation.finite("rotation", rotation) else {}
    description = describe_equation("mixture", given, options)
    problem = _begin(mesh, description, Mixture(count), values, rotation, options)
    _require_below_townes(problem, min(matrix.diagonal() * values))
    for number, each in enumerate(traps):
        problem = problem.plus_linear("trap", each, 2, number if traps[1:] else None)
    return problem.plus(ContactInteraction(fem.Constant(mesh, matrix))).rotating(rotation)


def _begin(
    mesh: Mesh, description: dict[str, Any], field: Field, mass: Any, rotation: float, options: Any
) -> Equation:
    """Make the problem with its kinetic energy, whose E′ is twice the equation's right side."""
    more = {"mass": mass, "coulomb_factor": 2, "is_rotating": bool(rotation)}
    problem = Equation(mesh, description, field, **more, **options)
    assert isinstance(problem.constraints, Masses)
    problem.constraints = replace(problem.constraints, multiplier_per_potential=2.0)
    return problem


def _require_below_townes(problem: Problem, strength: float) -> None:
    """Refuse an attraction × mass that collapses in the plane. A vortex bears more."""
    is_critical = problem.critical_power() == 3 and true_dimension(problem.mesh) == 2
    if is_critical and strength <= -_TOWNES_MASS and not problem.description.get("winding"):
        raise InputError(
            f"the condensate collapses: in 2D the energy has no minimum once interaction × mass "
            f"is -{_TOWNES_MASS:.6g} or less, and here it is {strength:g}"
        )


def _read_interactions(given: Any, count: int, constants: Mapping[str, float]) -> Array:
    rows = given.split(";") if isinstance(given, str) else given
    if isinstance(rows, Iterable):
        rows = [_read_row("interactions", row, constants) for row in rows]
    if not isinstance(rows, list) or list(map(len, rows)) != [count] * count:
        raise InputError(
            f"interactions must have {count} rows of {count} entries, as there are {count} masses; "
            'for two, write "B11,B12;B21,B22"'
        )
    matrix = np.array(rows)
    for j, k in np.argwhere(~np.isclose(matrix, matrix.T, 1e-12, 0))[:1]:
        raise InputError(
            f"interactions must be symmetric, but B{j + 1}{k + 1} is {matrix[j, k]:g} and "
            f"B{k + 1}{j + 1} is {matrix[k, j]:g}: no energy has such a force"
        )
    return (matrix + matrix.T) / 2


def _read_row(name: str, given: Any, constants: Mapping[str, float]) -> list[float]:
    row = split_list(given) if isinstance(given, str) else given
    if not isinstance(row, Iterable) or not (row := list(row)):
        raise InputError(f"{name} must list numbers, not {given!r}")
    return [
        read_number_formula(entry, name, constants)
        if isinstance(entry, str)
        else validation.finite(f"each entry of {name}", entry)
        for entry in row
    ]
