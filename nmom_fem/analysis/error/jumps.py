"""The error of quadrature where a comparison in a coefficient cuts through cells.

A finer rule shows it only by luck, and not at all where the jump lies just beside a cell's side.
"""

import math
from dataclasses import dataclass

import basix
import numpy as np
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import has_type
from ufl.classes import Conditional, SpatialCoordinate
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from nmom_fem.discrete.pointwise import Pointwise
from nmom_fem.mesh.measures import cell_measures
from nmom_fem.mesh.reference import batches, midpoint
from nmom_fem.problem.problem import Problem
from nmom_fem.runtime.parallel import Array, anywhere, total

# How far the samples lie inside a cell: so near that only a jump on its side passes for none,
# and about as far as the outermost points of quadrature.
_NEAR, _INSIDE = 1e-7, 0.03
# The shares of a cell that quadrature may put on the wrong side: at random, and in a sliver.
_MISPLACED, _SLIVER = 0.1, 0.02


@dataclass(frozen=True)
class Cuts:
    error: float  # of the energy
    by_cell: Array  # each owned cell's share of it


def find_cuts(problem: Problem) -> Cuts | None:
    """Estimate the error of cut cells at the present `problem.u`; None if there are none."""
    if not (integrands := list(filter(_conditions, problem.densities()))):
        return None
    mesh, density = problem.mesh, sum(integrands[1:], integrands[0])
    points, corners = _samples(mesh.basix_cell())
    conditions = _conditions(density)
    sides = Pointwise(conditions, mesh, points)
    measures = cell_measures(mesh)
    is_cut, is_sliver = np.zeros((2, len(measures)), bool)
    for rows in batches(len(measures), len(points) * len(conditions)):
        values = np.stack(
            np.broadcast_arrays(*sides(rows), np.ones((1, len(points)), bool)), axis=2
        )
        differs = (values != values[:, -1:]).any(axis=2)
        is_cut[rows] = differs.any(axis=1)
        along_a_side = differs[:, :corners].sum(axis=1) >= mesh.topology.dim
        is_sliver[rows] = along_a_side & ~differs[:, corners:].any(axis=1)
    if not anywhere(mesh.comm, is_cut.any()):
        return None
    cells = np.flatnonzero(is_cut).astype(np.int32)
    densities = np.broadcast_to(
        Pointwise([density], mesh, points)(cells)[0], (len(cells), len(points))
    )
    steps = np.zeros(len(measures))
    steps[cells] = measures[cells] * np.nan_to_num(np.ptp(densities, axis=1))
    # Errors along a jump have either sign, but slivers beside a line of the mesh add up.
    squares, slivers = (_MISPLACED * steps) ** 2, _SLIVER * steps * is_sliver
    square, sliver = total(mesh.comm, np.array([squares.sum(), slivers.sum()]))
    return Cuts(math.sqrt(square) + sliver, squares / (math.sqrt(square) or 1) + slivers)


def has_comparisons(problem: Problem) -> bool:
    """Tell whether a coefficient may jump somewhere."""
    return any(map(_conditions, problem.densities()))


def _conditions(expression: Expr) -> list[Expr]:
    """List the comparisons that depend on the position alone."""
    nodes = unique_pre_traversal(expression)
    conditions = [node.ufl_operands[0] for node in nodes if isinstance(node, Conditional)]
    return [c for c in conditions if has_type(c, SpatialCoordinate) and not extract_coefficients(c)]


def _samples(cell: basix.CellType) -> tuple[Array, int]:
    """List points near the corners, then inside, then the centre; and count the corners."""
    corners, centre = basix.geometry(cell), midpoint(cell)
    lattice = basix.create_lattice(cell, 3, basix.LatticeType.equispaced, True)
    near, inside = corners + _NEAR * (centre - corners), lattice + _INSIDE * (centre - lattice)
    return np.vstack([near, inside, centre]), len(corners)
