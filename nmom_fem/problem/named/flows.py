"""From the options vector_potential, winding and rotation to a field and its flow."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from nmom_fem import validation
from nmom_fem.errors import InputError
from nmom_fem.mesh.tagged import is_reduced, radial_dimension, true_dimension
from nmom_fem.problem.coefficients import (
    Coefficient,
    as_ufl,
    describe_coefficient,
    distance_from_axis,
)
from nmom_fem.problem.fields import ComplexField, Field, WoundField
from nmom_fem.problem.geometry.axial import require_circling
from nmom_fem.problem.terms.flow import Flow, VectorPotential, Winding

if TYPE_CHECKING:
    from nmom_fem.problem.named.equation import Equation

_MOST_WINDING = 1000


def choose_flowing_field(mesh: Mesh, count: int, winding: Any, is_rotating: bool) -> Field:
    """Choose complex fields, or their real amplitudes where the mesh hides the angle."""
    dimension = radial_dimension(mesh)
    if is_rotating and mesh.geometry.dim == 1 and (dimension != 2 or winding is None):
        raise InputError(
            "rotation needs a domain in 2D or 3D: a rotating state is not radial, unless a winding "
            "is given in 2D"
        )
    if dimension not in (None, 2):
        name = "vector_potential" if winding is None else "winding"
        raise InputError(
            f"{name} cannot be combined with radial {dimension}: it needs an axis, as with "
            "radial 2 or axisymmetric"
        )
    if not is_reduced(mesh):
        if winding is not None:
            raise InputError(
                "winding needs radial 2 or axisymmetric; on a full mesh, start from a vortex"
            )
        return ComplexField(count)
    # A sweep gives each value as a float.
    winding = int(winding) if isinstance(winding, float) and winding.is_integer() else winding
    return WoundField(
        count, validation.whole("winding", winding or 0, -_MOST_WINDING, _MOST_WINDING)
    )


def read_flow(problem: "Equation", potential: Sequence[Coefficient] | None) -> Flow:
    """Make the flow of a problem whose field is chosen, and describe it there."""
    mesh, name, field = problem.mesh, "vector_potential", problem.field
    parts = (
        None
        if potential is None
        else _fill_axes(potential, max(true_dimension(mesh), mesh.geometry.dim))
    )
    if parts is not None:
        problem.description[name] = list(map(describe_coefficient, parts))
    if isinstance(field, WoundField):
        problem.description["winding"], applied = field.winding, None
        if parts is not None:
            require_circling(problem, parts)
            # At θ = 0 the way round the axis is y.
            position = [distance_from_axis(mesh), 0.0, *list(ufl.SpatialCoordinate(mesh))[1:]]
            numbers = problem.quadrature_degree, problem.constants
            applied = as_ufl(parts[1], mesh, name, *numbers, position)
        return Winding(applied, number=fem.Constant(mesh, float(field.winding)))
    if parts is None:
        return VectorPotential()
    if problem.boundary_value is not None:
        raise InputError(
            f"boundary_value cannot be combined with {name}, since its phase would depend on the "
            "gauge; a Problem with complex=True takes any conditions"
        )
    return VectorPotential(ufl.as_vector([problem.read(name, part) for part in parts]))


def _fill_axes(potential: Any, axes: int) -> list[Any]:
    """Give A one component for each axis; A_z may be left out, or be 0 in a plane."""
    is_vector = isinstance(potential, Expr) and len(potential.ufl_shape) == 1
    if not (is_vector or isinstance(potential, list | tuple | np.ndarray)):
        raise InputError("vector_potential must be a list with a coefficient for each axis")
    parts = list(potential)
    while len(parts) > axes and str(parts[-1]).strip() in ("0", "0.0"):
        parts.pop()
    if not min(axes, 2) <= len(parts) <= axes:
        raise InputError(
            f"vector_potential has {len(parts)} component(s), but the domain is {axes}D"
        )
    return parts + [0] * (axes - len(parts))
