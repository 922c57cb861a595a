"""How the energy behaves along rays: near u = 0, at its peaks, and for large u."""

import math

import numpy as np

from nmom_fem.discrete.functional import PowerFunctional
from nmom_fem.discrete.level import Level
from nmom_fem.errors import InputError
from nmom_fem.manifolds.protocol import Manifold
from nmom_fem.runtime.parallel import Array, anywhere, dot, largest

_HEIGHTS = 10.0 ** np.concatenate([np.arange(-24, -4, 4), np.arange(-4, 4, 0.25), range(4, 13, 2)])
_SEEN_BESIDE_BASE = 1e-5  # of its height; a smaller offset drowns in the base's own residual


def find_landscape(level: Level) -> Array:
    """A⁻¹1: high where the domain is wide and a is small."""
    return level.riesz.solve(level.functional.l2.volumes, 1e-6)


def normalise_height(level: Level, x: Array) -> Array:
    return x / (largest(level.comm, np.abs(x)) or 1.0)


def find_way_down(level: Level) -> Array | None:
    """A direction in which E falls from 0 faster than a quadratic, as with a source."""
    if isinstance(level.functional, PowerFunctional) and level.functional.power:
        return None
    with np.errstate(all="ignore"):
        residual = level.functional.residual(np.zeros(level.assembler.size))
    if anywhere(level.comm, not np.isfinite(residual).all()):
        raise InputError(
            "the energy is not finite near u = 0, so it is not C², which breaks assumption A1; "
            "look for a coefficient that is not finite, or write abs(u)^q in place of u^q"
        )
    if level.functional.power is not None:
        return None
    if level.assembler.lift is not None:
        return normalise_height(level, -level.riesz.solve(normalise_height(level, residual), 1e-6))
    downhill = -level.riesz.precondition(normalise_height(level, residual))
    landscape = level.riesz.precondition(level.functional.l2.volumes)
    for direction in (downhill, landscape, -landscape):
        v = normalise_height(level, direction)
        near = _slope_over_height(level, v, 1e-30)
        if near < 0 and (
            level.problem.is_quasilinear or near < 1.1 * _slope_over_height(level, v, 1e-20)
        ):
            return v
    return None


def _slope_over_height(level: Level, v: Array, height: float) -> float:
    return dot(level.comm, level.functional.residual(height * v), v) / height


def count_crossings(manifold: Manifold, direction: Array) -> int:
    """How often the energy's slope changes sign along a ray from the origin, over many decades."""
    level, base = manifold.level, manifold.base
    v, heights = normalise_height(level, direction), _HEIGHTS
    origin, rest = (base.x, base.residual) if base else (0.0, 0.0)
    if base is not None:
        heights = heights[heights > _SEEN_BESIDE_BASE * largest(level.comm, np.abs(base.u.x.array))]
    with np.errstate(all="ignore"):
        slopes = np.array(
            [dot(level.comm, level.functional.residual(origin + s * v) - rest, v) for s in heights]
        )
    finite = np.logical_and.accumulate(np.isfinite(slopes))
    if not finite[0]:
        return 0
    return int(np.count_nonzero(np.diff(slopes[finite] < 0, prepend=False)))


def measure_growth(level: Level) -> float:
    """The power q with which the force grows like u^q where it focuses."""
    if level.functional.power is not None:
        return level.functional.power
    # Only at degree 1 has each load the sign of its density.
    level = level.coarse or level
    level = level.linear or level
    x, powers = level.assembler.constrained(np.ones(level.assembler.size)), [1.0]
    for sign in (1, -1):
        for heights in ((1e10, 1e12), (20, 40), (2, 4)):
            with np.errstate(all="ignore"):
                forces = [-sign * level.functional.residual(sign * s * x) for s in heights]
            if not anywhere(level.comm, not np.isfinite(forces).all()):
                low, high = (largest(level.comm, force) for force in forces)
                powers += (
                    [math.log(high / low) / math.log(heights[1] / heights[0])]
                    if min(low, high) > 0
                    else []
                )
                break
    return max(powers)
