"""Enter the points of a branch in the diagram, and the events between them."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from nmom_fem.analysis.symmetry.copies import Signature, look_alike, take_signature
from nmom_fem.solver.dynamics.report import find_dynamics
from nmom_fem.solver.run import Run
from nmom_fem.studies.branch.corrector import Corrector
from nmom_fem.studies.branch.diagram import Branch, BranchPoint, Diagram, Event
from nmom_fem.studies.branch.event_refinement import EventRefiner
from nmom_fem.studies.branch.events import ContinuationPoint, Root, interpolate, locate
from nmom_fem.studies.branch.facts import Measure, describe
from nmom_fem.studies.branch.family import ExtendedState, Family
from nmom_fem.studies.branch.finer import FinerFamilies
from nmom_fem.studies.branch.indices import IndexRule
from nmom_fem.studies.branch.stability import VANISHED, Stability, find_stability

# The relative error within which two solutions on a branch's mesh may be one. It is loose, since
# beside an event a small error of the mesh moves them far.
ALIKE = 1e-3


class End(Exception):
    """A branch ends here, for the reason in the message."""

    def __init__(self, reason: str, failed: bool = False) -> None:
        super().__init__(reason)
        self.failed = failed


class Unresolved(End):
    """The mesh gives out here, as shown by what one degree more does."""

    def __init__(self, effect: str) -> None:
        super().__init__(
            f"the mesh no longer resolves it: one degree more {effect}. Unless a peak collapses, "
            "more cells or a higher degree go further"
        )


class Recorder:
    """Makes the diagram's entries, and raises End where an event shows that a branch is done.

    Its `stops` are the values at which a point is wanted, with the ends of the range.
    """

    def __init__(
        self,
        run: Run,
        family: Family,
        diagram: Diagram,
        wanted: Iterable[float] = (),
        measure: Measure | None = None,
    ) -> None:
        self.run, self.diagram, self.measure = run, diagram, measure
        self.stops = sorted({*family.span, *wanted})
        self.use(family)

    def use(self, family: Family) -> None:
        """Enter all further points on this family's mesh."""
        self.family, self.finer = family, FinerFamilies(self.run, family)
        self._refine = EventRefiner(self.run, self.finer)
        self._template = family.anchor.assembler.function(np.zeros(family.anchor.assembler.size))

    def stops_between(self, first: float, second: float) -> list[float]:
        return [stop for stop in self.stops if min(first, second) < stop < max(first, second)]

    def function(self, state: ExtendedState) -> fem.Function:
        """Make the function of a state, on the one space that all points share."""
        u = self._template.copy()
        u.x.array[: len(state.x)] = self.family.at(state).level.assembler.lifted(state.x)
        u.x.scatter_forward()
        return u

    def signature(self, state: ExtendedState) -> Signature:
        manifold, point = self.family.pose(state)
        return take_signature(manifold.level, point.x, point.energy, manifold.energy_scale(point))

    def examine(self, state: ExtendedState, near: Stability | int = 1) -> Stability | None:
        may_be_event = state.value in self.stops  # which no step can hop over
        return find_stability(self.run.symmetries, self.family, state, near, may_be_event)

    def add_point(
        self, branch: Branch, point: ContinuationPoint, last: Stability | None = None
    ) -> None:
        """Add the next point; `last` is the stability of the one before it."""
        state = point.state
        index = IndexRule(self.diagram, branch).carry(last, point.stability)
        facts, u = describe(self.family, state, self.measure), self.function(state)
        facts |= self._find_dynamics(state)
        branch.points.append(BranchPoint(**facts, u=u, state=state, morse_index=index))
        self.run.progress.update(
            f"branch {len(self.diagram.branches) - 1}: "
            f"{self.diagram.parameter} = {state.value:.6g}, index {index}"
        )

    def add_events(
        self, branch: Branch, corrector: Corrector, old: ContinuationPoint, new: ContinuationPoint
    ) -> bool:
        """Record the events of a step; False, with none, if it is too long to make sense of."""
        found: list[tuple[Root, Event]] = []
        at_ends = [each.state.value in self.family.span for each in (old, new)]
        rule = IndexRule(self.diagram, branch)
        for crossing in rule.list_crossings(old.stability, new.stability, at_ends):
            if not any(event.covers(crossing) for _, event in found):
                root = locate(self.run, corrector, old, new, crossing)
                if root is None or (root.is_fold and self._passes_stop(root, old, new)):
                    return False
                if (event := self._make_event(branch, corrector, root)) is None:
                    return False
                found.append((root, event))
        if _turns_back(corrector, old, new) and not any(root.is_fold for root, _ in found):
            return self._meet_central_branch(branch, corrector, old, new)
        for _, event in found:
            self._append(branch, event)
            if event.kind == "fold" and (others := self._list_sharing(branch, event)):
                raise End(f"it joins branch {others[0]} at a fold")
        return True

    def are_same(self, first: Event, second: Event) -> bool:
        """Tell whether two events are one, up to a symmetry and to their errors."""
        error = 3 * max(first.error_estimate or 1e-4, second.error_estimate or 1e-4, 1e-6)
        # Along a spiral all else agrees ever better, but each turn adds to the Morse index.
        return (
            first.crossing == second.crossing
            and abs(first.value - second.value) <= error * abs(first.value)
            and look_alike(first.signature, second.signature, max(error, ALIKE))
        )

    def _find_dynamics(self, state: ExtendedState) -> dict[str, Any]:
        found = find_dynamics(self.run, self.family.at(state).level, state.x)
        self.run.warn(*(f"at some points: {warning}" for warning in found.warnings))
        self.diagram.converged &= found.status is None
        return {"dynamics": found.record, "mode_shapes": found.shapes}

    def _passes_stop(self, turn: Root, *points: ContinuationPoint) -> bool:
        return any(self.stops_between(p.state.value, turn.point.state.value) for p in points)

    def _make_event(self, branch: Branch, corrector: Corrector, root: Root) -> Event | None:
        """Refine a root. None if the step has leapt from one branch to another that passes near."""
        refined = self._refine(corrector, root)
        if refined.is_lost:
            raise Unresolved(f"does not find an event at {root.point.state.value:.6g} again")
        if refined.imperfection > 3 * (refined.error or 0):
            return None
        if refined.imperfection:
            self.run.warn(
                f"the bifurcation at {refined.value:.6g} is broken up, by less than the mesh's "
                "error: on a finer mesh its branches may only pass near each other"
            )
        facts = describe(refined.family, refined.state, self.measure)
        facts["value"] = refined.value
        state = replace(root.point.state, x=corrector.without_noise(root.point.state.x))
        return Event(
            **facts,
            u=self.function(state),
            state=state,
            signature=self.signature(state),
            kind="fold" if root.is_fold and len(refined.crossings) == 1 else "bifurcation",
            multiplicity=len(refined.crossings),
            error_estimate=refined.error,
            after=len(branch.points) - 1,
            crossing=refined.crossings.start,
        )

    def _append(self, branch: Branch, event: Event) -> None:
        if any(self.are_same(event, earlier) for earlier in branch.events):
            raise End("it is closed: it has come back to one of its own events")
        branch.events.append(event)
        self.run.progress.say(f"{event.kind} at {self.diagram.parameter} = {event.value:.10g}")

    def _list_sharing(self, branch: Branch, event: Event) -> list[int]:
        """Number the other branches that have the same event."""
        others = [
            (n, other) for n, other in enumerate(self.diagram.branches) if other is not branch
        ]
        return [n for n, other in others if any(self.are_same(event, e) for e in other.events)]

    def _meet_central_branch(
        self, branch: Branch, corrector: Corrector, old: ContinuationPoint, new: ContinuationPoint
    ) -> bool:
        """End a branch that turns back with no fold: it is the side of a pitchfork."""
        share = old.tangent.value / (old.tangent.value - new.tangent.value)
        middle, across = interpolate(corrector, old, new, share)
        reach = 0.5 * max(abs(end.state.value - middle.value) for end in (old, new))
        forward, sides = middle.axis(0, math.copysign(1, old.tangent.value)), []
        for side in (-1, 1):
            guess, orbit = middle.plus(side * reach, forward), old.stability.orbit
            first = corrector.correct(guess, forward, [across.x, *orbit])
            found = first and (corrector.correct(first.state, forward, orbit) or first)
            if found is None or (stability := self.examine(found.state, old.stability)) is None:
                return False
            sides.append(ContinuationPoint(found.state, found.tangent, stability))
        fewer, more = sorted(side.stability.crossed for side in sides)
        if fewer == more or not (root := locate(self.run, corrector, sides[0], sides[1], fewer)):
            return False
        if self._passes_stop(root, old) or not (event := self._make_event(branch, corrector, root)):
            return False
        event.kind = "bifurcation"
        self._append(branch, event)
        known = self._list_sharing(branch, event)
        name = f"branch {known[0]}" if known else "a more symmetric branch"
        raise End(f"it meets {name}, beyond which it is its own mirror image")


def _turns_back(corrector: Corrector, old: ContinuationPoint, new: ContinuationPoint) -> bool:
    before, after = (corrector.shares(each.tangent)[0] for each in (old, new))
    return before * after < 0 and min(abs(before), abs(after)) > VANISHED
