"""The maximum of the energy along a ray s v, as a scalar root search."""

import math
from collections.abc import Callable

_TOLERANCE, _NOISE = 2e-13, 1e-9  # of log s
_SHORTEST_SECANT = 1e-6  # below it, rounding would spoil the slope
_MOST_EVALUATIONS = 120
_LONGEST_STEP = 25.0  # in log s
_FARTHEST = 300.0


class RaySearch:
    """Finds where rise(s) = E′(sv)v / s‖v‖² turns negative, and learns how steeply it does.

    For a pure power, log(1 - rise) is a line in log s, of slope p - 1. Secant steps on that are
    safeguarded by a bracket.
    """

    def __init__(self) -> None:
        self._growth: float | None = None

    def __call__(self, rise: Callable[[float], float]) -> float | None:
        """The root, at which `rise` was last called; None if there is none."""
        low, high, t, reach = -math.inf, math.inf, 0.0, 1.0
        growth, previous, is_probe = self._growth, None, False
        for _ in range(_MOST_EVALUATIONS):
            value = rise(math.exp(t))
            excess = math.log1p(-value) if -math.inf < value < 1 else math.nan
            # An overflow counts as beyond the peak.
            low, high = (t, high) if value > 0 else (low, t)
            if previous and abs(t - previous[0]) > _SHORTEST_SECANT:
                secant = (excess - previous[1]) / (t - previous[0])
                growth = secant if secant > 0 else growth
            step = -excess / (growth or 2.0)
            is_slow = previous is not None and not (is_probe or abs(excess) < abs(previous[1]) / 2)
            is_tight = high - low < _TOLERANCE and math.isfinite(excess)
            is_trusted = growth is not None and (not is_slow or high - low < math.inf)
            is_near = is_trusted and abs(step) <= (_NOISE if is_slow else _TOLERANCE)
            # Far below the peak a degenerate energy is flat too, but there the rise grows.
            has_fallen = previous is not None and previous[1] < 0 and not (is_slow or is_probe)
            if is_tight or (is_near and (has_fallen or high - t < 1)):
                self._growth = growth
                return math.exp(t)
            # A start that is nearly right must still move far enough to show the slope.
            is_blind = growth is None and previous is None and abs(step) < 10 * _SHORTEST_SECANT
            is_probe = is_blind or (is_near and not is_probe)
            step = (1 if value > 0 else -1) * 10 * _SHORTEST_SECANT if is_probe else step
            previous = t, excess
            t += max(-_LONGEST_STEP, min(step, _LONGEST_STEP))
            if math.isnan(excess) or is_slow or not low < t < high:
                t, reach = _fall_back(low, high, reach), min(2 * reach, _LONGEST_STEP)
            if abs(t) > _FARTHEST or t == previous[0]:
                break
        return None


def _fall_back(low: float, high: float, reach: float) -> float:
    if math.isinf(high):
        return low + reach
    return high - reach if math.isinf(low) else (low + high) / 2
