"""One discretisation of a problem, assembled, with the cheaper ones below it."""

from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import ufl
from petsc4py import PETSc

from nmom_fem.discrete import multigrid
from nmom_fem.discrete.assembly import Assembler, Operator
from nmom_fem.discrete.functional import Functional, PowerFunctional
from nmom_fem.discrete.riesz import PetscOptions, RieszMap, use_factor
from nmom_fem.mesh.change import NotPortableError, Remeshing, SameCells
from nmom_fem.mesh.domains.builtin import build
from nmom_fem.mesh.points.transfer import interpolate_all_onto
from nmom_fem.mesh.refinement import is_lattice
from nmom_fem.problem.problem import Problem
from nmom_fem.problem.semilinear import PowerProblem
from nmom_fem.problem.spaces import global_size
from nmom_fem.runtime.parallel import Array, may_be_alone

# Up to these numbers of unknowns, by dimension, a factor beats multigrid.
_DIRECT_LIMIT = {1: np.inf, 2: 30_000, 3: 5_000}
# Accurate solves, and the weak smoothing of high degrees, move the balance toward the factor.
_DIRECT_BONUS = {1: 1, 2: 10, 3: 4}
# The size of a cheap stand-in for a large mesh of a built-in domain.
_COARSE_UNKNOWNS = {1: 500, 2: 4_000, 3: 4_000}


@dataclass(frozen=True)
class SolverChoice:
    options: PetscOptions | None = None
    many_accurate_solves: bool = False


class Level:
    """Everything is built on first use, and freed by leaving the `with` block."""

    def __init__(self, problem: Problem, choice: SolverChoice | None = None) -> None:
        self.problem, self.choice = problem, choice or SolverChoice()
        self.comm, self.dimension = problem.mesh.comm, problem.mesh.topology.dim
        self.assembler = Assembler(problem)
        self.dofs = global_size(problem.space)
        self.free_dofs = self.dofs - self.comm.allreduce(len(self.assembler.held))
        self._resources = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        if may_be_alone(self.comm, error):
            return
        self._resources.close()
        PETSc.garbage_cleanup(self.comm)
        vars(self).pop("functional", None)

    @cached_property
    def riesz(self) -> RieszMap:
        matrix = self.assembler.matrix(self.problem.inner_form())
        return self._keep(RieszMap(matrix, self._configure, self.choice.options))

    @cached_property
    def functional(self) -> Functional:
        if isinstance(self.problem, PowerProblem):
            return PowerFunctional(self.assembler, self.riesz.inner)
        return Functional(self.assembler)

    @cached_property
    def mass(self) -> RieszMap:
        """The L² product, for the paper's residual test."""
        problem = self.problem
        form = ufl.inner(problem.trial, problem.test) * ufl.dx(degree=problem.quadrature_degree)

        def configure(pc: PETSc.PC) -> dict[str, object]:
            return use_factor(pc) if self._suits_factor() else {"pc_type": "jacobi"}

        return self._keep(RieszMap(self.assembler.matrix(form), configure))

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

    def shrunk(self, nodes: int) -> "Level | None":
        """A smaller mesh of the same built-in domain, with about so many quadratic nodes."""
        mesh = self.problem.mesh
        shrink = (nodes / mesh.topology.index_map(0).size_global) ** (1 / self.dimension) / 2
        if not is_lattice(mesh) or shrink >= 1:
            return None
        cells = 2 * max(1, round(mesh.labels.source["cells"] * shrink / 2))
        small = build(self.comm, mesh.labels.source | {"cells": cells})
        with suppress(NotPortableError):
            return self._below(self.problem.on(Remeshing(mesh, small), 2))
        return None

    def take(self, source: "Level", x: Array) -> Array:
        """Interpolate a vector of another level onto this one."""
        return self.take_all(source, [x])[0]

    def take_all(self, source: "Level", vectors: list[Array]) -> list[Array]:
        if source is self or not vectors:
            return vectors
        if source is vars(self).get("linear"):
            return [self._prolongation(x) for x in vectors]
        functions, space = [source.assembler.function(x) for x in vectors], self.problem.space
        if source.problem.mesh.topology._cpp_object is space.mesh.topology._cpp_object:
            moved = [SameCells(self.problem.mesh).function(u, space) for u in functions]
        else:
            moved = interpolate_all_onto(functions, space)
        return [self.assembler.values(u) for u in moved]

    def _below(self, problem: Problem) -> "Level | None":
        level = self._resources.enter_context(Level(problem, SolverChoice(self.choice.options)))
        return level if level.free_dofs else None

    def _keep[T: (RieszMap, Operator)](self, resource: T) -> T:
        return self._resources.enter_context(closing(resource))

    @cached_property
    def _prolongation(self) -> Operator:
        assert self.linear is not None
        return self._keep(Operator(multigrid.prolongation(self.linear.assembler, self.assembler)))

    def _suits_factor(self) -> bool:
        favoured = self.choice.many_accurate_solves or self.problem.degree > 3
        bonus = _DIRECT_BONUS[self.dimension] if favoured else 1
        return self.dofs <= bonus * _DIRECT_LIMIT[self.dimension]

    def _configure(self, pc: PETSc.PC) -> dict[str, object]:
        if self._suits_factor():
            return use_factor(pc)
        if self.linear is None:
            return multigrid.use_algebraic(pc)
        return multigrid.use_lower_degree(
            pc, self.problem.degree, self.linear.riesz, self._prolongation.matrix
        )
