"""The stability of a radial solution against the perturbations that are not radial."""

import itertools
import math
from collections.abc import Callable
from contextlib import closing

import numpy as np
from petsc4py import PETSc

from nmom_fem.analysis.morse import residual_tolerance
from nmom_fem.discrete.assembly import Operator
from nmom_fem.discrete.eigen import Pencil, lowest_eigenpairs
from nmom_fem.discrete.level import Level
from nmom_fem.discrete.riesz import RieszMap, SolverChoice, use_own_factor
from nmom_fem.manifolds.protocol import Manifold, Point
from nmom_fem.mesh.tagged import true_dimension
from nmom_fem.problem.spaces import nodes
from nmom_fem.runtime.parallel import Array, Linear

_CLEARLY_POSITIVE = 0.01


def list_angular_values(
    manifold: Manifold,
    point: Point,
    tolerance: Callable[[Array], Array | float] | None = None,
    reach: float = _CLEARLY_POSITIVE,
) -> Array | None:
    """The lowest eigenvalues, ascending, each as often as there are spherical harmonics for it.

    Every one below `reach` is there. None if the eigensolver fails.
    """
    level, found = manifold.level, []
    dimension, tolerance = (
        true_dimension(level.problem.mesh),
        tolerance or residual_tolerance(level),
    )
    level.assembler.set(level.assembler.lifted(point.x))
    form = level.problem.centrifugal_form()
    with (
        manifold.hessian(point) as hessian,
        closing(Operator(level.assembler.matrix(form, 0.0))) as across,
    ):
        for order in itertools.count(1) if dimension > 1 else [1]:
            factor = order * (order + dimension - 2)
            values = _lowest_values(level, hessian, across.matrix, factor, tolerance, reach)
            if values is None:
                return None
            found.append(np.repeat(values, count_harmonics(dimension, order)))
            if values[0] > reach:  # every higher mode is stiffer
                break
    return np.sort(np.concatenate(found))


def count_harmonics(dimension: int, order: int) -> int:
    """The homogeneous polynomials of that degree, less those that are r² times another."""
    polynomials = math.comb(order + dimension - 1, order)
    return polynomials - (math.comb(order + dimension - 3, order - 2) if order > 1 else 0)


def _lowest_values(
    level: Level,
    hessian: Linear,
    across: PETSc.Mat,
    factor: int,
    tolerance: Callable[[Array], Array | float],
    reach: float,
) -> Array | None:
    """Up to the first above `reach`. These modes vanish at the origin."""
    is_free = nodes(level.problem.space)[0][:, 0] > 1e-300
    matrix = level.riesz.inner.matrix.copy()
    matrix.axpy(factor, across, PETSc.Mat.Structure.DIFFERENT)
    origin = np.flatnonzero(~is_free) + matrix.getOwnershipRange()[0]
    matrix.zeroRowsColumns(origin.astype(PETSc.IntType), 1.0)
    with closing(RieszMap(matrix, use_own_factor, SolverChoice())) as riesz:
        pencil = Pencil(
            level,
            lambda w: is_free * (hessian(w) - level.riesz.inner(w)) + riesz.inner(w),
            riesz.inner,
            lambda r: riesz.precondition(is_free * r),
        )
        for count in (2, 4, 8, 16, 32, 64):
            values = lowest_eigenpairs(pencil, count, tolerance).values
            if not values or len(values) < count or values[-1] > reach:
                return np.array(values) if values else None
    return None
