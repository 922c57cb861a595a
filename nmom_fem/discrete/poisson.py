"""A scalar Poisson problem beside the main one, with the same solvers."""

import weakref
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import ufl
from petsc4py import PETSc

from nmom_fem.discrete import multigrid, spaces
from nmom_fem.discrete.assembly import Assembler
from nmom_fem.discrete.discretisation import Discretisation
from nmom_fem.discrete.riesz import RieszMap, SolverChoice, choose_busy_factor, use_shared_factor
from nmom_fem.discrete.sweeps import invert_diagonal, sweep
from nmom_fem.mesh.tagged import TaggedMesh
from nmom_fem.runtime.parallel import Array, Indices, Linear, dot, dots, largest

type Forms = Callable[[Discretisation], list[ufl.Form]]

_TOLERANCE = 1e-8  # in the energy norm
_ROUNDING = 1e-13
_LEAST_SWEEPS = 3
_HIGH_DEGREE_FACTOR = 150_000  # unknowns, up to which a factor beats multigrid even in 3D


class Poisson(Discretisation):
    """K φ = b, where K is the sum of some forms. Its matrix is assembled on first use."""

    def __init__(
        self, mesh: TaggedMesh, degree: int, extra_quadrature: int, held: Indices, forms: Forms
    ) -> None:
        self.use_space(spaces.lagrange_space(mesh, degree, None), extra_quadrature)
        self.hold([held])
        self._arguments, self._forms = (extra_quadrature, held, forms), forms(self)
        self._latest: tuple[Array, Array] | None = None  # a load and its solution

    @cached_property
    def assembler(self) -> Assembler:
        return Assembler(weakref.proxy(self))  # a cycle would keep the factor

    def solve(self, load: Array, tolerance: float = _TOLERANCE) -> Array:
        """Find K⁻¹ load. It is NaN if the load is not finite."""
        size = largest(self.mesh.comm, np.nan_to_num(np.abs(load), nan=np.inf, posinf=np.inf))
        if not 0 < size < np.inf:
            return np.full(len(load), np.nan if size > 0 else 0.0)
        return size * self._riesz.solve(load / size, tolerance)

    def follow(self, load: Array) -> Array:
        """Find K⁻¹ load from the last such solution, which does alone along a ray."""
        comm, size = (
            self.mesh.comm,
            largest(self.mesh.comm, np.nan_to_num(np.abs(load), nan=np.inf)),
        )
        if not 1e-290 < size < 1e290:
            return self.solve(load)
        load = load / size
        if self._latest is None:
            solution = self.solve(load)
        else:
            (old, known), weights = self._latest, self._inverse_diagonal
            along, square = dots(comm, (load, known), (old, known))
            rest, solution = load - along / square * old, along / square * known
            left, whole = dots(comm, (rest, weights * rest), (load, weights * load))
            if left > _ROUNDING**2 * whole:
                solution += self.solve(rest, min(_TOLERANCE * (whole / left) ** 0.5, 0.1))
        self._latest = load, solution
        return size * solution

    def pairing(self, load: Array, solution: Array) -> float:
        """Give load·K⁻¹load, to the square of the solution's error."""
        return dot(self.mesh.comm, solution, 2 * load - self._riesz.inner(solution))

    def improve(self, load: Array, guess: Array) -> tuple[Array, float, float]:
        """Correct the solution of a lower degree, with no matrix.

        Returns the correction, the guess's `pairing`, and what the correction adds to that.
        """
        residual = load - self.assembler.constrained(self._action(guess))
        change = sweep(
            self.assembler,
            self._action,
            partial(np.multiply, self._inverse_diagonal),
            residual,
            _LEAST_SWEEPS,
        )
        pairing, gain = dots(self.mesh.comm, (guess, load + residual), (change, residual))
        return change, pairing, gain

    @cached_property
    def _action(self) -> Linear:
        actions = [self.assembler.action(form) for form in self._forms]
        return lambda x: np.sum([action(x) for action in actions], axis=0)

    @cached_property
    def _inverse_diagonal(self) -> Array:
        return invert_diagonal(np.sum([*map(self.assembler.diagonal, self._forms)], axis=0))

    @cached_property
    def _riesz(self) -> RieszMap:
        first, *others = self._forms
        matrix = self.assembler.matrix(first)
        for form in others:
            matrix.axpy(1, part := self.assembler.matrix(form, 0.0), PETSc.Mat.Structure.DIFFERENT)
            part.destroy()
        unknowns = spaces.global_size(self.space)
        factor = choose_busy_factor(unknowns, self.mesh.topology.dim)
        if self.degree > 2 and unknowns <= _HIGH_DEGREE_FACTOR:
            factor = factor or use_shared_factor
        configure = factor or partial(Poisson._use_multigrid, weakref.proxy(self))
        return RieszMap(matrix, configure, SolverChoice())

    def _use_multigrid(self, pc: PETSc.PC) -> dict[str, object]:
        if self.degree == 1:
            return multigrid.use_coarser_spaces(pc, self.assembler, is_laplacian=True)
        linear = Poisson(self.mesh, 1, *self._arguments)
        linear._riesz.ksp.setUp()
        prolongation = multigrid.prolongation(linear.assembler, self.assembler)
        return multigrid.use_lower_degree(pc, False, lambda: linear._riesz, prolongation)
