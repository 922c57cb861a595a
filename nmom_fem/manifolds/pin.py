"""A phase condition, which keeps an iterate from drifting along the orbit of a symmetry.

A mesh tilts that valley slightly. Following the tilt takes hundreds of steps, and gains less than
the discretisation error.
"""

import numpy as np
from mpi4py import MPI

from nmom_fem.runtime.parallel import Array, Linear, total


class Pin:
    """Preconditioned covectors that `release` returns are steps s with `conditions` · s = 0."""

    def __init__(
        self, comm: MPI.Comm, orbit: Array, conditions: Array, precondition: Linear
    ) -> None:
        self.comm, self.orbit, self._conditions = comm, orbit, conditions
        vectors = np.array([precondition(condition) for condition in conditions])
        self._duals = np.linalg.solve(total(comm, conditions @ vectors.T), vectors)
        self._slopes = total(comm, orbit @ conditions.T)

    def release(self, covector: Array) -> Array:
        """Take away the force that the conditions bear."""
        return covector - total(self.comm, self._duals @ covector) @ self._conditions

    def tilt(self, residual: Array) -> float:
        """How much the energy changes along the orbit, for each radian."""
        return float(np.linalg.norm(self._slopes @ total(self.comm, self._duals @ residual)))
