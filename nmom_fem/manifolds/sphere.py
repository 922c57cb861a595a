"""The functions of prescribed mass ∫|u|² = M."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from nmom_fem.levels.functional import Functional
from nmom_fem.levels.level import Level
from nmom_fem.manifolds.free import Free
from nmom_fem.manifolds.hypersurface import Hypersurface
from nmom_fem.manifolds.protocol import Manifold, Point, Projection
from nmom_fem.problem.constraints import Mass
from nmom_fem.runtime.parallel import Array, Linear, dot, dots


def feasible_set(level: Level) -> Manifold:
    """Make the set of all states that meet the problem's constraints."""
    return Sphere(level) if level.problem.constraints.count else Free(level)


class Sphere(Hypersurface):
    morse_index = 0
    is_bounded = True
    is_cone = False

    def __init__(self, level: Level) -> None:
        super().__init__(level)
        assert isinstance(level.problem.constraints, Mass)
        self._mass = level.problem.constraints

    def point(self, x: Array) -> Point | None:
        normal = self._mass.normal(self.functional.l2, x)
        if not 0 < (square := dot(self.comm, x, normal)) < math.inf:
            return None
        scale = math.sqrt(self._mass.value / square)
        x, normal = scale * x, scale * normal
        (energy, residual), image = self.functional.energy_and_residual(x), self.riesz.inner(x)
        pull, norm = dots(self.comm, (residual, x), (image, x))
        multiplier = pull / self._mass.value
        residual -= multiplier * normal
        point = self._point(
            x, energy, residual, image, math.sqrt(norm), stretch=scale, multiplier=multiplier
        )
        self._normal = (point.x, normal) if point else None
        return point

    def find_normal(self, point: Point) -> Array:
        return self._mass.normal(self.functional.l2, point.x)

    def perturbations(self, point: Point) -> Projection:
        return self.projection(point)

    @contextmanager
    def hessian(self, point: Point) -> Iterator[Linear]:
        with self.functional.hessian(point.x) as hessian:
            yield lambda w: hessian(w) - point.multiplier * self.level.mass(w)

    def lagrangian(self, functional: Functional, x: Array, point: Point) -> tuple[float, Array]:
        energy, residual = functional.energy_and_residual(x)
        normal = self._mass.normal(functional.l2, x)
        excess = dot(self.comm, x, normal) - self._mass.value
        return energy - point.multiplier * excess / 2, residual - point.multiplier * normal

    def energy_scale(self, point: Point) -> float:
        return point.norm**2 / 2
