"""The largest eigenvalues of B w = m A w, by SLEPc with the Riesz map's preconditioner."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
from slepc4py import SLEPc

from nmom_fem.linalg.assembly import Operator
from nmom_fem.linalg.multigrid import Borrowed
from nmom_fem.linalg.riesz import RieszMap
from nmom_fem.parallel import Array, dot

_DENSE_LIMIT = 100
_MOST_ITERATIONS = 500


@dataclass(frozen=True)
class Eigenpairs:
    """In descending order, with vectors orthonormal in H. Fewer than asked if SLEPc failed."""

    values: list[float]
    vectors: list[Array]


def leading_eigenpairs(
    operator: Operator,
    riesz: RieszMap,
    count: int,
    tolerance: float,
    guesses: Sequence[Array] = (),
) -> Eigenpairs:
    inner = riesz.inner.matrix
    comm = inner.comm.tompi4py()
    with ExitStack() as stack:
        solver = SLEPc.EPS().create(inner.comm)
        stack.callback(solver.destroy)
        solver.setOptionsPrefix("nmom_")
        solver.setOperators(operator.matrix, inner)
        solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        solver.setDimensions(count)
        solver.setTolerances(tolerance, _MOST_ITERATIONS)
        if inner.size[0] <= max(_DENSE_LIMIT, 12 * count):
            solver.setType("lapack")
        else:
            # A block method, as symmetric problems have multiple eigenvalues.
            solver.setType("lobpcg")
            solver.setLOBPCGBlockSize(count)
            transform = solver.getST()
            transform.setType("precond")
            transform.setPreconditionerMat(inner)
            transform.getKSP().setType("preonly")
            pc = transform.getKSP().getPC()
            pc.setType("python")
            pc.setPythonContext(Borrowed(riesz.ksp.getPC()))
            starts = [inner.createVecRight() for _ in guesses[:count]]
            for start, guess in zip(starts, guesses, strict=False):
                start.array[:] = guess
                stack.callback(start.destroy)
            solver.setInitialSpace(starts)
        solver.setFromOptions()
        solver.solve()
        vector = inner.createVecRight()
        stack.callback(vector.destroy)
        values, vectors = [], []
        for index in range(min(count, solver.getConverged())):
            values.append(solver.getEigenpair(index, vector).real)
            x = np.array(vector.array_r)
            vectors.append(x / math.sqrt(dot(comm, x, riesz.inner(x))))
        return Eigenpairs(values, vectors)
