"""The perturbations of u = f exp(iMθ), whose real and imaginary parts go together.

Those of the order k are exp(iMθ) (p cos kθ + i q sin kθ), and the same turned by a quarter wave.
p + q winds M + k times and p - q winds M - k times, so each of these has a metric of its own.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import ufl
from petsc4py import PETSc

from nmom_fem.analysis.sectors.odd import factor_on_section
from nmom_fem.analysis.sectors.operators import Operators, on_complex
from nmom_fem.analysis.sectors.sector import Sector
from nmom_fem.discrete.assembly import Operator
from nmom_fem.discrete.riesz import RieszMap
from nmom_fem.levels.level import Level
from nmom_fem.manifolds.protocol import Point
from nmom_fem.mesh.measures import diameter
from nmom_fem.problem.geometry.harmonics import AngularMode
from nmom_fem.problem.problem import Problem
from nmom_fem.runtime.parallel import Array, Linear, smallest


def open_sector(level: Level, point: Point, angular: AngularMode | None = None) -> Sector:
    """Make the sector that suits the problem. Use it in a `with` block."""
    if level.problem.winding is None:
        return Sector(level, point, angular)
    return (RoundSector if angular is None else WoundSector)(level, point, angular)


class RoundSector(Sector):
    """The perturbations that wind as the solution does."""

    @property
    def own(self) -> Operators:
        return self.hamiltonian

    def as_hamiltonian(self, w: Array) -> list[Array]:
        return [w]


class WoundSector(Sector):
    """The perturbations of an order k above 0. `own` acts on (p, q)."""

    is_split = False

    @cached_property
    def own(self) -> Operators:
        assert self.angular is not None
        order, plain = self.angular.order, self.real.beside(self.imaginary)
        coupling = self._couple(self.level.functional.frozen(self.point.x))
        between, metrics = on_complex(coupling), [self._make_metric(s * order) for s in (1, -1)]

        def hessian(z: Array) -> Array:
            return plain.hessian(z) + order * np.concatenate([*map(between, plain.rows(z)[::-1])])

        def by_winding(operators: list[Linear]) -> Linear:
            def apply(z: Array) -> Array:
                p, q = plain.rows(z)
                faster, slower = operators[0](p + q), operators[1](p - q)
                return np.concatenate([faster + slower, faster - slower]) / 2

            return on_complex(apply)

        solve = by_winding([each.precondition for each in metrics])
        is_free = np.tile(self._is_free, 2)

        def precondition(r: Array) -> Array:
            return solve(is_free * r)

        return replace(
            plain,
            hessian=hessian,
            metric=by_winding([each.inner for each in metrics]),
            precondition=precondition,
            smooth=precondition,
            couplings=((0, 1, order, coupling.matrix),),
        )

    @cached_property
    def hamiltonian(self) -> Operators:
        """On (p cos, p sin, q cos, q sin): i takes each copy of `own` to the other."""
        own = self.own

        def doubled(operator: Linear) -> Linear:
            def apply(z: Array) -> Array:
                p_cos, p_sin, q_cos, q_sin = np.split(z, 4)
                first, second = (
                    own.rows(operator(np.concatenate(pair)))
                    for pair in ((p_cos, q_sin), (p_sin, -q_cos))
                )
                return np.concatenate([first[0], second[0], -second[1], first[1]])

            return apply

        (real, imaginary), ((_, _, order, coupling),) = own.matrices, own.couplings
        return replace(
            own,
            matrices=(real, real, imaginary, imaginary),
            couplings=((0, 3, order, coupling), (1, 2, -order, coupling)),
            hessian=doubled(own.hessian),
            metric=doubled(own.metric),
            mass=doubled(own.mass),
            precondition=doubled(own.precondition),
            smooth=doubled(own.smooth),
        )

    def as_hamiltonian(self, w: Array) -> list[Array]:
        p, q = self.own.rows(w)
        return [np.concatenate(parts) for parts in ((p, 0 * p, 0 * q, q), (0 * p, p, -q, 0 * q))]

    def _meet_axis(self, angular: AngularMode) -> None:
        """Hold nothing: the centrifugal terms do it, and for k = M one of them vanishes."""

    def _factor(self, hessian: PETSc.Mat) -> None:
        """Factor neither half, as they are only used together."""

    def _couple(self, problem: Problem) -> Operator:
        assert problem.winding is not None
        return self._keep(Operator(self._matrix(problem.winding.coupling_form(problem))))

    def _make_metric(self, order: int) -> RieszMap:
        """Factor the level's metric for M + order in place of M, without any nonlocal term."""
        level, matrix = self.level, self._riesz.inner.matrix.copy()
        # Where the linear part is the metric, the winding alone may have made it positive.
        floor = 0.0 if level.metric.can_follow else -smallest(level.comm, level.linear_coefficient)
        floor = max(floor, 0.0) + diameter(level.problem.mesh) ** -2
        for factor, term in zip(
            (order**2, order, floor), (*self._plain_terms, level.mass), strict=True
        ):
            matrix.axpy(factor, term.matrix, PETSc.Mat.Structure.DIFFERENT)
        return self._keep(factor_on_section(level, matrix))

    @cached_property
    def _plain_terms(self) -> tuple[Operator, Operator]:
        problem = self.level.problem
        return self._keep(Operator(self._matrix(problem.centrifugal_form()))), self._couple(problem)

    def _matrix(self, form: ufl.Form) -> PETSc.Mat:
        return self.level.assembler.matrix(self.level.assembler.prepare(form, is_novel=True), 0.0)
