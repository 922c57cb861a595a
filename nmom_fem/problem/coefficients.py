"""Turn what users give for a coefficient into UFL."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from nmom_fem import validation
from nmom_fem.discrete.assembly import NEARLY_ZERO
from nmom_fem.discrete.sampling import fill, quadrature_points, quadrature_space
from nmom_fem.errors import InputError
from nmom_fem.mesh.cellwise import Cells, physical_points
from nmom_fem.mesh.tagged import is_axisymmetric, node_checksum, radial_dimension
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

    def values_where_defined(self, points: Array) -> Array:
        """Likewise, with NaN where the function fails far out, as a table does."""
        places = np.pad(points, [(0, 0)] * (points.ndim - 1) + [(0, 3 - points.shape[-1])])
        distances, values = np.abs(places).max(axis=-1), np.full(points.shape[:-1], math.nan)
        reach = distances.max(initial=0)
        for _ in range(64):
            with suppress(InputError):
                values[distances <= reach] = self.values_at(places[distances <= reach])
                break
            reach /= 2
        return values


def as_ufl(
    value: Coefficient,
    mesh: Mesh,
    name: str,
    quadrature_degree: int,
    constants: Mapping[str, float] | None = None,
    position: Sequence[Expr | float] | None = None,
) -> Expr:
    """Make a scalar expression on `mesh`. Numbers become Constants, so forms compile once.

    A `position` gives the x, y and z that a formula or a callable sees, in place of the usual ones.
    """
    if isinstance(value, str):
        value = read_formula(value, mesh, name, constants, position=position)
    if callable(value) and not isinstance(value, Expr):
        expression, source = symbolic(value, mesh, position), in_domain(value, mesh)
        value = Sampled(mesh, quadrature_degree, source, name) if expression is None else expression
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


def read_formula(
    text: str,
    mesh: Mesh,
    name: str,
    constants: Mapping[str, float] | None,
    u: Expr | None = None,
    position: Sequence[Expr | float] | None = None,
) -> Expr:
    """Turn a formula, which is written for the domain that the mesh stands for, into UFL."""
    radial = position is None and radial_dimension(mesh) is not None
    position = position or _position(mesh)
    return formula_to_ufl(text, position, name=name, u=u, constants=constants, radial=radial)


def in_domain(source: Callable[[Array], Any], mesh: Mesh) -> Callable[[Array], Any]:
    """Let a function of the domain's points, (3, n), take those of the mesh."""
    return (lambda x: source(x[[0, 2, 1]])) if is_axisymmetric(mesh) else source


def distance_from_axis(mesh: Mesh) -> Expr:
    """Write a reduced mesh's x, kept so far above 0 that its inverse square is finite."""
    return ufl.max_value(ufl.SpatialCoordinate(mesh)[0], NEARLY_ZERO)


def _position(mesh: Mesh) -> list[Expr | float]:
    x = list(ufl.SpatialCoordinate(mesh))
    return [x[0], 0.0, x[1]] if is_axisymmetric(mesh) else x


def symbolic(
    source: Callable[[Any], Any], mesh: Mesh, position: Sequence[Expr | float] | None = None
) -> Expr | None:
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
        return ufl.as_ufl(source(ufl.as_vector(position or _position(mesh))))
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


def describe_coefficient(value: Any) -> Any:
    """Describe a coefficient, or a list of them, for the record of a run."""
    if isinstance(value, list | tuple):
        return list(map(describe_coefficient, value))
    if isinstance(value, str | Real):
        return value if isinstance(value, str) else float(value)
    return f"<{type(value).__name__}>"
