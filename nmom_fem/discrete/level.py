"""One discretisation of a problem, assembled, with the cheaper ones below it."""

import math
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import ufl
from petsc4py import PETSc

from nmom_fem.discrete import multigrid, spreading
from nmom_fem.discrete.assembly import Assembler, Bilinear, Operator
from nmom_fem.discrete.functional import Functional, functional_for
from nmom_fem.discrete.riesz import (
    Configure,
    RieszMap,
    SolverChoice,
    use_own_factor,
    use_shared_factor,
)
from nmom_fem.mesh.change import MeshChange, NotPortableError, Remeshing, SameCells
from nmom_fem.mesh.domains.builtin import build
from nmom_fem.mesh.measures import diameter
from nmom_fem.mesh.points.transfer import interpolate_all_onto
from nmom_fem.mesh.refinement import is_lattice
from nmom_fem.problem.named.semilinear import Semilinear
from nmom_fem.problem.problem import Problem
from nmom_fem.problem.spaces import global_size
from nmom_fem.runtime import internals
from nmom_fem.runtime.parallel import Array, Linear, dot, dots, may_be_alone

# Up to these numbers of unknowns, by dimension, a factor beats multigrid.
_DIRECT_LIMIT = {1: np.inf, 2: 30_000, 3: 5_000}
# Accurate solves, and the weak smoothing of high degrees, move the balance toward the factor.
_DIRECT_BONUS = {1: 1, 2: 10, 3: 4}
# Up to these, PETSc's quick solves outweigh MUMPS's quick factoring.
_OWN_FACTOR_LIMIT = {1: 200_000, 2: 30_000, 3: 5_000}
# The size of a cheap stand-in for a large mesh of a built-in domain.
_COARSE_UNKNOWNS = {1: 500, 2: 4_000, 3: 4_000}
_MIDDLE_SHARE = {2: 30, 3: 8}  # a larger one costs less itself, and leaves more steps to do


class Level:
    """Everything is built on first use, and freed by leaving the `with` block."""

    def __init__(self, problem: Problem, choice: SolverChoice | None = None) -> None:
        self.problem, self.choice = problem, choice or SolverChoice()
        self.comm, self.dimension = problem.mesh.comm, problem.mesh.topology.dim
        self.assembler = Assembler(problem)
        self.dofs = global_size(problem.space)
        self.free_dofs = self.dofs - self.comm.allreduce(len(self.assembler.held))
        self.resources = ExitStack()
        self._metric, self._sharp = (self.resources.enter_context(ExitStack()) for _ in range(2))
        self.is_borrowing = False
        self.sharp: RieszMap | None = None  # a preconditioner that is nearer to E″ than the metric
        self.followed: tuple[Array, float, float, float] | None = None  # where the metric is taken

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        if may_be_alone(self.comm, error):
            return
        self.resources.close()
        PETSc.garbage_cleanup(self.comm)
        vars(self).pop("functional", None)

    @cached_property
    def riesz(self) -> RieszMap:
        matrix = self.assembler.matrix(self._metric_form)
        riesz = RieszMap(matrix, self.factor or self._use_multigrid, self.choice)
        return self._metric.enter_context(closing(riesz))

    @cached_property
    def _metric_form(self) -> Bilinear:
        return self.assembler.prepare(self.problem.metric_form())

    @cached_property
    def functional(self) -> Functional:
        return functional_for(self.assembler, self._quadratic)

    def _quadratic(self) -> Linear:
        assert isinstance(self.problem, Semilinear)
        if self.problem.is_convexified:
            return self.operator(self.problem.quadratic_form())
        return self.riesz.inner

    def operator(self, form: ufl.Form) -> Operator:
        return self._keep(Operator(self.assembler.matrix(form, diagonal=0.0)))

    @cached_property
    def l2_riesz(self) -> RieszMap:
        """The L² product, for the paper's residual test."""
        matrix = self.assembler.matrix(self.problem.mass_form())
        configure = self.factor or (lambda _: {"pc_type": "jacobi"})
        return self._keep(RieszMap(matrix, configure, SolverChoice()))

    def h_norm(self, x: Array) -> float:
        """Of a state, with its boundary values."""
        square = dot(self.comm, x, self.riesz.inner(x))
        if (lift := self.assembler.lift) is not None:
            square += dot(self.comm, 2 * x + lift, self._lift_image)
        return math.sqrt(max(square, 0.0))

    @cached_property
    def _lift_image(self) -> Array:
        assert self.assembler.lift is not None
        return self.assembler.action(self.problem.metric_form())(self.assembler.lift)

    def borrow(self, other: "Level", same_quadratic: bool) -> None:
        """Use the metric of a problem with the same unknowns, which stays open and as it is."""
        self.riesz, self.is_borrowing = other.riesz, True
        if same_quadratic:
            self.functional = functional_for(self.assembler, lambda: other.functional.quadratic)  # type: ignore[attr-defined]

    def follow(self, x: Array, multiplier: float = 0.0) -> None:
        """Take the metric, which must be convexified, at this state."""
        if self.is_borrowing:
            return
        whole, u = self.assembler.lifted(x), self.assembler.function(self.assembler.lifted(x))
        slopes, squares = dots(
            self.comm, (whole, self._laplace(whole)), (x, self.functional.l2.mass(x))
        )
        if not slopes * squares > 0:
            return
        rate = slopes / squares if multiplier else diameter(self.problem.mesh) ** -2
        stiffness = 1.0
        if self._principal is not None:
            self.problem.follow(u, multiplier, stiffness, rate)
            stiffness = dot(self.comm, whole, self._principal(whole)) / slopes
        self.problem.follow(u, multiplier, stiffness, rate)
        self.followed = x, multiplier, stiffness, rate
        self._metric.close()
        for name in ("riesz", "_lift_image"):
            vars(self).pop(name, None)
        if self.factor is None and self.linear is not None:
            self.linear.follow(Transfer(self, self.linear).state(x), multiplier)

    def sharpen(self, matrix: PETSc.Mat | None) -> bool:
        """Keep this matrix's factor as `sharp`, in place of the last, if it is positive."""
        self._sharp.close()
        self.sharp = None
        if matrix is not None:
            riesz = RieszMap(matrix, self.factor or use_shared_factor, self.choice)
            self._sharp.enter_context(closing(riesz))
            self.sharp = None if riesz.has_negative_pivot() else riesz
        return self.sharp is not None

    @cached_property
    def mass(self) -> Operator:
        return self.operator(self.problem.mass_form())

    @cached_property
    def _principal(self) -> Linear | None:
        form = self.problem.principal_form()
        return None if form is None else self.assembler.action(form)

    @cached_property
    def _laplace(self) -> Linear:
        return self.assembler.action(self.problem.laplace_form())

    @cached_property
    def steered(self) -> "Level | None":
        """With the user's inner product, unless there is none or it is the energy's own."""
        if "inner" not in self.problem.terms or self.problem.is_steered:
            return None
        level = self.resources.enter_context(Level(self.problem.steered(), self.choice))
        if self.problem.is_convexified:
            return level
        x = self.assembler.constrained(np.random.default_rng(0).random(self.assembler.size))
        ours = self.riesz.inner(x)
        gap = (
            self.assembler.constrained(self.assembler.action(level.problem.metric_form())(x)) - ours
        )
        difference, size = dots(self.comm, (gap, gap), (ours, ours))
        return None if difference <= 1e-26 * size else level

    @cached_property
    def linear(self) -> "Level | None":
        """Degree 1 on the same mesh."""
        if self.problem.degree > 1:
            with suppress(NotPortableError):
                return self._below(self.problem.on(SameCells(self.problem.mesh), 1))
        return None

    @cached_property
    def coarse(self) -> "Level | None":
        """A small mesh of the same built-in domain, where that is much cheaper than `linear`."""
        target = _COARSE_UNKNOWNS[self.dimension]
        vertices = self.problem.mesh.topology.index_map(0).size_global
        return self.shrunk(target) if vertices >= 4 * target else None

    @cached_property
    def middle(self) -> "Level | None":
        """The last step up to here: a coarser box, which is quick to leave, or `linear`."""
        if not spreading.lies_on_grid(self.problem.space):
            return self.linear
        nodes = min(self.dofs // _MIDDLE_SHARE[self.dimension], spreading.LARGEST_SOURCE // 2)
        return self.shrunk(nodes) or self.linear

    def shrunk(self, nodes: int, degree: int = 2) -> "Level | None":
        """A smaller mesh of the same built-in domain, with about so many nodes of that degree."""
        mesh = self.problem.mesh
        shrink = (nodes / mesh.topology.index_map(0).size_global) ** (1 / self.dimension) / degree
        if not is_lattice(mesh) or shrink >= 1:
            return None
        cells = 2 * max(1, round(mesh.labels.source["cells"] * shrink / 2))
        small = build(self.comm, mesh.labels.source | {"cells": cells}, max(2, degree))
        with suppress(NotPortableError):
            return self._below(self.problem.on(Remeshing(mesh, small), degree))
        return None

    def _below(self, problem: Problem) -> "Level | None":
        choice = replace(self.choice, many_accurate_solves=False)
        level = self.resources.enter_context(Level(problem, choice))
        return level if level.free_dofs else None

    def _keep[T: (RieszMap, Operator)](self, resource: T) -> T:
        return self.resources.enter_context(closing(resource))

    @cached_property
    def prolongation(self) -> Operator:
        assert self.linear is not None
        return self._keep(Operator(multigrid.prolongation(self.linear.assembler, self.assembler)))

    @property
    def factor(self) -> Configure | None:
        """The direct solver that suits this level, if one does."""
        if self.dofs <= _OWN_FACTOR_LIMIT[self.dimension]:
            return use_own_factor
        favoured = self.choice.many_accurate_solves or self.problem.degree > 3
        bonus = _DIRECT_BONUS[self.dimension] if favoured or self.problem.is_complex else 1
        return use_shared_factor if self.dofs <= bonus * _DIRECT_LIMIT[self.dimension] else None

    def _use_multigrid(self, pc: PETSc.PC) -> dict[str, object]:
        if (linear := self.linear) is None:
            return multigrid.use_coarser_spaces(pc, self.assembler)
        linear.riesz.ksp.setUp()  # before our own defaults are in PETSc's database
        return multigrid.use_lower_degree(
            pc, self.problem.degree, lambda: linear.riesz, self.prolongation.matrix
        )


@dataclass(frozen=True)
class Transfer:
    """Interpolates from one level to another; quickly, if the `change` of mesh is known."""

    source: Level
    target: Level
    change: MeshChange | None = None

    def state(self, x: Array) -> Array:
        if self.source.assembler.lift is None or self.source is self.target:
            return self.vectors([x])[0]
        return self._interpolate([self.source.assembler.lifted(x)])[0]

    def state_and_vectors(self, x: Array, vectors: list[Array]) -> tuple[Array, list[Array]]:
        """Together, so that the nodes are looked for once."""
        if self.source.assembler.lift is not None:
            return self.state(x), self.vectors(vectors)
        x, *moved = self.vectors([x, *vectors])
        return x, moved

    def vectors(self, vectors: list[Array]) -> list[Array]:
        if self.source.problem.space is self.target.problem.space or not vectors:
            return vectors
        if self.source is vars(self.target).get("linear"):
            return [self.target.prolongation(x) for x in vectors]
        return self._interpolate(vectors)

    def _interpolate(self, vectors: list[Array]) -> list[Array]:
        functions, problem = map(self.source.assembler.function, vectors), self.target.problem
        change, spaces = self.change, (self.source.problem.space, problem.space)
        if internals.share_cells(self.source.problem.mesh, problem.mesh):
            change = SameCells(problem.mesh)
        if change is None and spreading.can_spread(*spaces):
            return [*map(self.target.assembler.constrained, spreading.spread(vectors, *spaces))]
        if change is None:
            moved = interpolate_all_onto(list(functions), problem.space)
        else:
            moved = [change.function(u, problem.space) for u in functions]
        return [self.target.assembler.values(u) for u in moved]
