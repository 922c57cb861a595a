"""Multigrid for the H-inner product: down to degree 1 on the same mesh, algebraic below."""

import dolfinx.fem.petsc
import numpy as np
from petsc4py import PETSc

from nmom_fem.linalg.assembly import Assembler
from nmom_fem.linalg.riesz import RieszMap


def use_algebraic(pc: PETSc.PC) -> dict[str, object]:
    pc.setType("gamg")
    return {
        "pc_gamg_aggressive_coarsening": 0,
        "pc_gamg_coarse_eq_limit": 200,
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
    }


def use_lower_degree(pc: PETSc.PC, lower: RieszMap, prolongation: PETSc.Mat) -> dict[str, object]:
    """One symmetric SOR sweep before and after the lower degree's own preconditioner."""
    pc.setType("mg")
    pc.setMGLevels(2)
    pc.setMGInterpolation(1, prolongation)
    coarse = pc.getMGCoarseSolve()
    coarse.setType("preonly")
    coarse.setOperators(lower.inner.matrix)
    coarse.getPC().setType("python")
    coarse.getPC().setPythonContext(Borrowed(lower.ksp.getPC()))
    return {
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
    }


class Borrowed:
    """A Python PC that applies another, which is then not set up a second time."""

    def __init__(self, pc: PETSc.PC) -> None:
        self.pc = pc

    def apply(self, _pc: PETSc.PC, r: PETSc.Vec, z: PETSc.Vec) -> None:
        self.pc.apply(r, z)


def prolongation(lower: Assembler, higher: Assembler) -> PETSc.Mat:
    """Interpolation between two degrees, blind to held unknowns."""
    matrix = dolfinx.fem.petsc.interpolation_matrix(lower.problem.space, higher.problem.space)
    matrix.assemble()
    columns, rows = matrix.createVecs()
    for free, assembler in ((columns, lower), (rows, higher)):
        free.array[:] = assembler.constrained(np.ones(assembler.size))
    matrix.diagonalScale(rows, columns)
    columns.destroy()
    rows.destroy()
    return matrix
