"""How the energy behaves along rays: near u = 0, and for large u."""

import math

import numpy as np

from nmom_fem.errors import InputError
from nmom_fem.levels.level import Level
from nmom_fem.runtime.parallel import Array, anywhere, dot, largest

INFINITESIMAL = 1e-30  # a height at which any smooth force is linear


def find_landscape(level: Level) -> Array:
    """Find A⁻¹1, which is high where the domain is wide and a is small."""
    return level.riesz.solve(level.functional.l2.volumes, 1e-6)


def normalise_height(level: Level, x: Array) -> Array:
    return x / (largest(level.comm, np.abs(x)) or 1.0)


def find_residual_at_zero(level: Level) -> Array:
    """Assemble E′(0). Raises InputError if it is not finite."""
    with np.errstate(all="ignore"):
        residual = level.functional.residual(np.zeros(level.assembler.size))
    if anywhere(level.comm, not np.isfinite(residual).all()):
        raise InputError(
            "the energy is not finite near u = 0, so it is not C², which breaks assumption A1; "
            "look for a coefficient or a potential that is not finite there, or write abs(u)^q in "
            "place of u^q"
        )
    return residual


def find_way_down(level: Level) -> Array | None:
    """Find a direction in which E falls from 0 faster than a quadratic, as with a source."""
    residual = find_residual_at_zero(level)
    if level.functional.power is not None:
        return None
    if level.assembler.lift is not None:
        return normalise_height(level, -level.riesz.solve(normalise_height(level, residual), 1e-6))
    downhill = -level.riesz.precondition(normalise_height(level, residual))
    landscape = level.riesz.precondition(level.functional.l2.volumes)
    for direction in (downhill, landscape, -landscape):
        v = normalise_height(level, direction)
        near = _slope_over_height(level, v, INFINITESIMAL)
        if near < 0 and (
            level.problem.is_quasilinear
            or near < 1.1 * _slope_over_height(level, v, 1e10 * INFINITESIMAL)
        ):
            return v
    return None


def _slope_over_height(level: Level, v: Array, height: float) -> float:
    return dot(level.comm, level.functional.residual(height * v), v) / height


def measure_growth(level: Level) -> float:
    """Find the power q with which the local force grows like u^q where it focuses."""
    if level.functional.power is not None and not level.problem.nonlocal_terms:
        return level.functional.power if level.functional.may_focus() else 1.0
    # Only at degree 1 has each load the sign of its density.
    level = level.cheapest.linear or level.cheapest
    return max(_measure_growth_toward(level, sign) for sign in (1, -1))


def measure_repulsion(level: Level) -> float:
    """Find the power with which the local force grows where it repels least; 1 if it attracts."""
    level = level.cheapest.linear or level.cheapest
    return min(_measure_growth_toward(level, sign, repels=True) for sign in (1, -1))


def _measure_growth_toward(level: Level, sign: int, repels: bool = False) -> float:
    """Compare the force at the two greatest heights at which it does not overflow."""
    for heights in ((1e10, 1e12), (20, 40), (2, 4)):
        with np.errstate(all="ignore"):
            states = [sign * height * level.assembler.ones() for height in heights]
            forces = [-sign * level.functional.local_residual(x) for x in states]
        if not anywhere(level.comm, not np.isfinite(forces).all()):
            is_free = level.assembler.ones() > 0
            low, high = (largest(level.comm, force[is_free]) * (1 - 2 * repels) for force in forces)
            return math.log(high / low, heights[1] / heights[0]) if min(low, high) > 0 else 1.0
    return 1.0
