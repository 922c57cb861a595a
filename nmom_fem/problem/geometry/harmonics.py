"""The perturbations that a reduced mesh hides."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class AngularMode:
    """Perturbations f(r) Y(angles), which add `stiffness` / r² to -Δ and vanish at r = 0."""

    order: int
    stiffness: int
    multiplicity: int
    holds_translations: bool


def count_harmonics(dimension: int, order: int) -> int:
    """Count the homogeneous polynomials of that degree, less those that are r² times another."""
    polynomials = math.comb(order + dimension - 1, order)
    return polynomials - (math.comb(order + dimension - 3, order - 2) if order > 1 else 0)
