"""The Morse index along a branch: which eigenvalues pass 0, and which are too small to count."""

from dataclasses import replace

import numpy as np

from nmom_fem.analysis.morse import FLAT, NULL
from nmom_fem.runtime.parallel import Array
from nmom_fem.studies.branch.diagram import Branch, Diagram
from nmom_fem.studies.branch.events import SOFT
from nmom_fem.studies.branch.stability import VANISHED, Stability


class IndexRule:
    """Judges the step from a branch's last point."""

    def __init__(self, diagram: Diagram, branch: Branch) -> None:
        self.branch, self.origin = branch, diagram.find_origin(branch)
        last = len(branch.points) - 1
        # The mesh splits a multiple eigenvalue, so that its parts may pass 0 in two steps.
        self._split = [e for e in branch.events if e.after >= last - 1 and e.multiplicity > 1]

    def list_crossings(self, old: Stability, new: Stability, at_ends: list[bool]) -> list[int]:
        """Number the eigenvalues that pass 0, in the order in which they do.

        One that vanishes at a point belongs to the step in which it is negative, or at an end of
        the range to the only step there is.
        """

        def passes(number: int) -> bool:
            values = before, after = old.value(number), new.value(number)
            if abs(before) < SOFT and any(event.covers(number) for event in self._split):
                return False
            if min(abs(before), abs(after)) >= VANISHED:
                return before * after < 0 and abs(before - after) > self._noise(number)
            null = int(abs(after) < abs(before))
            return values[1 - null] < -FLAT or (values[1 - null] > FLAT and at_ends[null])

        numbers = filter(passes, range(max(len(old.values), len(new.values))))
        return sorted(numbers, key=lambda k: old.value(k) / (old.value(k) - new.value(k)))

    def carry(self, old: Stability | None, new: Stability) -> int:
        """Give the next point the index that the events lead to, if the eigenvalues allow it."""
        points, doubts = self.branch.points, self._list_doubts(new)
        fewest = int((new.values < -doubts).sum())
        if old is None:
            return fewest
        index = points[-1].morse_index
        for event in (event for event in self.branch.events if event.after == len(points) - 1):
            is_falling = new.value(event.crossing) < old.value(event.crossing)
            index += event.multiplicity if is_falling else -event.multiplicity
        if index < fewest and old.crossed == new.crossed:  # it was negative all along, but tiny
            points[:] = [replace(p, morse_index=p.morse_index + fewest - index) for p in points]
        was_clear = np.abs([*map(old.value, range(len(new.values)))]) > FLAT
        is_at_event = was_clear & (np.abs(new.values) < VANISHED)
        return int(np.clip(index, fewest, ((new.values < doubts) & ~is_at_event).sum()))

    def _list_doubts(self, stability: Stability) -> Array:
        """List how far from 0 each eigenvalue must be for its sign to count."""
        numbers = range(len(stability.values))
        is_split = [any(event.covers(number) for event in self._split) for number in numbers]
        return np.where(is_split, SOFT, np.maximum([*map(self._noise, numbers)], NULL))

    def _noise(self, number: int) -> float:
        """Give the mesh's error in a mode that turns the branch within a multiple kernel."""
        origin = self.origin
        is_turning = origin is not None and origin.multiplicity > 1 and origin.covers(number)
        return min(3 * (origin.error_estimate or 0), 10 * FLAT) if origin and is_turning else 0.0
