"""Turn what users give for a coefficient into UFL, and evaluate it."""

from collections.abc import Callable
from functools import partial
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
from nmom_fem.mesh.cellwise import physical_points
from nmom_fem.mesh.reference import batches
from nmom_fem.mesh.tagged import local_cells, owned_cells
from nmom_fem.problem.formula.translation import formula_to_ufl
from nmom_fem.runtime.forms.jit import compile_expression
from nmom_fem.runtime.parallel import Array, Indices, anywhere, best_row, shared_failure

type Coefficient = float | str | Expr | Callable[[Any], Any]


class Sampled(fem.Function):
    """A Python callable's values at quadrature points; it is called again for other points."""

    def __init__(self, mesh: Mesh, degree: int, source: Callable[[Array], Any], name: str) -> None:
        super().__init__(quadrature_space(mesh, degree), name=name)
        self.source = source
        points = physical_points(mesh, quadrature_points(mesh, degree))
        values = call_at(mesh, source, points.reshape(-1, 3), name)
        self.x.array[self.function_space.dofmap.list] = values.reshape(points.shape[:2])


def as_ufl(value: Coefficient, mesh: Mesh, name: str, quadrature_degree: int) -> Expr:
    """A scalar expression on `mesh`. Numbers become Constants, so their forms compile once."""
    if isinstance(value, str):
        value = formula_to_ufl(value, mesh, name=name)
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
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(source(points.T) if len(points) else 0.0)
            if np.iscomplexobj(values):
                raise TypeError("its values are complex")
            values = np.broadcast_to(values.astype(np.float64), len(points))
        except Exception as error:
            raise InputError(f"{name} failed on points of shape (3, n): {error}") from error
    return values


def described(value: Coefficient) -> float | str:
    """For the record of a run."""
    if isinstance(value, str | Real):
        return value if isinstance(value, str) else float(value)
    return f"<{type(value).__name__}>"


def quadrature_points(mesh: Mesh, degree: int) -> Array:
    return np.asarray(basix.make_quadrature(mesh.basix_cell(), degree)[0])


def quadrature_space(mesh: Mesh, degree: int) -> fem.FunctionSpace:
    return fem.functionspace(mesh, basix.ufl.quadrature_element(mesh.basix_cell(), degree=degree))


def values_at(expression: Expr, mesh: Mesh, points: Array) -> Array:
    """(cells, points), for reference points."""
    return _evaluator(expression, mesh, points)(np.arange(local_cells(mesh), dtype=np.int32))


def sample(expression: Expr, mesh: Mesh, degree: int, name: str) -> Array:
    """Values at the owned cells' quadrature points, after checking those and the vertices."""
    points = quadrature_points(mesh, degree)
    values = np.empty((owned_cells(mesh), len(points)))
    if not isinstance(expression, Sampled):
        points = np.vstack([points, basix.geometry(mesh.basix_cell())])
    evaluate, faulty = _evaluator(expression, mesh, points), np.empty((0, 3))
    for batch in batches(len(values), 4 * len(points)):
        cells = np.arange(*batch.indices(len(values)), dtype=np.int32)
        found = evaluate(cells)
        if not np.isfinite(found).all():
            faulty = physical_points(mesh, points, cells)[~np.isfinite(found)]
            break
        values[batch] = found[:, : values.shape[1]]
    if anywhere(mesh.comm, len(faulty) > 0):
        raise InputError(f"{name} is not finite at {first_place(mesh, faulty)}")
    return values


def _evaluator(expression: Expr, mesh: Mesh, points: Array) -> Callable[[Indices], Array]:
    if isinstance(expression, Sampled):
        return lambda cells: expression.x.array[expression.function_space.dofmap.list[cells]]
    if isinstance(expression, fem.Constant):
        return lambda cells: np.broadcast_to(expression.value, (len(cells), len(points)))
    return partial(compile_expression(expression, points, mesh.comm).eval, mesh)


def first_place(mesh: Mesh, points: Array) -> str:
    _, point = best_row(mesh.comm, np.zeros(len(points)), points)
    return "(" + ", ".join(f"{round(x, 12) + 0:.4g}" for x in point[: mesh.geometry.dim]) + ")"
