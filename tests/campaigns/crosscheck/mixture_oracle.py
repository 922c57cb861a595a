"""The least energy of a mixture in one variable, by descents from many arrangements."""

from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import numpy as np
from oracle import Space, function_of_x
from scipy import linalg, optimize, sparse

RANDOM_STARTS = 24


@dataclass(frozen=True)
class Mixture:
    """On (-1, 1) or the unit ball; with `reach`, on the line or in space, cut off there."""

    masses: list
    interactions: list
    traps: list
    dimension: int | None = None
    dirichlet: str = "all"
    reach: float | None = None

    @cached_property
    def space(self):
        ends = (-1,) if self.dimension else (0, -1)
        held = {"all": ends, "none": (), "left": (0,)}[self.dirichlet]
        end, cells = self.reach or 1, 36 if self.reach and not self.dimension else 18
        return Space(
            np.linspace(0 if self.dimension else -end, end, cells + 1), self.dimension, held, 9
        )

    @cached_property
    def potentials(self):
        return np.array([function_of_x(trap)(self.space.x) for trap in self.traps])

    @cached_property
    def _sparse(self):
        return sparse.csr_array(self.space.B), sparse.csr_array(self.space.K)

    def energy_and_gradient(self, rows):
        """Of the rows once they are scaled to their masses."""
        (values, stiffness), weights, masses = self._sparse, self.space.w, np.array(self.masses)
        u = rows @ values.T
        scales = np.sqrt(masses / (u**2 @ weights))[:, None]
        rows, u = scales * rows, scales * u
        felt, bend = np.array(self.interactions) @ u**2, rows @ stiffness
        energy = (rows * bend).sum() / 2 + ((self.potentials + felt / 2) * u**2).sum(0) @ weights
        gradient = bend + (2 * (self.potentials + felt) * u * weights) @ values
        multipliers = ((gradient * rows).sum(axis=1) / masses)[:, None]
        return energy, scales * (gradient - multipliers * ((u * weights) @ values))

    def least(self):
        space, count = self.space, len(self.masses)
        mean = self.potentials.mean(axis=0)
        factor = linalg.cholesky(space.K + space.times(2 * (mean - mean.min()) + 10))
        root = linalg.inv(factor)

        def objective(z):
            energy, gradient = self.energy_and_gradient(z.reshape(count, -1) @ root.T)
            return energy, (gradient @ root).ravel()

        def descend(rows, steps):
            rows = (
                rows * np.sqrt(self.masses / np.einsum("ki,ki->k", rows @ space.M, rows))[:, None]
            )
            limits = {
                "maxiter": steps,
                "maxfun": 2 * steps,
                "ftol": 1e-15,
                "gtol": 1e-9,
                "maxcor": 20,
            }
            start = (rows @ factor.T).ravel()
            end = optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=limits)
            return end.fun, end.x.reshape(count, -1) @ root.T

        wide = np.exp(-((3 * space.nodes / (self.reach or np.inf)) ** 2))
        found = [descend(np.tile(wide, (count, 1)), 300)]
        found += [descend(rows, 150) for rows in self._arrangements(found[0][1])]
        return min(descend(rows, 3000)[0] for _, rows in sorted(found, key=lambda f: f[0])[:5])

    def _arrangements(self, mixed):
        """Give stretches of the cloud to the components: in each order, and at random."""
        nodes, count, random = self.space.nodes, len(self.masses), np.random.default_rng(0)
        cloud = np.linalg.norm(mixed, axis=0)
        before = np.cumsum(cloud * (self.space.M @ cloud)) / sum(self.masses)
        plans = [
            (np.cumsum(np.take(self.masses, order))[:-1] / sum(self.masses), order)
            for order in permutations(range(count))
        ]
        for _ in range(RANDOM_STARTS):
            owners = random.permutation(
                [*range(count), *random.integers(count, size=random.integers(1, 4))]
            )
            plans.append((np.sort(random.uniform(0.05, 0.95, len(owners) - 1)), owners))
        for cuts, owners in plans:
            own = np.take(owners, np.searchsorted(cuts, before)) == np.arange(count)[:, None]
            yield cloud * (own + 0.03)
        for _ in range(RANDOM_STARTS // 3):
            places = random.uniform(nodes[0], nodes[-1], (count, 1)) * (0.6 if self.reach else 1)
            yield np.exp(-(((nodes - places) / (0.15 * nodes[-1])) ** 2)) + 1e-6
