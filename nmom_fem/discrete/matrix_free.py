"""A bilinear form as an operator, where its matrix would cost more than all its products."""

import weakref
from contextlib import ExitStack
from functools import cached_property

import ufl
from petsc4py import PETSc

from nmom_fem.discrete.assembly import Assembler, Bridge, Operator
from nmom_fem.discrete.separable import FastDiagonalisation
from nmom_fem.runtime.parallel import Array, Linear


class MatrixFree(Operator):
    """Applies a form anew each time. Its `matrix` is assembled only if something asks for it."""

    def __init__(
        self, assembler: Assembler, form: ufl.Form, diagonal: float, action: Linear | None = None
    ) -> None:
        self._assembler, self._form, self._on_held = assembler, form, diagonal
        self.action, self._resources = action or assembler.action(form), ExitStack()

    def __call__(self, x: Array) -> Array:
        held = self._assembler.held
        image = self.action(self._assembler.constrained(x.copy()))
        image[held] = self._on_held * x[held]
        return image

    def diagonal(self) -> Array:
        return self._diagonal.copy()

    def mult(self, _matrix: PETSc.Mat, source: PETSc.Vec, target: PETSc.Vec) -> None:
        """Serve as the context of a PETSc matrix."""
        target.array_w[:] = self(source.array_r)

    @cached_property
    def matrix(self) -> PETSc.Mat:  # type: ignore[override]
        return self._keep(self._assembler.matrix(self._form, self._on_held))

    @cached_property
    def for_solver(self) -> PETSc.Mat:  # type: ignore[override]
        sizes = [(self._assembler.size, PETSc.DECIDE)] * 2
        shell = PETSc.Mat().createPython(sizes, weakref.proxy(self), self._assembler.comm)
        return self._keep(shell.setUp())

    @cached_property
    def bridge(self) -> Bridge:  # type: ignore[override]
        return self._keep(Bridge(self.for_solver))

    def close(self) -> None:
        self._resources.close()

    @cached_property
    def _diagonal(self) -> Array:
        diagonal = self._assembler.diagonal(self._form)
        diagonal[self._assembler.held] = self._on_held
        return diagonal

    def _keep[T: (PETSc.Mat, Bridge)](self, thing: T) -> T:
        self._resources.callback(thing.destroy)
        return thing


def use_fast_diagonalisation(
    assembler: Assembler, action: Linear, pc: PETSc.PC
) -> dict[str, object]:
    pc.setType("python")
    pc.setPythonContext(FastDiagonalisation(assembler, action))
    return {}
