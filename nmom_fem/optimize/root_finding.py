"""Newton's method for the nearest critical point on a manifold, whatever its Morse index.

Each step minimises the linearised residual over a Krylov space, within a trust region.
"""

import math

import numpy as np

from nmom_fem.manifolds.protocol import Gradient, Manifold, Point
from nmom_fem.optimize.steps import Step
from nmom_fem.optimize.trust_region import Model, quadratic_model
from nmom_fem.runtime.parallel import Array, dot, total

_MOST_KRYLOV_VECTORS = 80
_FIRST_RADIUS, _LARGEST_RADIUS, _SMALLEST_RADIUS = 0.25, 0.5, 1e-3  # relative to ‖u‖_H
# So many steps that together leave more than this share of the residual have met no root.
_PATIENCE, _POOR_PROGRESS = 6, 0.7


class RootFinder:
    """Calling it gives the step; `accept` is the step rule."""

    def __init__(self, manifold: Manifold) -> None:
        self.manifold, self._radius = manifold, _FIRST_RADIUS
        self._norms: list[float] = []

    def gradient(self, point: Point) -> Gradient:
        return self.manifold.preconditioned_gradient(point)

    def forget(self) -> bool:
        return False

    def __call__(self, point: Point, gradient: Gradient) -> Array:
        forcing = min(0.03, max(gradient.norm / point.norm, 1e-4))
        with quadratic_model(self.manifold, point) as model:
            self._basis, self._matrix, self._size = self._lanczos(model, point.residual, forcing)
        return self._step(point)

    def accept(self, point: Point, gradient: Gradient, direction: Array) -> Step | None:
        self._norms.append(before := gradient.norm / point.norm)
        if len(self._norms) > _PATIENCE and before > _POOR_PROGRESS * self._norms[-_PATIENCE - 1]:
            return None
        while True:
            new = self.manifold.retract(point, direction)
            after = self.gradient(new).norm / new.norm if new else math.inf
            agreement = (1 - after / before) / max(1 - self._left, 1e-12)
            if agreement > 0.7:
                self._radius = min(_LARGEST_RADIUS, max(self._radius, 2 * self._length))
            elif not agreement > 0.2:
                self._radius = self._length / 2
            if new is not None and agreement > 0.02:
                return Step(new, self._length)
            if self._radius < _SMALLEST_RADIUS * min(1, before):
                return None
            direction = self._step(point)

    def _lanczos(self, model: Model, residual: Array, forcing: float) -> tuple[Array, Array, float]:
        """A basis, orthonormal in the preconditioner's metric, and the Hessian's matrix in it."""
        comm, count = self.manifold.comm, _MOST_KRYLOV_VECTORS
        vectors, covectors = np.empty((2, count + 1, len(residual)))
        matrix, vector = np.zeros((count + 1, count)), model.precondition(residual)
        size = math.sqrt(abs(dot(comm, residual, vector)))
        vectors[0], covectors[0] = vector / size, residual / size
        for k in range(1, count + 1):
            image = model.hessian(vectors[k - 1])
            matrix[:k, k - 1] = total(comm, vectors[:k] @ image)
            image -= matrix[:k, k - 1] @ covectors[:k]
            vector = model.precondition(image)
            matrix[k, k - 1] = length = math.sqrt(abs(dot(comm, image, vector)))
            if (
                not length > 1e-10
                or abs(np.linalg.qr(matrix[: k + 1, :k], "complete")[0][0, k]) < forcing
            ):
                break
            vectors[k], covectors[k] = vector / length, image / length
        return vectors[:k], np.nan_to_num(matrix[: k + 1, :k]), size

    def _step(self, point: Point) -> Array:
        """Levenberg and Marquardt's, with the least damping that keeps it within the region."""
        left, values, right = np.linalg.svd(self._matrix, full_matrices=False)
        pull, radius = self._size * left[0], self._radius * point.norm
        for damping in (1e-30, *np.geomspace(1e-10, 1e8, 120)):
            weights = -(values * pull / (values**2 + damping)) @ right
            if (length := float(np.linalg.norm(weights))) <= radius:
                break
        remainder = self._matrix @ weights
        remainder[0] += self._size
        found = weights, length / point.norm, float(np.linalg.norm(remainder)) / self._size
        weights, self._length, self._left = self.manifold.comm.bcast(found)
        return weights @ self._basis
