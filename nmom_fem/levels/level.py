"""One discretisation of a problem, assembled, with the coarser ones below it."""

import weakref
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import ufl
from petsc4py import PETSc

from nmom_fem.discrete import multigrid, spreading
from nmom_fem.discrete.assembly import Assembler, Operator
from nmom_fem.discrete.matrix_free import MatrixFree, use_fast_diagonalisation
from nmom_fem.discrete.riesz import (
    Configure,
    RieszMap,
    SolverChoice,
    choose_factor,
    use_positive_factor,
    use_shared_factor,
)
from nmom_fem.discrete.separable import LEAST_SEPARABLE_DEGREE, is_separable
from nmom_fem.discrete.spaces import global_size
from nmom_fem.levels.functional import Functional
from nmom_fem.levels.inner_product import InnerProduct
from nmom_fem.mesh.change import MeshChange, NotPortableError, Remeshing, SameCells
from nmom_fem.mesh.domains.builtin import build
from nmom_fem.mesh.refinement import is_lattice
from nmom_fem.problem.constraints import Multipliers
from nmom_fem.problem.metrics import Metric, UserMetric
from nmom_fem.problem.problem import Problem
from nmom_fem.runtime.parallel import Array, Linear, anywhere, dots, may_be_alone

LARGE = 50_000  # unknowns, beyond which it pays to begin on a coarser level
_COARSE_UNKNOWNS = {1: 500, 2: 4_000, 3: 4_000}  # of a cheap stand-in, by dimension
_MIDDLE_SHARE = {2: 30, 3: 8}  # a larger one costs less itself, and leaves more steps to do


class Level:
    """Builds everything on first use, and frees it as its `with` block ends."""

    def __init__(
        self, problem: Problem, choice: SolverChoice | None = None, metric: type[Metric] = Metric
    ) -> None:
        self.problem, self.choice, self.metric = problem, choice or SolverChoice(), metric(problem)
        self.comm, self.dimension = problem.mesh.comm, problem.mesh.topology.dim
        self.assembler, self.dofs = Assembler(problem), global_size(problem.space)
        self.free_dofs = self.dofs - self.comm.allreduce(len(self.assembler.held))
        self.resources = ExitStack()
        solver_for = partial(Level.solver_for, weakref.proxy(self))  # a cycle would keep the mesh
        self.is_matrix_free = (
            self.metric.is_laplacian and is_separable(problem) and self.choice.is_default
        )
        self.inner_product = self._keep(
            InnerProduct(self.metric, self.assembler, solver_for, self.is_matrix_free)
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        if not may_be_alone(self.comm, error):
            self.resources.close()
            PETSc.garbage_cleanup(self.comm)

    # Operators

    @property
    def riesz(self) -> RieszMap:
        return self.inner_product.riesz

    @property
    def metric_is_quadratic_part(self) -> bool:
        return type(self.metric) is Metric and self.problem.is_semilinear

    @cached_property
    def functional(self) -> Functional:
        return Functional(self.problem, self.assembler, self._quadratic)

    @cached_property
    def _quadratic(self) -> Linear | None:
        """The matrix of the quadratic terms, which is often the metric's own."""
        if not self.problem.quadratic_terms:
            return None
        if self.metric_is_quadratic_part:
            return self.riesz.inner
        return self.operator(self.problem.quadratic_form())

    @cached_property
    def linear_coefficient(self) -> Array:
        return self.problem.linear_coefficient()

    @cached_property
    def mass(self) -> Operator:
        return self.operator(self.problem.mass_form())

    @cached_property
    def l2_riesz(self) -> RieszMap:
        """The L² product, for the paper's residual test."""
        matrix = self.assembler.matrix(self.problem.mass_form())
        configure = self.factor or (lambda _: {"pc_type": "jacobi"})
        return self._keep(RieszMap(matrix, configure, SolverChoice()))

    def operator(self, form: ufl.Form) -> Operator:
        if self.is_matrix_free:
            return self._keep(MatrixFree(self.assembler, form, 0.0))
        return self._keep(Operator(self.assembler.matrix(form, diagonal=0.0)))

    def spread(self, by_group: Sequence[float] | Array) -> Array | float:
        """Give each unknown the value of its constraint's group."""
        return self.problem.constraints.spread(self.assembler, by_group)

    def subtract_multipliers(
        self, hessian: PETSc.Mat, multipliers: Multipliers, structure: PETSc.Mat.Structure
    ) -> None:
        """Turn the energy's Hessian into the Lagrangian's, in place."""
        if any(multipliers):
            weighted, factors = self.mass.matrix.copy(), hessian.createVecLeft()
            factors.array_w[:] = self.spread(multipliers)
            weighted.diagonalScale(factors)
            hessian.axpy(-1, weighted, structure)
            weighted.destroy()
            factors.destroy()

    def borrow(self, other: "Level") -> None:
        """Use the metric of an open level with the same unknowns, and its -Δ + a if it is ours."""
        self.inner_product.borrow(other.riesz)
        if self.problem.is_semilinear and not (self.problem.flow or other.problem.flow):
            is_same = np.array_equal(self.linear_coefficient, other.linear_coefficient)
            if not anywhere(self.comm, not is_same):
                self._quadratic = other._quadratic

    def follow(self, x: Array, multipliers: Multipliers) -> None:
        """Take the metric at this state, on the level that multigrid goes down to as well."""
        has_moved = self.inner_product.follow(x, multipliers, self.functional)
        if (
            has_moved
            and self.factor is None
            and not self.is_matrix_free
            and self.linear is not None
        ):
            u = self.assembler.function(self.assembler.lifted(x))
            u = SameCells(self.problem.mesh).function(u, self.linear.problem.space)
            self.linear.follow(self.linear.assembler.values(u), multipliers)

    # Other levels

    def changed(self, change: MeshChange, degree: int) -> "Level":
        """Make the level of the same problem on another mesh or degree; the caller closes it."""
        return Level(self.problem.on(change, degree), self.choice, type(self.metric))

    @cached_property
    def with_user_metric(self) -> "Level | None":
        """The level with the user's inner product, unless there is none or it is this one's."""
        if self.problem.user_metric is None or isinstance(self.metric, UserMetric):
            return None
        level = self.resources.enter_context(Level(self.problem, self.choice, UserMetric))
        if self.metric.can_follow:
            return level
        x = self.assembler.constrained(np.random.default_rng(0).random(self.assembler.size))
        ours = self.riesz.inner(x)
        gap = self.assembler.constrained(level.inner_product.action(x)) - ours
        difference, size = dots(self.comm, (gap, gap), (ours, ours))
        return None if difference <= 1e-26 * size else level

    @cached_property
    def linear(self) -> "Level | None":
        """The level of degree 1 on the same mesh."""
        return self.with_degree(1) if self.problem.degree > 1 else None

    def with_degree(self, degree: int) -> "Level | None":
        """Make the level of another degree on the same mesh, which closes with this one."""
        return self._below(SameCells(self.problem.mesh), degree)

    @cached_property
    def coarse(self) -> "Level | None":
        """A small mesh of the same built-in domain, where that is much cheaper than `linear`."""
        target = _COARSE_UNKNOWNS[self.dimension]
        vertices = self.problem.mesh.topology.index_map(0).size_global
        return self.shrunk(target) if vertices >= 4 * target else None

    @cached_property
    def _lowest_matrix_free(self) -> "Level | None":
        return (
            self.with_degree(LEAST_SEPARABLE_DEGREE)
            if self.problem.degree > LEAST_SEPARABLE_DEGREE
            else None
        )

    @property
    def cheapest(self) -> "Level":
        if self.is_matrix_free:  # its cells may be far too wide for degree 1
            return self.coarse or self._lowest_matrix_free or self
        return self.coarse or self.linear or self

    @cached_property
    def middle(self) -> "Level | None":
        """The last step up to here: a coarser box, which is quick to leave, or `linear`."""
        if self.is_matrix_free:
            return self._lowest_matrix_free
        if not spreading.lies_on_grid(self.problem.space):
            return self.linear
        nodes = min(self.dofs // _MIDDLE_SHARE[self.dimension], spreading.LARGEST_COARSE // 2)
        return self.shrunk(nodes) or self.linear

    def shrunk(self, nodes: int, degree: int = 2) -> "Level | None":
        """Mesh the same built-in domain with only about so many nodes of that degree."""
        mesh = self.problem.mesh
        shrink = (nodes / mesh.topology.index_map(0).size_global) ** (1 / self.dimension) / degree
        if not is_lattice(mesh) or shrink >= 1:
            return None
        cells = 2 * max(1, round(mesh.labels.source["cells"] * shrink / 2))
        small = build(self.comm, mesh.labels.source | {"cells": cells}, max(2, degree))
        return self._below(Remeshing(mesh, small), degree)

    def _below(self, change: MeshChange, degree: int) -> "Level | None":
        with suppress(NotPortableError):
            level = self.resources.enter_context(self.changed(change, degree))
            level.choice = replace(self.choice, many_accurate_solves=False)
            return level if level.free_dofs else None
        return None

    # The linear solver

    @property
    def factor(self) -> Configure | None:
        """The direct solver that suits this level, if one does."""
        if self.is_matrix_free:
            return None
        is_hard = self.problem.degree > 3 or self.problem.field.has_soft_modes
        is_hard |= self.problem.geometry.extent.has_slow_tail  # its cells are long and thin
        factor = choose_factor(
            self.dofs, self.dimension, is_hard or self.choice.many_accurate_solves
        )
        is_positive = self.metric.can_follow and self.problem.field.has_soft_modes
        is_alone = factor is use_shared_factor and self.comm.size == 1 and self.dimension > 1
        return use_positive_factor if is_positive and is_alone else factor

    def solver_for(self, matrix: PETSc.Mat | MatrixFree) -> RieszMap:
        if isinstance(matrix, MatrixFree):
            return RieszMap(
                matrix,
                partial(use_fast_diagonalisation, self.assembler, matrix.action),
                self.choice,
            )
        return RieszMap(matrix, self.factor or self._use_multigrid, self.choice)

    def shifted_riesz(self, shift: float) -> RieszMap:
        """Make the solver of A + shift × M, which closes with this level."""
        matrix = self.riesz.inner.matrix.copy()
        matrix.axpy(shift, self.mass.matrix, PETSc.Mat.Structure.DIFFERENT)
        configure = self.factor or partial(Level._use_multigrid, weakref.proxy(self), shift=shift)
        return self._keep(RieszMap(matrix, configure, self.choice))

    def _use_multigrid(self, pc: PETSc.PC, shift: float = 0.0) -> dict[str, object]:
        if (linear := self.linear) is None:
            return multigrid.use_coarser_spaces(pc, self.assembler, self.metric.is_laplacian)
        shifted = linear.shifted_riesz(shift) if shift else None
        (shifted or linear.riesz).ksp.setUp()  # before our own defaults are in PETSc's database
        return multigrid.use_lower_degree(
            pc, self.problem.degree == 2, lambda: shifted or linear.riesz, self._prolongation.matrix
        )

    @cached_property
    def _prolongation(self) -> Operator:
        assert self.linear is not None
        return self._keep(Operator(multigrid.prolongation(self.linear.assembler, self.assembler)))

    def _keep[T: (RieszMap, Operator, InnerProduct)](self, resource: T) -> T:
        return self.resources.enter_context(closing(resource))
