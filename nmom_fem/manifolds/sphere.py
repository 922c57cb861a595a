"""The functions of prescribed mass ∫|u|² = M."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from nmom_fem.discrete.functional import Functional
from nmom_fem.discrete.level import Level
from nmom_fem.manifolds.hypersurface import Hypersurface
from nmom_fem.manifolds.protocol import Point, Projection
from nmom_fem.runtime.parallel import Array, Linear, dot, dots

# A descent this long has met soft modes, as of a vortex lattice. A factor of the Hessian, taken
# so often, costs about as much as the steps between.
_REFACTOR_EVERY = 20
_FIRST_SHIFT, _LEAST_SHIFT = 0.02, 2e-4  # of the metric, added to make the Hessian positive


class Sphere(Hypersurface):
    morse_index = 0
    is_cone = False

    def __init__(self, level: Level) -> None:
        super().__init__(level)
        assert level.problem.mass is not None
        self.mass = level.problem.mass
        self._shift = _FIRST_SHIFT

    def point(self, x: Array) -> Point | None:
        weighted = self.functional.l2.mass(x)
        if not 0 < (square := dot(self.comm, x, weighted)) < math.inf:
            return None
        scale = math.sqrt(self.mass / square)
        x, weighted = scale * x, scale * weighted
        (energy, residual), image = self.functional.energy_and_residual(x), self.riesz.inner(x)
        pull, norm = dots(self.comm, (residual, x), (image, x))
        multiplier = pull / self.mass
        residual -= multiplier * weighted
        point = self._point(
            x, energy, residual, image, math.sqrt(norm), stretch=scale, multiplier=multiplier
        )
        self._normal = (point, weighted) if point else None
        return point

    def find_normal(self, point: Point) -> Array:
        return self.functional.l2.mass(point.x)

    def perturbations(self, point: Point) -> Projection:
        return self.projection(point)

    @contextmanager
    def hessian(self, point: Point) -> Iterator[Linear]:
        with self.functional.hessian(point.x) as hessian:
            yield lambda w: hessian(w) - point.multiplier * self.level.mass(w)

    def lagrangian(self, functional: Functional, x: Array, point: Point) -> tuple[float, Array]:
        (energy, residual), weighted = functional.energy_and_residual(x), functional.l2.mass(x)
        excess = dot(self.comm, x, weighted) - self.mass
        return energy - point.multiplier * excess / 2, residual - point.multiplier * weighted

    def energy_scale(self, point: Point) -> float:
        return point.norm**2 / 2

    def follows_state(self) -> bool:
        return not self.level.problem.is_steered

    @property
    def has_exact_preconditioner(self) -> bool:
        return self.level.sharp is None and super().has_exact_preconditioner

    def free_precondition(self, covector: Array) -> Array:
        return (self.level.sharp or self.riesz).precondition(covector)

    def refresh(self, point: Point, steps: int) -> bool:
        """A complex field has soft modes from the start, and needs its metric only as a norm."""
        is_complex = self.level.problem.is_complex
        can_factor = self.follows_state() and self.level.factor and not self.level.choice.options
        changed = not (is_complex and can_factor and self.level.followed) and super().refresh(
            point, steps
        )
        if steps == 0 or changed:
            self.level.sharpen(None)
        is_due = bool(can_factor) and steps % _REFACTOR_EVERY == 0 and (steps > 0 or is_complex)
        if is_due:
            self._factor_hessian(point)
        return changed or is_due

    def focus(self, point: Point) -> None:
        super().focus(point)
        self.level.sharpen(None)
        if self.level.problem.fields > 1 and self.level.factor and not self.level.choice.options:
            self._factor_hessian(point)

    def _factor_hessian(self, point: Point) -> None:
        level, shift = self.level, max(self._shift / 4, _LEAST_SHIFT)
        hessian = self.functional.hessian_matrix(point.x)
        hessian.axpy(-point.multiplier, level.mass.matrix, PETSc.Mat.Structure.SUBSET)
        while shift < 1:
            shifted = hessian.copy()
            shifted.axpy(shift, self.riesz.inner.matrix, PETSc.Mat.Structure.SUBSET)
            if level.sharpen(shifted):
                break
            shift *= 4
        hessian.destroy()
        self._shift = shift
