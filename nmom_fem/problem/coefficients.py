"""Turn what users give for a coefficient into UFL."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from nmom_fem import validation
from nmom_fem.discrete.sampling import fill, quadrature_points, quadrature_space
from nmom_fem.errors import InputError
from nmom_fem.mesh.cellwise import Cells, physical_points
from nmom_fem.mesh.tagged import node_checksum, radial_dimension
from nmom_fem.problem.formula.translation import formula_to_ufl
from nmom_fem.runtime.parallel import Array, anywhere, shared_failure

type Coefficient = float | str | Expr | Callable[[Any], Any]


class Sampled(fem.Function):
    """A Python callable's values at quadrature points; it is called again for other points."""

    def __init__(self, mesh: Mesh, degree: int, source: Callable[[Array], Any], name: str) -> None:
        super().__init__(quadrature_space(mesh, degree), name=name)
        self.source, self._points = source, quadrature_points(mesh, degree)
        self._checksum: int | None = None
        self.follow_nodes()

    def follow_nodes(self) -> None:
        """Call the function at the quadrature points, if those have moved. Collective."""
        mesh = self.function_space.mesh
        if anywhere(mesh.comm, (checksum := node_checksum(mesh)) != self._checksum):
            points = physical_points(mesh, self._points)
            values = call_at(mesh, self.source, points.reshape(-1, 3), self.name)
            fill(self, values.reshape(points.shape[:2]))
            self._checksum = checksum

    def values_in(self, cells: Cells, points: Array) -> Array:
        """Evaluate at reference points of these cells: (cells, points)."""
        if np.array_equal(points, self._points):
            return self.x.array[self.function_space.dofmap.list[cells]]
        places = physical_points(self.function_space.mesh, points, cells)
        return self.values_at(places)

    def values_at(self, places: Array) -> Array:
        """Evaluate at any points, (..., 3), with no regard to the mesh."""
        return _call(self.source, places.reshape(-1, 3), self.name).reshape(places.shape[:-1])


def as_ufl(
    value: Coefficient,
    mesh: Mesh,
    name: str,
    quadrature_degree: int,
    constants: Mapping[str, float] | None = None,
) -> Expr:
    """Make a scalar expression on `mesh`. Numbers become Constants, so forms compile once."""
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
    """Call a function on UFL's x, if it cannot take arrays; None otherwise."""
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
    """Describe a coefficient for the record of a run."""
    if isinstance(value, str | Real):
        return value if isinstance(value, str) else float(value)
    return f"<{type(value).__name__}>"
