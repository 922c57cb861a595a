"""The maximum of the energy along a ray s v, as a scalar root search."""

import math
from collections.abc import Callable

_TOLERANCE = 2e-14
_MOST_EVALUATIONS = 120
_LONGEST_STEP = 25.0  # in log s
_FARTHEST = 300.0


def peak_of_ray(ratio: Callable[[float], float], growth: float) -> tuple[float, float] | None:
    """Solve ratio(s) = 1, where E rises for ratio < 1 and falls beyond; None without a root.

    Secant steps in log-log coordinates, where a pure power is a line of slope `growth`, are
    safeguarded by a bracket. Returns the root, at which `ratio` was last called, and the slope.
    """
    low, high, t = -math.inf, math.inf, 0.0
    previous: tuple[float, float] | None = None
    reach = 1.0
    for _ in range(_MOST_EVALUATIONS):
        value = ratio(math.exp(t))
        excess = math.log(value) if 0 < value < math.inf else math.nan
        # An overflow counts as beyond the peak.
        low, high = (t, high) if value < 1 else (low, t)
        if previous and 1e-6 < abs(excess - previous[1]) < math.inf:
            secant = (excess - previous[1]) / (t - previous[0])
            growth = secant if secant > 0 else growth
        is_noise = previous is not None and 1e-10 > abs(excess) >= abs(previous[1]) / 2
        if abs(excess) <= _TOLERANCE or is_noise:
            return math.exp(t), growth
        is_slow = previous is not None and not abs(excess) < abs(previous[1]) / 2
        previous = t, excess
        t -= max(-_LONGEST_STEP, min(excess / growth, _LONGEST_STEP))
        if math.isnan(excess) or is_slow or not low < t < high:
            t, reach = _fallback(low, high, reach), min(2 * reach, _LONGEST_STEP)
        if abs(t) > _FARTHEST or t == previous[0]:
            break
    return None


def _fallback(low: float, high: float, reach: float) -> float:
    if math.isinf(high):
        return low + reach
    return high - reach if math.isinf(low) else (low + high) / 2
