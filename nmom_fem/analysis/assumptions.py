"""Test the paper's assumptions A1 to A3 along rays through u = 0."""

from collections.abc import Iterable

import numpy as np

from nmom_fem.discrete.functional import PowerFunctional
from nmom_fem.discrete.level import Level
from nmom_fem.errors import InputError
from nmom_fem.runtime.parallel import Array, dot, largest

_HEIGHTS = 10.0 ** np.concatenate([np.arange(-24, -4, 4), np.arange(-4, 4, 0.25), range(4, 13, 2)])


def check_rays(level: Level, starts: Iterable[Array]) -> list[str]:
    """Raise InputError if E has no single maximum along the rays; otherwise return warnings."""
    if isinstance(level.functional, PowerFunctional):
        return []
    for start in starts:
        if (height := largest(level.comm, np.abs(start))) == 0:
            continue
        for ratios in [_scan(level, sign * start / height) for sign in (1, -1)]:
            if _has_peak(ratios):
                return _growth_warnings(level, ratios)
    raise InputError(
        "the energy has no maximum along the ray s ↦ E(s v), which breaks assumption A1: it "
        "rises for ever, as with a defocusing or merely quadratic term. It must fall for large u"
    )


def _scan(level: Level, v: Array) -> Array:
    """1 - E′(s v) v / (s ‖v‖²) over many decades of s: E rises where this is below 1."""
    square = dot(level.comm, v, level.riesz.inner(v))
    with np.errstate(all="ignore"):
        slopes = [dot(level.comm, level.functional.residual(s * v), v) for s in _HEIGHTS]
        ratios = 1 - np.array(slopes) / (_HEIGHTS * square)
    if not np.isfinite(ratios[0]):
        raise InputError(
            "the energy is not finite near u = 0, so it is not C², which breaks assumption A1; "
            "look for a coefficient that is not finite, or write abs(u)^q in place of u^q"
        )
    if ratios[0] >= 1:
        raise InputError(
            "the energy falls along a ray from u = 0 instead of rising to a maximum, which breaks "
            "assumptions A1 and A3: a sublinear or source term, or a quadratic term beyond λ₁, "
            "does that"
        )
    return ratios[np.logical_and.accumulate(np.isfinite(ratios))]


def _has_peak(ratios: Array) -> bool:
    crossings = np.count_nonzero(np.diff(ratios >= 1))
    if crossings > 1:
        raise InputError(
            "the energy has more than one critical point along the ray s ↦ E(s v), which breaks "
            "assumptions A1 and A2: a defocusing term wins at large u"
        )
    return crossings == 1


def _growth_warnings(level: Level, ratios: Array) -> list[str]:
    heights = _HEIGHTS[: len(ratios)]
    if level.dimension < 3 or ratios[-2] <= 0:
        return []
    power = 1 + np.log(ratios[-1] / ratios[-2]) / np.log(heights[-1] / heights[-2])
    if power < 5 - 1e-6:
        return []
    return [
        f"the nonlinearity grows like u^{power:.3g}, which is not subcritical in 3D: the "
        "continuous problem may have no ground state; check that the peak survives refinement"
    ]
