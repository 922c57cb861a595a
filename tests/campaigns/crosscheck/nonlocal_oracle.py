"""The oracle's equation with Kirchhoff's and Coulomb's terms, by dense matrices."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from oracle import Equation, Space
from scipy import linalg, optimize


@dataclass(frozen=True)
class NonlocalEquation(Equation):
    """E has (kirchhoff/4)(∫u′²)² + (coulomb/4)∫φu² too, with φ = 0 where u is held."""

    kirchhoff: float = 0
    coulomb: float = 0

    @cached_property
    def space(self):
        """On the line the cells are smaller in the middle, for the narrow peaks of high powers."""
        if self.dimension or not self.reach:
            return super().space
        return Space(self.reach * np.sinh(np.linspace(-2, 2, 51)) / np.sinh(2), None, (0, -1))

    @cached_property
    def stiffness_factor(self):
        return linalg.cho_factor(self.space.K)

    def potential(self, u):
        """At the quadrature points. Beyond a cut-off it is that of a point charge."""
        space, density = self.space, (self.space.B @ u) ** 2
        if not self.coulomb:
            return 0 * density
        inside = space.B @ linalg.cho_solve(self.stiffness_factor, space.load(density))
        if not self.reach:
            return inside
        power = self.dimension - 2
        return inside + space.w @ density / (space.area * power * self.reach**power)

    def energy(self, u):
        space = self.space
        repulsion = self.coulomb * space.w @ (self.potential(u) * (space.B @ u) ** 2)
        return super().energy(u) + (self.kirchhoff * (u @ space.K @ u) ** 2 + repulsion) / 4

    def residual(self, u):
        space, image = self.space, self.space.K @ u
        push = self.coulomb * space.load(self.potential(u) * (space.B @ u))
        return super().residual(u) + self.kirchhoff * (u @ image) * image + push

    def least_summit(self):
        """For an energy with one summit on each ray."""

        def objective(v):
            def slope(log_scale):
                return self.residual(np.exp(log_scale) * v) @ v

            high = next((t for t in range(-3, 14) if slope(t) < 0), None)
            if high is None:
                return 1e3, 0 * v
            scale = np.exp(optimize.brentq(slope, high - 1 if high > -3 else -30, high, xtol=1e-13))
            energy = self.energy(scale * v)
            return np.log(energy), scale * self.residual(scale * v) / energy

        if self.reach and not self.dimension:  # the wells lie near the middle, and F is even
            nodes, centres = self.space.nodes, np.linspace(-9, 9, 13)
            return np.exp(self.least(objective, [np.exp(-((nodes - c) ** 2)) for c in centres]))
        bumps = self.bumps((1, 2.5) if self.reach else (0.25, 0.7))[:: 1 if self.dimension else 3]
        negative = [-u for u in bumps[:: 1 if self.dimension else 2]]
        return np.exp(self.least(objective, bumps + negative))
