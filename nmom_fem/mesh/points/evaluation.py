"""A function's values at a user's points."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from nmom_fem.errors import InputError
from nmom_fem.mesh.cellwise import geometry_element
from nmom_fem.mesh.measures import diameter
from nmom_fem.mesh.points.locate import Locator
from nmom_fem.mesh.tagged import (
    is_axisymmetric,
    is_reduced,
    is_whole_space,
    owned_cells,
    radial_dimension,
    true_dimension,
)
from nmom_fem.runtime.parallel import Array, largest, shared_failure


def evaluate_at(u: fem.Function, points: ArrayLike) -> tuple[Array, Array | None]:
    """Evaluate `u` at this rank's points: (n, components), NaN outside the domain. Collective.

    For points of the domain that a reduced mesh stands for, also give their angles about z.
    """
    mesh = u.function_space.mesh
    with shared_failure(mesh.comm):
        places, angles = _place_on_mesh(mesh, points)
    is_finite = np.isfinite(places).all(axis=1)
    u.x.scatter_forward()
    values, distances = Locator(mesh).evaluate(u, np.where(is_finite[:, None], places, 0))
    size, slack = diameter(mesh), 1e-10
    if mesh.topology.dim < mesh.geometry.dim or geometry_element(mesh).degree > 1:
        # Cells only approximate a curved wall or surface, on which users pick exact points.
        cells = np.arange(owned_cells(mesh), dtype=np.int32)
        fineness = largest(mesh.comm, mesh.h(mesh.topology.dim, cells)) / size
        slack = max(slack, min(fineness ** (geometry_element(mesh).degree + 1), 1e-2))
    values[distances > slack * size] = 0.0 if is_whole_space(mesh) else np.nan
    values[~is_finite] = np.nan
    return values, angles


def _place_on_mesh(mesh: Mesh, points: ArrayLike) -> tuple[Array, Array | None]:
    dimension, radial, angles = mesh.geometry.dim, radial_dimension(mesh), None
    try:
        places = np.array(points, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError) as error:
        raise InputError(f"the points must be an array of numbers: {error}") from error
    if places.ndim == 1:
        is_one_point = dimension > 1 and len(places) > 0
        places = places[None] if is_one_point else places.reshape(len(places), dimension)
    if is_reduced(mesh) and places.ndim == 2 and places.shape[1] == true_dimension(mesh) > 1:
        angles = np.arctan2(places[:, 1], places[:, 0])
        if is_axisymmetric(mesh):
            places = np.column_stack([np.hypot(places[:, 0], places[:, 1]), places[:, 2]])
    if radial and places.ndim == 2 and places.shape[1] in (1, radial):
        places = np.linalg.norm(places, axis=1, keepdims=True)
    if (
        places.ndim != 2
        or places.shape[1] not in (dimension, 3)
        or (radial and places.shape[1] != 1)
    ):
        columns = max(true_dimension(mesh), dimension)
        raise InputError(f"the points must have the shape (n, {columns}), not {np.shape(points)}")
    return np.pad(places, [(0, 0), (0, 3 - places.shape[1])]), angles
