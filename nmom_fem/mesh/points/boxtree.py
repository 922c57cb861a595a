"""A hierarchy of bounding boxes, searched for many points at once."""

import numpy as np
from numpy.typing import NDArray

from nmom_fem.runtime.parallel import Array

type Positions = NDArray[np.intp]

_BRANCHES = 4  # children of each box


class BoxTree:
    """A tree of boxes, grouped in their given order, which should keep neighbours together."""

    def __init__(self, lower: Array, upper: Array) -> None:
        self._levels = [(lower, upper)]
        while len(lower) > 1:
            starts = np.arange(0, len(lower), _BRANCHES)
            lower, upper = np.minimum.reduceat(lower, starts), np.maximum.reduceat(upper, starts)
            self._levels.insert(0, (lower, upper))

    def containing(self, points: Array) -> tuple[Positions, Positions]:
        """Every pair (point, box) with the point in the box, ordered by point."""
        rows = np.arange(len(points))
        boxes = np.zeros_like(rows)
        for lower, upper in self._levels:
            rows = np.repeat(rows, _BRANCHES)
            boxes = (boxes[:, None] * _BRANCHES + np.arange(_BRANCHES)).ravel()
            kept = boxes < len(lower)
            rows, boxes = rows[kept], boxes[kept]
            for axis in range(points.shape[1]):
                x = points[rows, axis]
                kept = (lower[boxes, axis] <= x) & (x <= upper[boxes, axis])
                rows, boxes = rows[kept], boxes[kept]
        return rows, boxes
