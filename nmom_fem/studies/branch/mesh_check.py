"""Whether the points of a branch are still there one degree higher, with the same Morse index."""

from bisect import bisect_left
from dataclasses import replace
from functools import cache, partial

import numpy as np

from nmom_fem.analysis.morse import FLAT
from nmom_fem.analysis.resolution import is_resolved
from nmom_fem.errors import TooLargeError
from nmom_fem.mesh.change import NotPortableError
from nmom_fem.runtime.parallel import Array, largest
from nmom_fem.solver.accuracy.refinement import raise_degree
from nmom_fem.studies.branch.corrector import Corrector
from nmom_fem.studies.branch.diagram import Branch, Event
from nmom_fem.studies.branch.events import MOVED, SOFT, ContinuationPoint, is_along
from nmom_fem.studies.branch.family import ExtendedState
from nmom_fem.studies.branch.recording import Recorder, Unresolved
from nmom_fem.studies.branch.sizes import fit_corrector
from nmom_fem.studies.branch.stability import Stability, find_stability

_EVERY = 16  # points, of which only the last is tried unless it fails
_RECENT, _SHARE = 6, 0.3  # points, and the share of their parameter's range that a degree may shift


class MeshCheck:
    """Tries the latest point of one branch now and then, and cuts it back to the last good one."""

    def __init__(self, recorder: Recorder, branch: Branch) -> None:
        self.recorder, self.run, self.branch = recorder, recorder.run, branch
        self._good = 0  # the number of a point

    @property
    def is_due(self) -> bool:
        # An event with an estimate was found again one degree higher, which serves as a try.
        tried = [event.after for event in self.branch.events if event.error_estimate is not None]
        return len(self.branch.points) > max([self._good, *tried]) + _EVERY

    def __call__(self, corrector: Corrector) -> None:
        """Raises Unresolved if the mesh has given out."""
        branch, last = self.branch, len(self.branch.points) - 1
        find_doubt = cache(partial(self._find_doubt, corrector))
        if last <= self._good or not find_doubt(last):
            self._good = last
            return
        first = bisect_left(range(last), True, self._good + 1, key=lambda k: bool(find_doubt(k)))
        doubt = find_doubt(first)
        assert doubt is not None
        del branch.points[first:]
        self._good = first - 1
        branch.events = [event for event in branch.events if event.after < first - 1]
        raise Unresolved(doubt)

    def _find_doubt(self, last: Corrector, number: int) -> str | None:
        """Say what a higher degree does to a point; None if it keeps it."""
        recorder, before, point = self.recorder, *self.branch.points[number - 1 : number + 1]
        with self.run.phase("refinement"):
            recorder.family.move_anchor(point.state)
            if (stability := recorder.examine(point.state, point.morse_index)) is None:
                return None
            corrector = fit_corrector(recorder.family, point.state, stability.softest, last)
            chord = corrector.unit(point.state.plus(-1, before.state))
            here = ContinuationPoint(point.state, chord, stability)
            try:
                level = recorder.family.anchor
                finer = raise_degree(self.run, level, level.problem.degree + 1)
                corrector, guess, _ = recorder.finer.carry(corrector, here, finer)
            except (NotPortableError, TooLargeError):
                is_wide = is_resolved(*recorder.family.pose(point.state))
                return None if is_wide else "cannot be had, and the peak is only a cell or two wide"
            return self._compare(corrector, guess, number)

    def _compare(self, corrector: Corrector, guess: ContinuationPoint, number: int) -> str | None:
        state, old, comm = guess.state, guess.stability, self.run.comm
        frozen = old.orbit + _list_loose_modes(corrector, guess)
        if (found := corrector.correct(state, guess.tangent, frozen, MOVED)) is None:
            return "does not find the solution again"
        low, high = sorted(largest(comm, np.abs(each.x)) for each in (state, found.state))
        if high - low > MOVED * high and corrector.family.norm(corrector.without_noise(state.x)):
            return "changes its height"
        if abs(found.state.value - state.value) > self._allow_shift(corrector, number):
            return f"moves {self.recorder.diagram.parameter} about as far as the branch does"
        new = find_stability(self.run.symmetries, corrector.family, found.state, old)
        return "changes the Morse index" if new and self._has_other_index(new, number) else None

    def _allow_shift(self, corrector: Corrector, number: int) -> float:
        """Give the shift of the parameter that the branch's own course or its events explain."""
        recent = [p.value for p in self.branch.points[max(number - _RECENT, 0) : number + 1]]
        near = [event for event in self._list_events() if abs(event.after - number) <= _RECENT]
        errors = [3 * event.absolute_error for event in near]
        return _SHARE * float(np.ptp(recent)) + max([*errors, 1e-6 * corrector.value_sizes[0]])

    def _has_other_index(self, new: Stability, number: int) -> bool:
        """Tell whether the index has changed, and not because an event has moved past the point."""
        point, events = self.branch.points[number], self._list_events()
        near = [e for e in events if abs(e.value - point.value) <= 3 * e.absolute_error]
        is_open = [any(event.covers(mode) for event in near) for mode in range(len(new.values))]
        doubts = np.where(is_open, np.inf, FLAT)
        return not (new.values < -doubts).sum() <= point.morse_index <= (new.values < doubts).sum()

    def _list_events(self) -> list[Event]:
        """List the branch's events, with the one at which it begins."""
        origin, events = self.recorder.diagram.find_origin(self.branch), self.branch.events
        return events if origin is None else [replace(origin, after=-1), *events]


def _list_loose_modes(corrector: Corrector, point: ContinuationPoint) -> list[Array]:
    """List the soft modes that lead off the branch, along which Newton's method would slip."""
    change = ExtendedState(point.tangent.x, 0.0)
    change = corrector.unit(change) if corrector.length(change) > MOVED else change
    pairs = zip(point.stability.values, point.stability.vectors, strict=True)
    soft = [w for value, w in pairs if abs(value) < SOFT and w is not None]
    return [mode for mode in soft if not is_along(corrector, mode, change)]
