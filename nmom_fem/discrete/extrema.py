"""The highest and lowest values of a Lagrange function, between its nodes too."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI

from nmom_fem.discrete import polynomials
from nmom_fem.mesh.cellwise import Component, components, physical_points
from nmom_fem.mesh.reference import batches
from nmom_fem.mesh.tagged import owned_cells
from nmom_fem.runtime.parallel import Array, best_row, largest

_NEGLIGIBLE = 1e-3


@dataclass(frozen=True)
class Extrema:
    max_value: float
    min_value: float
    peak: list[float]  # where the maximum is; for a negative function, the minimum


@dataclass(frozen=True)
class _Summit:
    value: float
    point: Array


def extrema(u: fem.Function) -> Extrema:
    """Find the range of `u` over the domain and all components; NaN if `u` is not finite.

    Collective. The ghost values of `u` must be up to date.
    """
    mesh, array = u.function_space.mesh, u.x.array
    comm, gdim = mesh.comm, mesh.geometry.dim
    scale = largest(comm, np.nan_to_num(np.abs(array).max(initial=0.0), nan=np.inf, posinf=np.inf))
    if not np.isfinite(scale):
        return Extrema(np.nan, np.nan, [np.nan] * gdim)
    rounding = 4 * np.finfo(np.float64).eps * scale
    # Whatever cannot beat the best node of any rank needs no closer look.
    to_beat = largest(comm, array) + rounding, largest(comm, -array) + rounding
    tops, bottoms = [], []
    for part in components(u.function_space) if owned_cells(mesh) else []:
        lower, upper = _cell_bounds(part, array, owned_cells(mesh))
        tops.append(_highest(mesh, part, array, upper, to_beat[0]))
        bottoms.append(_highest(mesh, part, -array, -lower, to_beat[1]))
    (max_value, peak), (depth, trough) = _best_of_all(comm, tops), _best_of_all(comm, bottoms)
    peak = trough if max_value < _NEGLIGIBLE * depth else peak
    return Extrema(max_value, 0.0 - depth, peak[:gdim].tolist())


def _best_of_all(comm: MPI.Comm, summits: list[_Summit]) -> tuple[float, Array]:
    points = np.reshape([summit.point for summit in summits], (-1, 3))
    return best_row(comm, np.array([summit.value for summit in summits]), points)


def _cell_bounds(part: Component, array: Array, cells: int) -> tuple[Array, Array]:
    lower, upper = np.empty((2, cells))
    for rows in batches(cells, 4 * part.element.dim):
        lower[rows], upper[rows] = polynomials.bounds(part.element, array.take(part.dofs[rows].T))
    return lower, upper


def _highest(mesh: Mesh, part: Component, array: Array, upper: Array, to_beat: float) -> _Summit:
    """Find this rank's best node, or a higher point in cells whose bounds exceed `to_beat`."""
    best = _best_node(mesh, part, array, upper)
    hopeful = np.flatnonzero(upper > to_beat)
    hopeful = hopeful[np.argsort(-upper[hopeful])]
    for rows in batches(len(hopeful), 30 * part.element.dim):
        cells = hopeful[rows][upper[hopeful[rows]] > best.value]
        if len(cells) == 0:
            break
        where, points, values = polynomials.local_maxima(part.element, array[part.dofs[cells]])
        top = np.argmax(values)
        if values[top] > best.value:
            best = _summit(mesh, values[top], cells[where[top]], points[top])
    return best


def _best_node(mesh: Mesh, part: Component, array: Array, upper: Array) -> _Summit:
    first = int(np.argmax(upper))
    cells = np.append(np.flatnonzero(upper > array[part.dofs[first]].max()), first)
    values = array[part.dofs[cells]]
    row, node = np.unravel_index(np.argmax(values), values.shape)
    return _summit(mesh, values[row, node], cells[row], np.asarray(part.element.points)[node])


def _summit(mesh: Mesh, value: float, cell: int, reference_point: Array) -> _Summit:
    point = physical_points(mesh, reference_point[None], slice(cell, cell + 1))
    return _Summit(float(value), point[0, 0])
