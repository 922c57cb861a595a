"""The linearised equation, for the perturbations of one angular mode."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import ufl
from petsc4py import PETSc

from nmom_fem.analysis.angular import OddFunctions, centrifugal_operator
from nmom_fem.discrete.assembly import NEARLY_ZERO, Operator
from nmom_fem.discrete.riesz import RieszMap, choose_busy_factor
from nmom_fem.levels.eigen import Pencil
from nmom_fem.levels.level import Level
from nmom_fem.manifolds.protocol import Point
from nmom_fem.problem.geometry.harmonics import AngularMode
from nmom_fem.runtime.parallel import Array, Linear, dots, largest, may_be_alone, total

_SHIFTS = (1e-3, 0.1)  # of the metric, tried in turn until they make a Hessian positive
_TINY = 1e-13  # of the height: below it f(u)/u may have lost its digits
_DEPENDENT, _ROUNDING = 1e-13, 1e-12


@dataclass(frozen=True)
class Operators:
    """H, the metric A, the mass matrix and a preconditioner. They act on complex vectors too."""

    level: Level
    is_free: Array  # 0 at the unknowns of a part that are held, and else 1
    hessian: Linear
    metric: Linear
    mass: Linear
    precondition: Linear
    smooth: Linear  # the metric's own preconditioner, which favours no soft mode
    matrices: tuple[tuple[PETSc.Mat, PETSc.Mat], ...]  # the sparse H and M of each part

    @property
    def parts(self) -> int:
        """The number of the level's vectors that stand end to end in one of these."""
        return len(self.matrices)

    def beside(self, other: "Operators") -> "Operators":
        """Make the operators that act as these on a first part, and as the others on a second."""

        def stack(first: Linear, second: Linear) -> Linear:
            return lambda z: np.concatenate([first(z[: len(z) // 2]), second(z[len(z) // 2 :])])

        return replace(
            self,
            hessian=stack(self.hessian, other.hessian),
            metric=stack(self.metric, other.metric),
            mass=stack(self.mass, other.mass),
            precondition=stack(self.precondition, other.precondition),
            smooth=stack(self.smooth, other.smooth),
            matrices=self.matrices + other.matrices,
        )

    def shifted(self, growth: float) -> "Operators":
        """Precondition by A + growth × M, as suits a mode that grows so fast."""
        solve, free = _on_complex(self.level.shifted_riesz(growth).precondition), self.is_free

        def precondition(r: Array) -> Array:
            return np.concatenate([free * solve(free * part) for part in self.rows(r)])

        return replace(self, precondition=precondition, smooth=precondition)

    def rows(self, z: np.ndarray) -> np.ndarray:
        """Give each part of a vector a row."""
        return z.reshape(self.parts, self.level.assembler.size)

    def times_i(self, z: Array) -> Array:
        if self.parts == 1:
            return np.sum(self.level.problem.field.phase_changes(z), axis=0)
        real, imaginary = np.split(z, 2)
        return np.concatenate([-imaginary, real])

    def symplectic(self, z: Array) -> Array:
        """Apply Ω."""
        return self.mass(self.times_i(z))


class Complement:
    """The vectors on which some real covectors vanish, with a preconditioner among them."""

    def __init__(self, operators: Operators, normals: Sequence[Array] = ()) -> None:
        self.operators, self._comm = operators, operators.level.comm
        shape = len(normals), operators.parts * operators.level.assembler.size
        rows = np.reshape(normals, shape)
        images = np.reshape([*map(operators.precondition, rows)], shape)
        weights = self._comm.bcast(orthonormalise(total(self._comm, rows @ images.T)))
        self.normals, self._images = weights @ rows, weights @ images

    @property
    def dimension(self) -> int:
        return self.operators.parts * self.operators.level.free_dofs - len(self.normals)

    def less(self, normals: Sequence[Array]) -> "Complement":
        """Make the smaller subspace on which these covectors vanish too."""
        return Complement(self.operators, [*self.normals, *map(self.covector, normals)])

    def vector(self, z: Array) -> Array:
        return self._subtract(z, self.normals, self._images)

    def covector(self, r: Array) -> Array:
        return self._subtract(r, self._images, self.normals)

    def precondition(self, r: Array) -> Array:
        return self.vector(self.operators.precondition(self.covector(r)))

    def smooth(self, r: Array) -> Array:
        return self.vector(self.operators.smooth(self.covector(r)))

    def shifted(self, growth: float) -> "Complement":
        return Complement(self.operators.shifted(growth), list(self.normals))

    def restrict(self, operator: Linear) -> Linear:
        return lambda z: self.covector(operator(z))

    def pencil(self) -> Pencil:
        """Pose H w = λ A w here."""
        whole = self.operators
        hessian, metric = self.restrict(whole.hessian), self.restrict(whole.metric)
        return Pencil(
            whole.level, hessian, metric, self.precondition, whole.parts, smooth=self.smooth
        )

    def _subtract(self, z: Array, tests: Array, along: Array) -> Array:
        return z - total(self._comm, tests @ z) @ along if len(tests) else z


def orthonormalise(gram: Array) -> Array:
    """Give, as rows, the weights that make vectors orthonormal. Dependent ones are dropped."""
    lengths = np.diag(gram)
    scales = np.divide(1, np.sqrt(np.abs(lengths)), out=0 * lengths, where=lengths > 0)
    spread, axes = np.linalg.eigh(scales[:, None] * (gram + gram.T) / 2 * scales)
    kept = spread > _DEPENDENT * spread.max(initial=0)
    return (scales[:, None] * axes[:, kept] / np.sqrt(spread[kept])).T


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
            odd = self._keep(OddFunctions(level, self._across, angular.stiffness))
            self._riesz, self._is_free = odd.riesz, self._is_free * odd.is_free

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        if not may_be_alone(self.level.comm, error):
            self._resources.close()

    @cached_property
    def real(self) -> Operators:
        """The operators for changes of the field as it is."""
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
        return bool(self.level.problem.field.phase_changes(self.point.x))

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

    def _assemble(self, form: ufl.Form, others: list[Linear], is_soft: bool) -> Operators:
        level, anyhow = self.level, PETSc.Mat.Structure.DIFFERENT
        level.functional.frozen(self.point.x)
        sparse = self._keep(
            Operator(level.assembler.matrix(level.assembler.prepare(form, is_novel=True)))
        )
        if self.point.multiplier:
            sparse.matrix.axpy(-self.point.multiplier, level.mass.matrix, anyhow)
        if self.angular is not None:
            sparse.matrix.axpy(self.angular.stiffness, self._across.matrix, anyhow)
            self._hold(sparse.matrix, 1.0)
        riesz = (self._factor(sparse.matrix) if is_soft else None) or self._riesz
        free = self._is_free
        return Operators(
            level,
            free,
            hessian=_on_complex(lambda w: sum((free * other(w) for other in others), sparse(w))),
            metric=_on_complex(self._riesz.inner),
            mass=_on_complex(self._mass),
            precondition=_on_complex(lambda r: riesz.precondition(free * r)),
            smooth=_on_complex(lambda r: self._riesz.precondition(free * r)),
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


def _on_complex(operator: Linear) -> Callable[[Any], Any]:
    return lambda z: operator(z.real) + 1j * operator(z.imag) if np.iscomplexobj(z) else operator(z)
