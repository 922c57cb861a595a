"""PETSc's GMRES, for an operator that is a function of arrays."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from nmom_fem.runtime.parallel import Array, Linear, anywhere


class _Shell:
    def __init__(self, function: Linear) -> None:
        self.function = function

    def mult(self, _matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.function(np.array(x.array_r))


def solve_by_gmres(
    comm: MPI.Comm, operator: Linear, right: Array, tolerance: float, most_steps: int
) -> Array | None:
    """Without restarts; the operator must be preconditioned already. None if it fails."""
    if anywhere(comm, not np.isfinite(right).all()):
        return None
    sizes = (len(right), PETSc.DECIDE)
    matrix = PETSc.Mat().createPython((sizes, sizes), _Shell(operator), comm)
    ksp, (solution, load) = PETSc.KSP().create(comm), matrix.createVecs()
    ksp.setOperators(matrix)
    ksp.setType("gmres")
    ksp.setGMRESRestart(most_steps)
    pc = ksp.getPC()
    pc.setType("none")
    ksp.setTolerances(rtol=tolerance, atol=0, max_it=most_steps)
    load.array_w[:] = right
    ksp.solve(load, solution)
    found = np.array(solution.array_r) if ksp.getConvergedReason() > 0 else None
    for each in (pc, ksp, solution, load, matrix):
        each.destroy()
    return found
