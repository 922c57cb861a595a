"""The largest eigenvalues of B w = m A w, by SLEPc with the Riesz map's preconditioner."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

from nmom_fem.discrete.riesz import PREFIX, RieszMap
from nmom_fem.runtime.parallel import Array, Linear, dot, total

_DENSE_LIMIT = 100  # unknowns; a block method needs many more than it seeks eigenvalues
_MOST_ITERATIONS = 300


@dataclass(frozen=True)
class Eigenpairs:
    """In descending order, with vectors orthonormal in H. Fewer than asked if SLEPc failed."""

    values: list[float]
    vectors: list[Array]


def leading_eigenpairs(
    operator: Linear, riesz: RieszMap, count: int, tolerance: float, guesses: Sequence[Array] = ()
) -> Eigenpairs:
    """`tolerance` bounds the Euclidean norm of the residuals, relative to the eigenvalues."""
    if riesz.inner.matrix.size[0] <= max(_DENSE_LIMIT, 12 * count):
        return _dense(operator, riesz, count)
    pairs = _lobpcg(operator, riesz, count, tolerance, guesses[:count])
    if len(pairs.values) < count:
        # LOBPCG breaks down when its basis degenerates, and crawls when the block cuts a cluster.
        wider = _lobpcg(operator, riesz, count + 3, tolerance, [])
        return Eigenpairs(wider.values[:count], wider.vectors[:count])
    return pairs


class _Shell:
    """A function of arrays as a Python Mat or PC."""

    def __init__(self, function: Linear) -> None:
        self.function = function

    def mult(self, _owner: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.function(x.array_r)

    apply = mult


def _lobpcg(
    operator: Linear, riesz: RieszMap, count: int, tolerance: float, guesses: Sequence[Array]
) -> Eigenpairs:
    """A block method, since symmetric problems have multiple eigenvalues."""
    inner = riesz.inner.matrix
    with ExitStack() as stack:

        def freed[T: PETSc.Object](thing: T) -> T:
            stack.callback(thing.destroy)
            return thing

        shell = freed(PETSc.Mat().createPython(inner.getSizes(), _Shell(operator), inner.comm))
        solver = freed(SLEPc.EPS().create(inner.comm))
        solver.setOptionsPrefix(PREFIX)
        solver.setOperators(shell, inner)
        solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        solver.setType("lobpcg")
        solver.setDimensions(count)
        solver.setLOBPCGBlockSize(count)
        solver.setTolerances(tolerance, _MOST_ITERATIONS)
        transform = freed(solver.getST())
        transform.setType("precond")
        transform.setPreconditionerMat(inner)
        ksp = freed(transform.getKSP())
        ksp.setType("preonly")
        pc = freed(ksp.getPC())
        pc.setType("python")
        pc.setPythonContext(_Shell(riesz.precondition))
        starts = [freed(inner.createVecRight()) for _ in guesses]
        for start, guess in zip(starts, guesses, strict=True):
            start.array_w[:] = guess
        solver.setInitialSpace(starts)
        solver.setFromOptions()
        try:
            solver.solve()
        except (PETSc.Error, SystemError):
            return Eigenpairs([], [])
        vector, comm = freed(inner.createVecRight()), inner.comm.tompi4py()
        values, vectors = [], []
        for index in range(min(count, solver.getConverged())):
            values.append(solver.getEigenpair(index, vector).real)
            x = np.array(vector.array_r)
            vectors.append(x / math.sqrt(dot(comm, x, riesz.inner(x))))
        return Eigenpairs(values, vectors)


def _dense(operator: Linear, riesz: RieszMap, count: int) -> Eigenpairs:
    matrix = riesz.inner.matrix
    comm: MPI.Comm = matrix.comm.tompi4py()
    units = np.eye(matrix.size[0])[:, slice(*matrix.getOwnershipRange())]
    a, b = (total(comm, np.array([*map(f, units)]) @ units.T) for f in (riesz.inner, operator))
    whiten = np.linalg.inv(np.linalg.cholesky(a))
    values, axes = np.linalg.eigh(whiten @ b @ whiten.T)
    return Eigenpairs(values[::-1][:count].tolist(), list(axes.T[::-1][:count] @ whiten @ units))
