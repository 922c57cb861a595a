"""A phase condition, which keeps an iterate from drifting along the orbit of a symmetry.

A mesh tilts that valley slightly. Following the tilt takes hundreds of steps, and gains less than
the discretisation error.
"""

import numpy as np

from nmom_fem.manifolds.protocol import Manifold, Point
from nmom_fem.runtime.parallel import Array, Linear, total


class Pin:
    """Keeps steps H-orthogonal to an orbit, however the retraction moves them afterwards."""

    def __init__(
        self, manifold: Manifold, point: Point, orbit: list[Array], precondition: Linear
    ) -> None:
        self.comm, self.orbit = manifold.comm, np.array(orbit)
        along = manifold.retracted_along(point)
        moving, count = np.reshape(along, (len(along), len(point.x))), len(along)
        images = np.array([manifold.riesz.inner(row) for row in (*moving, *orbit)])
        overlaps = total(self.comm, moving @ images.T)
        shares = np.linalg.solve(overlaps[:, :count], overlaps[:, count:])
        self._conditions = images[count:] - shares.T @ images[:count]
        vectors = np.array([precondition(condition) for condition in self._conditions])
        gram = total(self.comm, self._conditions @ vectors.T)
        lengths = np.sqrt(np.outer(gram.diagonal(), gram.diagonal()))
        # Some of the directions may depend on the others.
        self._duals = np.linalg.pinv(gram / lengths, 1e-8) / lengths @ vectors

    def release(self, covector: Array) -> Array:
        """Take away the force that the pin bears."""
        return covector - total(self.comm, self._duals @ covector) @ self._conditions

    def tilt(self, residual: Array) -> float:
        """Measure how much the energy changes along the orbit, for each radian."""
        borne = residual - self.release(residual)
        return float(np.linalg.norm(total(self.comm, self.orbit @ borne)))
