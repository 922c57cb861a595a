"""The operators for the perturbations of one angular mode."""

from contextlib import ExitStack, closing
from functools import cached_property
from typing import Any, Self

import numpy as np
import ufl
from petsc4py import PETSc

from nmom_fem.analysis.sectors.odd import OddFunctions, centrifugal_operator
from nmom_fem.analysis.sectors.operators import Operators, on_complex
from nmom_fem.discrete.assembly import NEARLY_ZERO, Operator
from nmom_fem.discrete.riesz import RieszMap, choose_busy_factor
from nmom_fem.levels.level import Level
from nmom_fem.manifolds.protocol import Point
from nmom_fem.problem.geometry.harmonics import AngularMode
from nmom_fem.runtime.parallel import Array, Linear, dots, largest, may_be_alone

_SHIFTS = (1e-3, 0.1)  # of the metric, tried in turn until they make a Hessian positive
_TINY = 1e-13  # of the height: below it f(u)/u may have lost its digits
_ROUNDING = 1e-12


class Sector:
    """The perturbations of a solution that the mesh shows, or those of one that it hides.

    Builds its operators on first use, and frees them as its `with` block ends.
    """

    def __init__(self, level: Level, point: Point, angular: AngularMode | None = None) -> None:
        self.level, self.point, self.angular = level, point, angular
        self._resources, self._riesz = ExitStack(), level.riesz
        self._is_free = level.assembler.ones()
        if angular is not None:
            self._across = self._keep(centrifugal_operator(level, point.x))
            self._meet_axis(angular)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        if not may_be_alone(self.level.comm, error):
            self._resources.close()

    @property
    def own(self) -> Operators:
        """The operators for changes of the field as it is."""
        return self.real

    @property
    def hamiltonian(self) -> Operators:
        """The operators for all changes of the field, taken as complex."""
        return self.real if self.is_complex else self.real.beside(self.imaginary)

    def as_hamiltonian(self, w: Array) -> list[Array]:
        """List the vectors of `hamiltonian` that one of `own` stands for."""
        return [w if self.is_complex else np.concatenate([w, 0 * w])]

    @property
    def is_split(self) -> bool:
        """Whether `hamiltonian` has a real and an imaginary half that H does not couple."""
        return not self.is_complex

    @cached_property
    def real(self) -> Operators:
        """The operators for changes of the components themselves."""
        functional, x = self.level.functional, self.point.x
        others = functional.responses(x, self.angular.stiffness if self.angular else None)
        is_soft = self.level.problem.field.has_soft_modes
        return self._assemble(functional.frozen(x).hessian_form(), others, is_soft)

    @cached_property
    def imaginary(self) -> Operators:
        """The operators for imaginary changes of a real field."""
        return self._assemble(self.imaginary_form, [], is_soft=True)

    @cached_property
    def imaginary_form(self) -> ufl.Form:
        height = largest(self.level.comm, np.abs(self.level.assembler.lifted(self.point.x)))
        frozen = self.level.functional.frozen(self.point.x)
        return frozen.imaginary_form(max(_TINY * height, NEARLY_ZERO**0.5))

    @property
    def is_complex(self) -> bool:
        return self.level.problem.field.is_complex

    def constrained(self, w: Array) -> Array:
        return self._is_free * w

    def is_rounding(self, covector: Array, w: Array) -> bool:
        """Tell whether a covector is no more than what rounding leaves of a product with w."""
        comm, terms = self.level.comm, self._riesz.inner.diagonal() * w
        return largest(comm, np.abs(covector)) <= _ROUNDING * largest(comm, np.abs(terms))

    def find_core_rate(self) -> float:
        """Give a rate that is typical of the solution's core, however long its tail."""
        height = largest(self.level.comm, np.abs(self.point.x)) or 1
        core = (self.point.x / height) ** 3
        pairs = ((core, each(core)) for each in (self.level.riesz.inner, self.level.mass))
        stiffness, mass = dots(self.level.comm, *pairs)
        return stiffness / mass

    def _meet_axis(self, angular: AngularMode) -> None:
        """Hold the mode at 0 on the axis, and suit the metric to it."""
        odd = self._keep(OddFunctions(self.level, self._across, angular.stiffness))
        self._riesz, self._is_free = odd.riesz, self._is_free * odd.is_free

    def _assemble(self, form: ufl.Form, others: list[Linear], is_soft: bool) -> Operators:
        level, anyhow = self.level, PETSc.Mat.Structure.DIFFERENT
        level.functional.frozen(self.point.x)
        sparse = self._keep(
            Operator(level.assembler.matrix(level.assembler.prepare(form, is_novel=True)))
        )
        level.subtract_multipliers(sparse.matrix, self.point.multipliers, anyhow)
        if self.angular is not None:
            sparse.matrix.axpy(self.angular.stiffness, self._across.matrix, anyhow)
            self._hold(sparse.matrix, 1.0)
        riesz = (self._factor(sparse.matrix) if is_soft else None) or self._riesz
        free = self._is_free
        return Operators(
            level,
            free,
            hessian=on_complex(lambda w: sum((free * other(w) for other in others), sparse(w))),
            metric=on_complex(self._riesz.inner),
            mass=on_complex(self._mass),
            precondition=on_complex(lambda r: riesz.precondition(free * r)),
            smooth=on_complex(lambda r: self._riesz.precondition(free * r)),
            matrices=((sparse.matrix, self._mass.matrix),),
        )

    @cached_property
    def _mass(self) -> Operator:
        if self.angular is None:
            return self.level.mass
        return self._keep(Operator(self._hold(self.level.mass.matrix.copy(), 0.0)))

    def _hold(self, matrix: PETSc.Mat, diagonal: float) -> PETSc.Mat:
        rows = np.flatnonzero(self._is_free == 0) + matrix.getOwnershipRange()[0]
        matrix.zeroRowsColumns(rows.astype(PETSc.IntType), diagonal)
        return matrix

    def _factor(self, hessian: PETSc.Mat) -> RieszMap | None:
        """Factor a Hessian that is nearly positive: the metric overrates its softest modes."""
        level = self.level
        configure = choose_busy_factor(level.dofs, level.dimension)
        for shift in _SHIFTS if configure and not level.choice.options else ():
            shifted = hessian.copy()
            shifted.axpy(shift, self._riesz.inner.matrix, PETSc.Mat.Structure.DIFFERENT)
            assert configure is not None
            factor = self._keep(RieszMap(shifted, configure, level.choice))
            if not factor.has_negative_pivot():
                return factor
            factor.close()
        return None

    def _keep[T: Any](self, resource: T) -> T:
        return self._resources.enter_context(closing(resource))
