"""Labels that lie beside their curves, clear of all lines and of each other. Serial."""

from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from nmom_fem.plots.panels import PLAIN_TEXT
from nmom_fem.runtime.parallel import Array

# In shares of the axes: half of a letter's width and height, and the gap to the curve.
_LETTER, _GAP = np.array([0.0085, 0.018]), 0.012
_SAMPLES = 120  # of a line
_WAYS = [way for way in product((0, 1, -1), (1, -1, 0)) if any(way)]


class Labels:
    """Collects labels, and places them once the lines are drawn."""

    def __init__(self, axes: Axes) -> None:
        self.axes, self._wanted = axes, list[tuple[str, Array, float, dict[str, Any]]]()

    def add(self, text: str, curve: Array, along: float = 0.5, **style: Any) -> None:
        """Ask for a label about so far `along` a curve, or beside a single point."""
        self._wanted += [(text, curve, along, style)] * bool(len(curve))

    def place(self) -> None:
        axes = self.axes
        axes.autoscale_view()
        taken = np.vstack([np.empty((0, 2)), *(self._sample(s.get_xydata()) for s in axes.lines)])
        for text, curve, along, style in sorted(self._wanted, key=lambda label: len(label[1])):
            half, line = _LETTER * [len(text), 1], self._sample(curve)
            shares = np.clip(along + np.array([0, -1, 1, -2, 2, -3, -4]) / 10, 0.1, 0.97)
            anchors = line[(shares * (len(line) - 1)).astype(int)]
            places = (anchors[:, None] + np.multiply(_WAYS, half + _GAP)).reshape(-1, 2)
            hits = (np.abs(places[:, None] - taken) < half + _GAP / 2).all(axis=2).sum(axis=1)
            is_outside = (np.abs(places - 0.5) + half > 0.5).any(axis=1)
            x, y = place = places[np.argmin(hits + len(taken) * is_outside)]
            style |= {"transform": axes.transAxes, "in_layout": False, **PLAIN_TEXT}
            axes.text(x, y, text, ha="center", va="center", **style)
            spots = list(product(np.linspace(-1, 1, 2 * len(text) + 1), (-1, 0, 1)))
            taken = np.vstack([taken, *[place + half * spots] * 5])  # worse to hit than a line

    def _sample(self, curve: Any) -> Array:
        """Spread points evenly along a curve, in shares of the axes."""
        points = (self.axes.transScale + self.axes.transLimits).transform(curve)
        lengths = np.append(0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1)))
        marks = np.linspace(0, lengths[-1], _SAMPLES if lengths[-1] else 1)
        return np.column_stack([np.interp(marks, lengths, column) for column in points.T])
