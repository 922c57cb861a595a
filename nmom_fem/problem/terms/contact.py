"""½ Σ B_jk ∫ |u_j|² |u_k|², for one or more real or complex fields."""

from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from nmom_fem.problem.forms import entries
from nmom_fem.problem.terms.potential import LocalPotential

if TYPE_CHECKING:
    from nmom_fem.problem.problem import Problem


@dataclass(eq=False)
class ContactInteraction(LocalPotential):
    strength: fem.Constant  # a number, or a symmetric matrix

    is_finite_at_zero = True

    @property
    def is_convex_in_density(self) -> bool:  # type: ignore[override]
        values = np.linalg.eigvalsh(np.atleast_2d(self.strength.value))
        return bool(values[0] >= -1e-14 * values[-1])

    @property
    def is_repulsive(self) -> bool:  # type: ignore[override]
        return self.is_convex_in_density or bool((self.strength.value >= 0).all())

    def potential(self, u: fem.Function) -> Expr:
        return -sum(a * a * felt for a, felt in zip(entries(u), self._felt(u), strict=True)) / 2

    def forces(self, u: fem.Function) -> list[Expr]:
        return [-2 * felt * a for a, felt in zip(entries(u), self._felt(u), strict=True)]

    def force_derivatives(self, u: fem.Function) -> list[Expr]:
        felt, pairs = self._felt(u), product(enumerate(entries(u)), repeat=2)
        return [
            -2 * (2 * self._between(u, i, j) * a * b + int(i == j) * felt[i])
            for (i, a), (j, b) in pairs
        ]

    def imaginary_form(self, problem: "Problem", tiny: Expr) -> ufl.Form:
        rows = zip(
            self._felt(problem.u), entries(problem.trial), entries(problem.test), strict=True
        )
        return sum(2 * felt * w * v for felt, w, v in rows) * problem.dx

    def homogeneity(self, problem: "Problem") -> float:
        return 4.0

    def _felt(self, u: fem.Function) -> list[Expr]:
        """List Σ B_jk |u_k|² for each component."""
        parts = list(enumerate(entries(u)))
        return [sum(self._between(u, i, j) * (b * b) for j, b in parts) for i, _ in parts]

    def _between(self, u: fem.Function, first: int, second: int) -> Expr:
        """Give the strength between the fields that two components belong to."""
        if not self.strength.ufl_shape:
            return self.strength
        width = len(entries(u)) // self.strength.ufl_shape[0]
        return self.strength[first // width, second // width]
