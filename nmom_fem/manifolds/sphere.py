"""The functions of prescribed mass ∫|u|² = M: a sphere, or one for each group of components."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from nmom_fem.levels.functional import Functional
from nmom_fem.levels.level import Level
from nmom_fem.manifolds.free import Free
from nmom_fem.manifolds.hypersurface import Hypersurface
from nmom_fem.manifolds.protocol import Manifold, Point, Projection
from nmom_fem.problem.constraints import Masses
from nmom_fem.runtime.parallel import Array, Linear, dot


def feasible_set(level: Level) -> Manifold:
    """Make the set of all states that meet the problem's constraints."""
    return Sphere(level) if level.problem.constraints.count else Free(level)


class Sphere(Hypersurface):
    morse_index = 0
    is_bounded = True
    is_cone = False

    def __init__(self, level: Level) -> None:
        super().__init__(level)
        assert isinstance(level.problem.constraints, Masses)
        self._masses = level.problem.constraints
        self._sum = partial(self._masses.sum_by_group, level.assembler)
        self._spread = partial(self._masses.spread, level.assembler)

    def point(self, x: Array) -> Point | None:
        normal = self.functional.l2.mass(x)
        squares = self._sum(x, normal)
        if not ((squares > 0) & (squares < math.inf)).all():
            return None
        scales = np.sqrt(self._masses.values / squares)
        x, normal = self._spread(scales) * x, self._spread(scales) * normal
        (energy, residual), image = self.functional.energy_and_residual(x), self.riesz.inner(x)
        multipliers = tuple((self._sum(residual, x) / self._masses.values).tolist())
        residual -= self._spread(multipliers) * normal
        norm, stretch = math.sqrt(dot(self.comm, image, x)), float(scales.min())
        point = self._point(
            x, energy, residual, image, norm, stretch=stretch, multipliers=multipliers
        )
        self._normal = (point.x, normal) if point else None
        return point

    def find_normal(self, point: Point) -> Array:
        return self.functional.l2.mass(point.x)

    def pair(self, covector: Array, vector: Array) -> Array | float:
        if self._masses.count == 1:
            return super().pair(covector, vector)
        return self._spread(self._sum(covector, vector))

    def retracted_along(self, point: Point) -> list[Array]:
        return [self._spread(row) * point.x for row in np.eye(self._masses.count)]

    def perturbations(self, point: Point) -> Projection:
        return self.projection(point)

    @contextmanager
    def hessian(self, point: Point) -> Iterator[Linear]:
        multipliers = self._spread(point.multipliers)
        with self.functional.hessian(point.x) as hessian:
            yield lambda w: hessian(w) - multipliers * self.level.mass(w)

    def lagrangian(self, functional: Functional, x: Array, point: Point) -> tuple[float, Array]:
        energy, residual = functional.energy_and_residual(x)
        masses, assembler, normal = self._masses, functional.assembler, functional.l2.mass(x)
        excesses = masses.sum_by_group(assembler, x, normal) - masses.values
        residual -= masses.spread(assembler, point.multipliers) * normal
        return energy - float(excesses @ point.multipliers) / 2, residual

    def energy_scale(self, point: Point) -> float:
        return point.norm**2 / 2
