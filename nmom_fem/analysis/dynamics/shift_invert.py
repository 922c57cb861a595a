"""Modes inside the spectrum of H z = λ Ω z, by SLEPc's Krylov–Schur method with a shift.

PETSc is real here. So a complex shift σ doubles the matrix that is factored, and the iteration runs
on the real part of (H - σΩ)⁻¹Ω, which has the same eigenvectors.
"""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from nmom_fem.analysis.dynamics.modes import Eigenmode
from nmom_fem.analysis.sectors.operators import Complement, Operators
from nmom_fem.discrete.assembly import Bridge
from nmom_fem.discrete.riesz import PREFIX, choose_factor, petsc_options, use_shared_factor
from nmom_fem.levels.level import Level
from nmom_fem.runtime.heartbeat import beat
from nmom_fem.runtime.parallel import Array, Linear, dots, total

_NEAR = 0.03  # the relative distance within which one factor serves several modes
_OFFSET = 1e-3  # relative, so that the matrix is not singular
_LEAST_SHIFT = 0.01  # of the mode's own scale: a symmetry's Jordan block lies at 0
_WANTED, _BASIS, _RESTARTS, _TOLERANCE = 3, 16, 3, 1e-9
_MOST_STEPS = 60  # of GMRES


def can_factor(level: Level) -> bool:
    return choose_factor(level.dofs, level.dimension, is_hard=True) is not None


def find_nearby(within: Complement, modes: Sequence[Eigenmode]) -> list[np.ndarray]:
    """Find vectors that span the eigenvectors nearest to each of some rough modes."""
    level, found, waiting = within.operators.level, list[np.ndarray](), list(modes)
    with ExitStack() as keep:
        hessian, turn = _assemble(within.operators, keep)
        while waiting:
            beat(level.comm, f"{level.dofs:,} unknowns: factoring for the modes that may grow")
            rate, shift = waiting[0].rate, _choose_shift(within.operators, waiting[0])
            near = [mode for mode in waiting if abs(mode.rate - rate) <= _NEAR * abs(rate)]
            waiting = [mode for mode in waiting if abs(mode.rate - rate) > _NEAR * abs(rate)]
            with closing(_Resolvent(within, hessian, turn, shift)) as resolvent:
                for mode in near:  # one Krylov space holds only one of a multiple eigenvalue
                    found.append(better := resolvent(mode.vector))
                    found += _iterate(resolvent, turn, better.real + better.imag)
    return found


def _choose_shift(whole: Operators, mode: Eigenmode) -> complex:
    z = mode.vector.real + mode.vector.imag
    stiffness, square = dots(whole.level.comm, (z, whole.metric(z)), (z, whole.mass(z)))
    offset = max(_OFFSET * abs(mode.rate), _LEAST_SHIFT * stiffness / square - abs(mode.rate))
    return mode.rate + (offset if mode.rate.real >= 0 else -offset)


class _Resolvent:
    """Applies (H - σΩ)⁻¹Ω within a complement. Close it."""

    def __init__(
        self, within: Complement, hessian: PETSc.Mat, turn: PETSc.Mat, shift: complex
    ) -> None:
        self._within, self._keep, self._is_real = within, ExitStack(), not shift.imag
        matrix = _kept(hessian.copy(), self._keep)
        matrix.axpy(-shift.real, turn, PETSc.Mat.Structure.DIFFERENT)
        if shift.imag:
            upper, lower = (_kept(f * shift.imag * turn, self._keep) for f in (1, -1))
            matrix = _join([[matrix, upper], [lower, matrix]], self._keep)
        self._ksp = _kept(PETSc.KSP().create(matrix.comm), self._keep)
        self._shift = shift
        if within.operators.level.problem.nonlocal_terms:  # whose response the matrix lacks
            self._ksp.setOperators(_shell(matrix, self._apply_shifted, self._keep), matrix)
            self._ksp.setTolerances(rtol=_TOLERANCE / 10, max_it=_MOST_STEPS)
        else:
            self._ksp.setOperators(matrix)
            self._ksp.setType("preonly")
        self._ksp.setOptionsPrefix(PREFIX)
        with petsc_options(use_shared_factor(self._ksp.getPC(), "lu"), as_defaults=True):
            self._ksp.setUp()
        self._bridge = _kept(Bridge(matrix), self._keep)
        self._comm, normals = within.operators.level.comm, within.normals
        self._reactions = np.reshape([*map(self._solve, normals)], normals.shape)
        self._schur = total(self._comm, normals @ self._reactions.T)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        free = self._solve(self._within.operators.symplectic(z))
        forces = np.linalg.solve(self._schur, total(self._comm, self._within.normals @ free))
        return free - self._comm.bcast(forces) @ self._reactions

    def close(self) -> None:
        self._keep.close()

    def _solve(self, load: np.ndarray) -> np.ndarray:
        if self._is_real:
            return self._bridge(self._ksp.solve, load)
        both = self._bridge(self._ksp.solve, np.concatenate([load.real, load.imag]))
        return both[: len(load)] + 1j * both[len(load) :]

    def _apply_shifted(self, x: Array) -> Array:
        whole = self._within.operators
        z = x if self._is_real else x[: len(x) // 2] + 1j * x[len(x) // 2 :]
        image = whole.hessian(z) - self._shift * whole.symplectic(z)
        return image.real if self._is_real else np.concatenate([image.real, image.imag])


@dataclass(frozen=True)
class _Shell:
    """The context of a PETSc matrix that is a function of arrays."""

    operator: Linear

    def mult(self, _matrix: PETSc.Mat, source: PETSc.Vec, target: PETSc.Vec) -> None:
        target.array_w[:] = self.operator(source.array_r)


def _shell(like: PETSc.Mat, operator: Linear, keep: ExitStack) -> PETSc.Mat:
    shell = _kept(PETSc.Mat().createPython(like.getSizes(), _Shell(operator), like.comm), keep)
    shell.setUp()
    return shell


def _iterate(resolvent: _Resolvent, like: PETSc.Mat, start: Array) -> list[Array]:
    """Find a basis of the invariant subspace of the resolvent's largest eigenvalues."""
    from slepc4py import SLEPc

    with ExitStack() as keep:
        shell = _shell(like, lambda x: resolvent(x).real, keep)
        (first := _kept(like.createVecRight(), keep)).array_w[:] = start
        solver, size = _kept(SLEPc.EPS().create(like.comm), keep), like.getSize()[0]
        solver.setOperators(shell)
        solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        solver.setType(SLEPc.EPS.Type.KRYLOVSCHUR)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
        solver.setDimensions(min(_WANTED, size - 1), min(_BASIS, size))
        solver.setTolerances(_TOLERANCE, _RESTARTS)
        solver.setInitialSpace(first)
        solver.solve()
        basis = solver.getInvariantSubspace() if solver.getConverged() else []
        return [_kept(vector, keep).array_r.copy() for vector in basis]


def _assemble(whole: Operators, keep: ExitStack) -> tuple[PETSc.Mat, PETSc.Mat]:
    """Make the sparse H and Ω."""
    parts = range(whole.parts)
    tables = [
        [[blocks[j] if j == k else None for k in parts] for j in parts]
        for blocks in zip(*whole.matrices, strict=True)
    ]
    for j, k, factor, coupling in whole.couplings:
        tables[0][j][k] = tables[0][k][j] = _kept(float(factor) * coupling, keep)
    hessian, mass = (_join(table, keep) for table in tables)
    first, last = mass.getOwnershipRange()
    signed = whole.times_i(np.arange(1.0, last - first + 1))
    starts, columns = np.arange(len(signed) + 1), np.abs(signed) - 1 + first
    rows = starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), np.sign(signed)
    times_i = _kept(PETSc.Mat().createAIJ(mass.getSizes(), csr=rows, comm=mass.comm), keep)
    return hessian, _kept(mass.matMult(times_i), keep)


def _join(blocks: list[list[PETSc.Mat | None]], keep: ExitStack) -> PETSc.Mat:
    """Make one matrix of blocks; on each rank its rows are theirs, end to end."""
    assert blocks[0][0] is not None
    nest = _kept(PETSc.Mat().createNest(blocks, comm=blocks[0][0].comm), keep)
    nest.assemble()
    return _kept(nest.convert("aij", PETSc.Mat()), keep)


def _kept[T: (PETSc.Mat, PETSc.Vec, PETSc.KSP, Bridge)](thing: T, keep: ExitStack) -> T:
    keep.callback(thing.destroy)
    return thing
