"""A metric assembled: the matrix A with its solver, and the state at which it is taken."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import ufl
from petsc4py import PETSc

from nmom_fem.discrete.assembly import Assembler, Bilinear
from nmom_fem.discrete.matrix_free import MatrixFree
from nmom_fem.discrete.riesz import RieszMap
from nmom_fem.levels.functional import Functional
from nmom_fem.mesh.measures import diameter
from nmom_fem.problem.constraints import Multipliers
from nmom_fem.problem.metrics import Metric
from nmom_fem.runtime.parallel import Array, Linear, dot, dots

_STALE = 0.07  # a state's relative change that pays for taking the metric anew
_LEVEL = 1e-9  # the squared relative change across the domain, below which it is rounding
_SOFTEST = 1e-3  # of the stiffness, that nonlocal terms may leave
_SLANT = (1.0, 0.6, 0.3)  # of a probe that has a slope along every axis


@dataclass(frozen=True)
class Followed:
    """The state at which a metric is taken, with its typical stiffness and squared wavenumber."""

    x: Array
    multipliers: Multipliers
    stiffness: float
    rate: float
    added: float  # to the stiffness, by nonlocal terms


class InnerProduct:
    """Assembles its matrix on first use, and again after it has followed a state."""

    def __init__(
        self,
        metric: Metric,
        assembler: Assembler,
        solver_for: Callable[[PETSc.Mat | MatrixFree], RieszMap],
        is_matrix_free: bool = False,
    ) -> None:
        self.metric, self._assembler, self._solver_for = metric, assembler, solver_for
        self._is_matrix_free = is_matrix_free
        self.followed: Followed | None = None
        self._borrowed: RieszMap | None = None
        self._riesz: RieszMap | None = None
        self._lift_image: Array | None = None
        self._followed_image: Array | None = None
        self._slopes: tuple[Array, float] | None = None  # the latest, after its state

    @property
    def riesz(self) -> RieszMap:
        if self._riesz is None:
            self._riesz = self._borrowed or self._solver_for(self._assemble())
        return self._riesz

    @cached_property
    def first_stiffness(self) -> float:
        """The principal part over the Laplacian; 1 where that needs a state."""
        if self.metric.is_laplacian or self.metric.problem.is_quasilinear:
            return 1.0
        x = self._assembler.constrained(1 + self._assembler.nodes[0] @ _SLANT / self._diameter)
        own, plain = dots(self._assembler.comm, (x, self._principal(x)), (x, self.laplace(x)))
        return own / plain if own * plain > 0 else 1.0

    def borrow(self, riesz: RieszMap) -> None:
        """Use the matrix of another level with the same unknowns, and never follow a state."""
        self._borrowed = riesz

    def norm(self, x: Array) -> float:
        """Measure a state with its boundary values."""
        comm, lift = self._assembler.comm, self._assembler.lift
        square = dot(comm, x, self.riesz.inner(x))
        if lift is not None:
            self._lift_image = self.action(lift) if self._lift_image is None else self._lift_image
            square += dot(comm, 2 * x + lift, self._lift_image)
        return math.sqrt(max(square, 0.0))

    def slopes(self, x: Array) -> float:
        """Integrate |∇u|² for a state with its boundary values."""
        if self._slopes is None or self._slopes[0] is not x:
            whole = self._assembler.lifted(x)
            self._slopes = x, dot(self._assembler.comm, whole, self.laplace(whole))
        return self._slopes[1]

    def is_stale(self, x: Array, image: Array) -> bool:
        """Tell whether x, with `image` = A x, is far from the state that was last followed."""
        if self.followed is None:
            return True
        if self._followed_image is None:
            self._followed_image = self.riesz.inner(self.followed.x)
        change = x - self.followed.x, image - self._followed_image
        moved, size = dots(self._assembler.comm, change, (x, image))
        return abs(moved) > _STALE**2 * size

    def follow(self, x: Array, multipliers: Multipliers, functional: Functional) -> bool:
        """Take the metric at this state; False if it stays as it was."""
        if self._borrowed or not self.metric.can_follow:  # the energy may hold such a matrix too
            return False
        comm, whole = self._assembler.comm, self._assembler.lifted(x)
        slopes, squares = self.slopes(x), dot(comm, x, functional.l2.mass(x))
        is_constant = abs(slopes) * self._diameter**2 < _LEVEL * squares
        if not squares > 0 or (is_constant and self.metric.problem.is_quasilinear):
            return False
        # The domain's own wavenumber keeps the metric positive for a state that is nearly constant.
        rate = max(slopes / squares if any(multipliers) else 0, self._diameter**-2)
        u = self._assembler.function(whole)
        stiffness = self.first_stiffness if is_constant else 1.0
        if not (self.metric.is_laplacian or is_constant):
            self.metric.follow(u, multipliers, stiffness, rate)
            stiffness = dot(comm, whole, self._principal(whole)) / slopes
        added = 0.0 if is_constant else functional.added_stiffness(x) / slopes
        self.metric.stiffen(added := max(added, (_SOFTEST - 1) * stiffness))
        self.metric.follow(u, multipliers, stiffness, rate)
        self.followed = Followed(x, multipliers, stiffness, rate, added)
        self.close()
        return True

    def close(self) -> None:
        if self._riesz is not None and not self._borrowed:
            self._riesz.close()
        self._riesz = self._lift_image = self._followed_image = None

    @cached_property
    def action(self) -> Linear:
        """The product with the metric's form, on and to all unknowns, with no matrix."""
        return self._assembler.action(self._begun_form)

    def _assemble(self) -> PETSc.Mat | MatrixFree:
        if self._is_matrix_free:
            return MatrixFree(self._assembler, self._begun_form, 1.0, self.action)
        return self._assembler.matrix(self._form)

    @cached_property
    def _form(self) -> Bilinear:
        return self._assembler.prepare(self._begun_form)

    @cached_property
    def _begun_form(self) -> ufl.Form:
        if self.metric.can_follow and self.followed is None:
            self.metric.begin(self.first_stiffness)
        return self.metric.form

    @cached_property
    def _diameter(self) -> float:
        return diameter(self.metric.problem.mesh)

    @cached_property
    def _principal(self) -> Linear:
        return self._assembler.action(self.metric.principal_form())

    @cached_property
    def laplace(self) -> Linear:
        """The product with ∫ ∇u·∇v, on and to all unknowns."""
        return self._assembler.action(self.metric.problem.laplace_form())
