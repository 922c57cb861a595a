"""The functions of an angular mode, which vanish on the axis."""

import numpy as np
from petsc4py import PETSc

from nmom_fem.discrete.assembly import Operator
from nmom_fem.discrete.boundary import dofs_on_axis
from nmom_fem.discrete.riesz import RieszMap, SolverChoice, choose_busy_factor, use_shared_factor
from nmom_fem.levels.eigen import Pencil
from nmom_fem.levels.level import Level
from nmom_fem.runtime.parallel import Array, Linear


class OddFunctions:
    """Functions that vanish at x = 0, with `stiffness` times the centrifugal term in their metric.

    Its factor serves every level that shares the metric. Close it.
    """

    def __init__(self, level: Level, across: Operator, stiffness: int) -> None:
        self.is_free = ~np.isin(np.arange(level.assembler.size), dofs_on_axis(level.problem.space))
        matrix = level.riesz.inner.matrix.copy()
        matrix.axpy(stiffness, across.matrix, PETSc.Mat.Structure.DIFFERENT)
        origin = np.flatnonzero(~self.is_free) + matrix.getOwnershipRange()[0]
        matrix.zeroRowsColumns(origin.astype(PETSc.IntType), 1.0)
        self.riesz = factor_on_section(level, matrix)

    def pencil(self, level: Level, hessian: list[Linear]) -> Pencil:
        """Pose the eigenproblem of a Hessian, given in parts that lack the centrifugal term."""
        is_free, riesz = self.is_free, self.riesz
        return Pencil(
            level,
            lambda w: (
                is_free * (sum(part(w) for part in hessian) - level.riesz.inner(w)) + riesz.inner(w)
            ),
            riesz.inner,
            lambda r: riesz.precondition(is_free * r),
        )

    def close(self) -> None:
        self.riesz.close()


def centrifugal_operator(level: Level, x: Array) -> Operator:
    """Assemble what an angular mode adds for each unit of its stiffness. Close it."""
    return Operator(level.assembler.matrix(level.functional.frozen(x).centrifugal_form(), 0.0))


def factor_on_section(level: Level, matrix: PETSc.Mat) -> RieszMap:
    """Factor an angular mode's metric, for which the level's multigrid is not made."""
    configure = choose_busy_factor(level.dofs, level.dimension) or use_shared_factor
    return RieszMap(matrix, configure, SolverChoice())
