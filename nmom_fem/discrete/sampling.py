"""Coefficients as values at quadrature points."""

from functools import cache

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from nmom_fem.discrete.pointwise import values_at
from nmom_fem.discrete.spaces import shared_space
from nmom_fem.errors import InputError
from nmom_fem.mesh.cellwise import physical_points
from nmom_fem.mesh.reference import midpoint
from nmom_fem.mesh.tagged import local_cells, true_dimension
from nmom_fem.runtime.parallel import Array, anywhere, best_row


def fill(function: fem.Function, values: Array) -> None:
    """Give a function on quadrature points its values, (cells, points)."""
    function.x.array[function.function_space.dofmap.list] = values


def quadrature_points(mesh: Mesh, degree: int) -> Array:
    return np.asarray(basix.make_quadrature(mesh.basix_cell(), degree)[0])


def quadrature_space(mesh: Mesh, degree: int) -> fem.FunctionSpace:
    return shared_space(mesh, _quadrature_element(mesh.basix_cell(), degree))


@cache
def _quadrature_element(cell: basix.CellType, degree: int) -> basix.ufl._ElementBase:
    return basix.ufl.quadrature_element(cell, degree=degree)


def as_quadrature_function(values: Array, mesh: Mesh, degree: int) -> fem.Function:
    function = fem.Function(quadrature_space(mesh, degree))
    fill(function, values)
    return function


def sample(expression: Expr, mesh: Mesh, degree: int, name: str) -> Array:
    """Evaluate at the quadrature points, and refuse what is not finite there or at a vertex."""
    points = quadrature_points(mesh, degree)
    if isinstance(expression, fem.Constant):
        return np.broadcast_to(expression.value, (local_cells(mesh), len(points)))
    values = values_at(expression, mesh, points)
    _require_finite(mesh, points, ~np.isfinite(values), name)
    if not hasattr(expression, "values_in"):  # a callable may be undefined on the boundary
        corners = np.asarray(basix.geometry(mesh.basix_cell()))
        faulty = ~np.isfinite(values_at(expression, mesh, corners))
        if anywhere(mesh.comm, faulty.any()):
            _require_finite(mesh, corners, faulty & ~_is_integrable(expression, mesh, faulty), name)
    return values


def _is_integrable(expression: Expr, mesh: Mesh, faulty: np.ndarray) -> np.ndarray:
    """Tell which of the cells' vertices are lone singular points with a finite integral."""
    corners, centre = np.asarray(basix.geometry(mesh.basix_cell())), midpoint(mesh.basix_cell())
    near, nearer = (
        np.abs(values_at(expression, mesh, corners + share * (centre - corners)))
        for share in (1e-4, 1e-8)
    )
    is_integrable = nearer <= near * 1e4 ** (true_dimension(mesh) - 0.01)
    return is_integrable & np.isfinite(nearer) & (faulty.sum(axis=1, keepdims=True) == 1)


def _require_finite(mesh: Mesh, points: Array, faulty: np.ndarray, name: str) -> None:
    if anywhere(mesh.comm, faulty.any()):
        cells = np.flatnonzero(faulty.any(axis=1))[:100]
        places = physical_points(mesh, points, cells)[faulty[cells]]
        raise InputError(f"{name} is not finite at {first_place(mesh, places)}")


def first_place(mesh: Mesh, points: Array) -> str:
    _, point = best_row(mesh.comm, np.zeros(len(points)), points)
    return "(" + ", ".join(f"{round(x, 12) + 0:.4g}" for x in point[: mesh.geometry.dim]) + ")"
