"""The maximum of the energy along a ray s v, as the root of rise(s) = E′(sv)v / s‖v‖².

For a pure power, the excess log(1 - rise) is a line in t = log s, of slope p - 1. So the search
takes secant steps on that, within a bracket, and keeps the slope for the next ray.
"""

import math
from collections.abc import Callable

_TOLERANCE, _NOISE = 2e-13, 1e-9  # of t
_SHORTEST_SECANT = 1e-6  # below it, rounding would spoil the slope
_PROBE = 10 * _SHORTEST_SECANT
_MOST_EVALUATIONS = 120
_LONGEST_STEP, _FARTHEST = 25.0, 300.0  # of t


class RaySearch:
    """Finds where the rise turns negative."""

    def __init__(self) -> None:
        self._slope: float | None = None

    def __call__(self, rise: Callable[[float], float]) -> float | None:
        """Find the root, at which `rise` was last called; None if there is none."""
        secant = _Secant(self._slope)
        for _ in range(_MOST_EVALUATIONS):
            secant.record(rise(math.exp(secant.t)))
            if secant.is_at_peak():
                self._slope = secant.slope
                return math.exp(secant.t)
            if not secant.advance():
                break
        return None


class _Secant:
    """One search: its bracket, and its last two trials."""

    def __init__(self, slope: float | None) -> None:
        self.t, self.slope, self._excess = 0.0, slope, math.nan
        self._low, self._high, self._reach = -math.inf, math.inf, 1.0
        self._previous: tuple[float, float] | None = None  # t and its excess
        self._is_probe = self._is_slow = False
        self._is_first = True

    def record(self, rise: float) -> None:
        self._excess = math.log1p(-rise) if -math.inf < rise < 1 else math.nan
        # An overflow counts as beyond the peak.
        self._low, self._high = (self.t, self._high) if rise > 0 else (self._low, self.t)
        if self._previous is None:
            return
        t, excess = self._previous
        # The first step only guessed the slope. A leap after it could pass a summit and its valley.
        share, self._is_first = 1 if self._is_first else 1 / 2, False
        self._is_slow = not (self._is_probe or abs(self._excess) < share * abs(excess))
        if abs(self.t - t) > _SHORTEST_SECANT and (self._excess - excess) / (self.t - t) > 0:
            self.slope = (self._excess - excess) / (self.t - t)

    def is_at_peak(self) -> bool:
        if self._high - self._low < _TOLERANCE and math.isfinite(self._excess):
            return True
        # Far below the peak a degenerate energy is flat too, but there the rise grows.
        was_below = self._previous is not None and self._previous[1] < 0
        has_fallen = was_below and not (self._is_slow or self._is_probe)
        return self._is_near_root() and (has_fallen or self._high - self.t < 1)

    def advance(self) -> bool:
        """Choose the next trial; False if there is none."""
        step = self._step()
        # A start that is nearly right must still move far enough to show the slope.
        is_blind = self.slope is None and self._previous is None and abs(step) < _PROBE
        self._is_probe = is_blind or (self._is_near_root() and not self._is_probe)
        if self._is_probe:
            step = _PROBE if self.t == self._low else -_PROBE
        self._previous = self.t, self._excess
        self.t += max(-_LONGEST_STEP, min(step, _LONGEST_STEP))
        if math.isnan(self._excess) or self._is_slow or not self._low < self.t < self._high:
            self.t, self._reach = self._fall_back(), min(2 * self._reach, _LONGEST_STEP)
        return abs(self.t) <= _FARTHEST and self.t != self._previous[0]

    def _step(self) -> float:
        return -self._excess / (self.slope or 2.0)

    def _is_near_root(self) -> bool:
        if self._is_slow and self._high - self._low == math.inf:
            return False
        tolerance = _NOISE if self._is_slow else _TOLERANCE
        return self.slope is not None and abs(self._step()) <= tolerance

    def _fall_back(self) -> float:
        """Bisect the bracket, or widen it where it is open."""
        if math.isinf(self._high):
            return self._low + self._reach
        return self._high - self._reach if math.isinf(self._low) else (self._low + self._high) / 2
