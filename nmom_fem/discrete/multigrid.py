"""Multigrid for the metric: down to degree 1 on the same mesh, then to coarser spaces."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from nmom_fem.discrete import grids
from nmom_fem.discrete.assembly import Assembler
from nmom_fem.discrete.riesz import PREFIX, RieszMap
from nmom_fem.discrete.spaces import global_numbers, local_size
from nmom_fem.discrete.sparsity import matrix_of_rows
from nmom_fem.mesh.cellwise import basis, components

_SOR = {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": 1, "mg_levels_pc_type": "sor"}
# Enough between degrees 2 and 1, at two thirds of the cost. With the rows' absolute sums on the
# diagonal, any scale below 2 converges on any mesh.
_DAMPED_JACOBI = {
    **_SOR,
    "mg_levels_ksp_richardson_scale": 1.6,
    "mg_levels_pc_type": "jacobi",
    "mg_levels_pc_jacobi_type": "rowl1",
}
_COARSE_PIVOTS = ("mg_coarse_pc_factor_zeropivot", "mg_coarse_redundant_pc_factor_zeropivot")


def use_coarser_spaces(pc: PETSc.PC, assembler: Assembler, is_laplacian: bool) -> dict[str, object]:
    """Coarsen by grids where they suit the operator and the mesh, and else by GAMG."""
    is_tuned = any("gamg" in name for name in PETSc.Options(PREFIX).getAll())
    if is_laplacian and not is_tuned and (spacing := grids.find_spacing(assembler)):
        grids.add_grids(pc, assembler, spacing)
        return _SOR | dict.fromkeys(_COARSE_PIVOTS, 1e-300)
    pc.setType("gamg")
    return {
        **_SOR,
        "pc_gamg_aggressive_coarsening": 0,
        "pc_gamg_coarse_eq_limit": 200,
        "pc_gamg_esteig_ksp_max_it": 4,
        "pc_gamg_graph_symmetrize": False,
    }


def use_lower_degree(
    pc: PETSc.PC, is_cheap: bool, lower: Callable[[], RieszMap], prolongation: PETSc.Mat
) -> dict[str, object]:
    """Smooth once before and once after the preconditioner of degree 1; cheaply, or by SOR."""
    pc.setType("mg")
    pc.setMGLevels(2)
    pc.setMGInterpolation(1, prolongation)
    coarse = pc.getMGCoarseSolve()
    coarse.setType("preonly")
    coarse.setOperators(lower().inner.matrix)
    coarse.getPC().setType("python")
    coarse.getPC().setPythonContext(Borrowed(lower))
    return dict(_DAMPED_JACOBI if is_cheap else _SOR)


class Borrowed:
    """A Python PC that applies another level's, which is then not set up a second time."""

    def __init__(self, lower: Callable[[], RieszMap]) -> None:
        self.lower = lower

    def apply(self, _pc: PETSc.PC, r: PETSc.Vec, z: PETSc.Vec) -> None:
        z.array_w[:] = self.lower().precondition(r.array_r)


def prolongation(lower: Assembler, higher: Assembler) -> PETSc.Mat:
    """Build the interpolation between two degrees, blind to held unknowns.

    Each row is read off one cell that has the unknown, which is ten times quicker than
    `dolfinx.fem.petsc.interpolation_matrix`.
    """
    source, target = lower.discretisation.space, higher.discretisation.space
    numbers = global_numbers(source).astype(PETSc.IntType)
    numbers[lower.discretisation.held] = -1
    width = max(part.element.dim for part in components(source))
    columns = np.full((higher.size, width), -1, PETSc.IntType)
    weights = np.zeros((higher.size, width))
    for old, new in zip(components(source), components(target), strict=True):
        slots = np.full(local_size(target), -1, np.int32)
        slots[new.dofs.ravel()] = np.arange(new.dofs.size, dtype=np.int32)
        slots[higher.held] = -1
        rows = np.flatnonzero(slots[: higher.size] >= 0)
        cells, places = np.divmod(slots[rows], new.element.dim)
        columns[rows, : old.element.dim] = numbers[old.dofs].take(cells, axis=0)
        weights[rows, : old.element.dim] = basis(old.element, new.element.points).take(places, 0)
    kept = (columns >= 0) & ((weights > 1e-12) | (weights < -1e-12))
    return matrix_of_rows(
        lower.comm,
        np.einsum("ij->i", kept, dtype=np.int32),
        columns[kept],
        weights[kept],
        lower.size,
    )
