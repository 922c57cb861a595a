"""Newton's method for the nearest root of an objective's equation, whatever its Morse index.

Each step minimises the linearised residual over a Krylov space, within a trust region. The
equation may have borders: a pin's conditions, or the parameter of a branch as one more unknown.
"""

import math

import numpy as np
from mpi4py import MPI

from nmom_fem.manifolds.protocol import Gradient, Point
from nmom_fem.optimize.objective import Model, Objective
from nmom_fem.optimize.steps import Step
from nmom_fem.runtime.parallel import Array, dot, dots, total

_MOST_KRYLOV_VECTORS = 120
_DAMPINGS = np.array([1e-30, *np.geomspace(1e-10, 1e8, 120)])
_SMALLEST_RADIUS = 1e-3  # of the residual
# So many steps that together leave more than this share of the residual have met no root.
_PATIENCE, _POOR_PROGRESS = 6, 0.7


class Newton:
    """Calling it gives the step; `accept` is the step rule. Radii are relative to ‖u‖_H."""

    def __init__(
        self, objective: Objective, largest_radius: float = 0.5, least_forcing: float = 1e-4
    ) -> None:
        self._least_forcing = least_forcing  # the least share of its residual that a step aims at
        self.objective, self._largest, self._radius = objective, largest_radius, largest_radius / 2
        self._norms: list[float] = []
        self._latest: tuple[Point, Gradient] | None = None

    def gradient(self, point: Point) -> Gradient:
        """Find the gradient, unless `accept` just has."""
        if self._latest is None or self._latest[0] is not point:
            self._latest = point, self.objective.gradient(point)
        return self._latest[1]

    def forget(self) -> bool:
        self._latest = None
        return False

    def __call__(self, point: Point, gradient: Gradient) -> Array:
        forcing = min(0.03, max(gradient.norm / point.norm, self._least_forcing))
        with self.objective.model(point) as model:
            self._krylov = KrylovSpace(self.objective.comm, model, model.residual, forcing)
        return self._step(point)

    def accept(self, point: Point, gradient: Gradient, direction: Array) -> Step | None:
        self._norms.append(before := gradient.norm / point.norm)
        if len(self._norms) > _PATIENCE and before > _POOR_PROGRESS * self._norms[-_PATIENCE - 1]:
            return None
        while True:
            new = self.objective.retract(point, direction)
            after = self.gradient(new).norm / new.norm if new else math.inf
            agreement = (1 - after / before) / max(1 - self._left, 1e-12)
            if agreement > 0.7:
                self._radius = min(self._largest, max(self._radius, 2 * self._length))
            elif not agreement > 0.2:
                self._radius = self._length / 2
            if new is not None and agreement > 0.02:
                return Step(new, self._length)
            if not self._radius >= _SMALLEST_RADIUS * min(1, before):
                return None
            direction = self._step(point)

    def _step(self, point: Point) -> Array:
        step, length, self._left = self._krylov.solve(self._radius * point.norm)
        self._length = length / point.norm
        return -step


class DeflatedNewton(Newton):
    """Newton's method on the residual times Π(1 + ‖r‖²/‖u - r‖²), over the objective's `roots` r.

    That has every root but those (Farrell, Birkisson and Funke 2015). Its step is a multiple of the
    plain one. It must climb over the ridges of the residual, so no step is checked.
    """

    def accept(self, point: Point, gradient: Gradient, direction: Array) -> Step | None:
        new = self.objective.retract(point, direction)
        return None if new is None else Step(new, self._length)

    def _step(self, point: Point) -> Array:
        step, length, _ = self._krylov.solve()
        comm, inner, growth = self.objective.comm, self.objective.manifold.riesz.inner, 0.0
        for root in self.objective.roots:
            image = inner(gap := point.x - root)
            square, along = dots(comm, (gap, image), (step, image))
            growth += 2 * along / (square * (1 + square / point.norm**2) + 1e-300)
        factor = 1 / (1 - growth or 1)
        self._length = min(abs(factor) * length / point.norm, self._radius)
        return -math.copysign(self._length * point.norm / (length or 1), factor) * step


class KrylovSpace:
    """Arnoldi's basis for a model and a load, orthonormal in the preconditioner's metric.

    It grows until the residual can be cut to `forcing` times the load. Collective.
    """

    def __init__(self, comm: MPI.Comm, model: Model, load: Array, forcing: float) -> None:
        count, vector = _MOST_KRYLOV_VECTORS, model.precondition(load)
        vectors, covectors = np.empty((2, count + 1, len(load)))
        matrix, size = np.zeros((count + 1, count)), math.sqrt(abs(dot(comm, load, vector)))
        vectors[0], covectors[0] = vector / size, load / size
        left_null = np.ones(1)  # of the matrix so far; its first share is the least residual
        for k in range(1, count + 1):
            image = model.hessian(vectors[k - 1])
            matrix[:k, k - 1] = total(comm, vectors[:k] @ image)
            image -= matrix[:k, k - 1] @ covectors[:k]
            vector = model.precondition(image)
            matrix[k, k - 1] = length = math.sqrt(abs(dot(comm, image, vector)))
            if not length > 1e-10:
                break
            left_null = np.append(left_null, -(left_null @ matrix[:k, k - 1]) / length)
            if np.linalg.norm(left_null) * forcing > 1:
                break
            vectors[k], covectors[k] = vector / length, image / length
        self._comm, self._size = comm, size
        self._basis, self._matrix = vectors[:k], np.nan_to_num(matrix[: k + 1, :k])
        self._svd = np.linalg.svd(self._matrix, full_matrices=False)

    def solve(self, radius: float = math.inf) -> tuple[Array, float, float]:
        """Solve within a radius by Levenberg and Marquardt's damping.

        Returns the solution, its length, and the share of the load that it leaves.
        """
        left, values, right = self._svd
        damped = values * self._size * left[0] / (values**2 + _DAMPINGS[:, None])
        lengths = np.linalg.norm(damped, axis=1)
        least = min(np.count_nonzero(lengths > radius), len(lengths) - 1)
        length = min(float(lengths[least]), radius)  # even the most damping may leave it longer
        weights = damped[least] @ right * (length / (lengths[least] or 1))
        remainder = self._matrix @ weights
        remainder[0] -= self._size
        found = weights, length, float(np.linalg.norm(remainder) / self._size)
        weights, length, share = self._comm.bcast(found)
        return weights @ self._basis, length, share
