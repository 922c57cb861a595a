"""Turn what users give for a coefficient into UFL, and evaluate it."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from nmom_fem import validation
from nmom_fem.errors import InputError
from nmom_fem.mesh.cellwise import Cells, physical_points
from nmom_fem.mesh.reference import midpoint
from nmom_fem.mesh.tagged import local_cells, radial_dimension, true_dimension
from nmom_fem.problem.formula.translation import formula_to_ufl
from nmom_fem.problem.pointwise import values_at
from nmom_fem.runtime.parallel import Array, anywhere, best_row, shared_failure

type Coefficient = float | str | Expr | Callable[[Any], Any]


class Sampled(fem.Function):
    """A Python callable's values at quadrature points; it is called again for other points."""

    def __init__(self, mesh: Mesh, degree: int, source: Callable[[Array], Any], name: str) -> None:
        super().__init__(quadrature_space(mesh, degree), name=name)
        self.source, self._points = source, quadrature_points(mesh, degree)
        points = physical_points(mesh, self._points)
        values = call_at(mesh, source, points.reshape(-1, 3), name)
        fill(self, values.reshape(points.shape[:2]))

    def values_in(self, cells: Cells, points: Array) -> Array:
        """(cells, points), for reference points."""
        if np.array_equal(points, self._points):
            return self.x.array[self.function_space.dofmap.list[cells]]
        places = physical_points(self.function_space.mesh, points, cells)
        values = _call(self.source, places.reshape(-1, 3), self.name)
        return values.reshape(places.shape[:2])


def fill(function: fem.Function, values: Array) -> None:
    """Give a function on quadrature points its values, (cells, points)."""
    function.x.array[function.function_space.dofmap.list] = values


def as_ufl(
    value: Coefficient,
    mesh: Mesh,
    name: str,
    quadrature_degree: int,
    constants: Mapping[str, float] | None = None,
) -> Expr:
    """A scalar expression on `mesh`. Numbers become Constants, so their forms compile once."""
    if isinstance(value, str):
        radial = radial_dimension(mesh) is not None
        value = formula_to_ufl(value, mesh, name=name, constants=constants, radial=radial)
    if callable(value) and not isinstance(value, Expr):
        expression = symbolic(value, mesh)
        value = Sampled(mesh, quadrature_degree, value, name) if expression is None else expression
    if isinstance(value, Real | ufl.constantvalue.RealValue):
        return fem.Constant(
            mesh, validation.finite(name, value if isinstance(value, Real) else float(value))
        )
    if not isinstance(value, Expr):
        raise InputError(
            f"{name} must be a number, a formula, a UFL expression, a Function or a callable, "
            f"not {type(value).__name__}"
        )
    if value.ufl_shape:
        raise InputError(f"{name} must be a scalar, but has the shape {value.ufl_shape}")
    if isinstance(value, ufl.constantvalue.Zero):
        return fem.Constant(mesh, 0.0)
    if any(domain != mesh.ufl_domain() for domain in ufl.domain.extract_domains(value)):
        raise InputError(f"{name} is defined on another mesh than the problem")
    return value


def symbolic(source: Callable[[Any], Any], mesh: Mesh) -> Expr | None:
    """The expression that a callable gives for UFL's x, if it cannot take arrays."""
    try:
        with np.errstate(all="ignore"):
            np.asarray(source(mesh.geometry.x[:2].T.copy()), dtype=np.float64)
        takes_arrays = True
    except Exception:
        takes_arrays = False
    if not anywhere(mesh.comm, not takes_arrays):
        return None
    try:
        return ufl.as_ufl(source(ufl.SpatialCoordinate(mesh)))
    except Exception:
        return None  # `call_at` reports the failure on arrays


def call_at(mesh: Mesh, source: Callable[[Array], Any], points: Array, name: str) -> Array:
    """Call a function of x, shaped (3, n) as DOLFINx does; it gives n values, or n a component."""
    with shared_failure(mesh.comm):
        return _call(source, points, name)


def _call(source: Callable[[Array], Any], points: Array, name: str) -> Array:
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(source(points.T) if len(points) else 0.0)
        if np.iscomplexobj(values):
            raise TypeError("its values are complex")
        return np.broadcast_to(values.astype(np.float64), len(points))
    except Exception as error:
        raise InputError(f"{name} failed on points of shape (3, n): {error}") from error


def describe_coefficient(value: Coefficient) -> float | str:
    """For the record of a run."""
    if isinstance(value, str | Real):
        return value if isinstance(value, str) else float(value)
    return f"<{type(value).__name__}>"


def quadrature_points(mesh: Mesh, degree: int) -> Array:
    return np.asarray(basix.make_quadrature(mesh.basix_cell(), degree)[0])


def quadrature_space(mesh: Mesh, degree: int) -> fem.FunctionSpace:
    return fem.functionspace(mesh, basix.ufl.quadrature_element(mesh.basix_cell(), degree=degree))


def sample(expression: Expr, mesh: Mesh, degree: int, name: str) -> Array:
    """Values at the local cells' quadrature points, after checking those and the vertices."""
    points = quadrature_points(mesh, degree)
    if isinstance(expression, fem.Constant):
        return np.broadcast_to(expression.value, (local_cells(mesh), len(points)))
    values = values_at(expression, mesh, points)
    _require_finite(mesh, points, ~np.isfinite(values), name)
    if not isinstance(expression, Sampled):
        corners = np.asarray(basix.geometry(mesh.basix_cell()))
        faulty = ~np.isfinite(values_at(expression, mesh, corners))
        if anywhere(mesh.comm, faulty.any()):
            _require_finite(mesh, corners, faulty & ~_is_mild(expression, mesh, faulty), name)
    return values


def _is_mild(expression: Expr, mesh: Mesh, faulty: np.ndarray) -> np.ndarray:
    """Which of the cells' vertices are lone singular points with a finite integral."""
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
