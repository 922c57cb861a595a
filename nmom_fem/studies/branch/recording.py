"""Enter the points of a branch in the diagram, and the events between them."""

import math
from dataclasses import replace

import numpy as np
from dolfinx import fem

from nmom_fem.analysis.symmetry.copies import Signature, look_alike, take_signature
from nmom_fem.manifolds.protocol import error_unit
from nmom_fem.solver.run import Run
from nmom_fem.studies.branch.corrector import Corrector
from nmom_fem.studies.branch.diagram import Branch, BranchPoint, Diagram, Event
from nmom_fem.studies.branch.event_refinement import EventRefiner
from nmom_fem.studies.branch.events import SOFT, ContinuationPoint, Root, interpolate, locate
from nmom_fem.studies.branch.family import ExtendedState, Family
from nmom_fem.studies.branch.sizes import describe
from nmom_fem.studies.branch.stability import Stability, find_stability

# The relative error within which two solutions on a branch's mesh may be one. It is loose, since
# beside an event a small error of the mesh moves them far.
ALIKE = 1e-3
_VANISHED = 1e-7  # an eigenvalue, or the parameter's share of a tangent


class End(Exception):
    """A branch ends here, for the reason in the message."""

    def __init__(self, reason: str, failed: bool = False) -> None:
        super().__init__(reason)
        self.failed = failed


class Recorder:
    """Makes the diagram's entries, and raises End where an event shows that a branch is done."""

    def __init__(self, run: Run, family: Family, diagram: Diagram) -> None:
        self.run, self.family, self.diagram = run, family, diagram
        self._refine = EventRefiner(run, family)
        self._template = family.anchor.assembler.function(np.zeros(family.anchor.assembler.size))

    def function(self, state: ExtendedState) -> fem.Function:
        """Make the function of a state, on the one space that all points share."""
        u = self._template.copy()
        u.x.array[: len(state.x)] = self.family.at(state.value).level.assembler.lifted(state.x)
        u.x.scatter_forward()
        return u

    def signature(self, state: ExtendedState) -> Signature:
        manifold = self.family.at(state.value)
        point = manifold.point(state.x)
        assert point is not None
        return take_signature(manifold.level, point.x, point.energy, manifold.energy_scale(point))

    def examine(self, state: ExtendedState, near: Stability | int = 1) -> Stability | None:
        return find_stability(self.run.symmetries, self.family, state, near)

    def add_point(self, branch: Branch, point: ContinuationPoint) -> None:
        state, index = point.state, point.stability.spectrum.index
        facts, u = describe(self.family, state), self.function(state)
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
        for crossing in _list_new_crossings(branch, old.stability, new.stability):
            if not any(event.covers(crossing) for _, event in found):
                if (root := locate(self.run, corrector, old, new, crossing)) is None:
                    return False
                found.append((root, self._make_event(branch, corrector, root)))
        if self._turns_back(old, new) and not any(root.is_fold for root, _ in found):
            return self._meet_central_branch(branch, corrector, old, new)
        for _, event in found:
            self._append(branch, event)
            if event.kind == "fold" and (others := self._list_sharing(branch, event)):
                raise End(f"it joins branch {others[0]} at a fold")
        return True

    def are_same(self, first: Event, second: Event) -> bool:
        """Tell whether two events are one, up to a symmetry and to their errors."""
        error = 3 * max(first.error_estimate or 1e-4, second.error_estimate or 1e-4, 1e-6)
        gap = abs(first.value - second.value) / error_unit(first.value, self.family.width)
        return gap <= error and look_alike(first.signature, second.signature, max(error, ALIKE))

    def _turns_back(self, old: ContinuationPoint, new: ContinuationPoint) -> bool:
        before, after = old.tangent.value, new.tangent.value
        return before * after < 0 and min(abs(before), abs(after)) > _VANISHED * self.family.width

    def _make_event(self, branch: Branch, corrector: Corrector, root: Root) -> Event:
        with self.run.phase("refinement"):
            refined = self._refine(corrector, root)
            facts = describe(refined.family, refined.state)
        state = replace(root.point.state, x=corrector.without_noise(root.point.state.x))
        return Event(
            **facts,
            u=self.function(state),
            state=state,
            signature=self.signature(state),
            kind="fold" if root.is_fold and len(refined.crossings) == 1 else "bifurcation",
            multiplicity=len(refined.crossings),
            error_estimate=refined.error and float(refined.error),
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
        forward, sides = ExtendedState(0 * middle.x, math.copysign(1, old.tangent.value)), []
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
        event = replace(self._make_event(branch, corrector, root), kind="bifurcation")
        self._append(branch, event)
        known = self._list_sharing(branch, event)
        name = f"branch {known[0]}" if known else "a more symmetric branch"
        raise End(f"it meets {name}, beyond which it is its own mirror image")


def _list_new_crossings(branch: Branch, old: Stability, new: Stability) -> list[int]:
    """Number the eigenvalues that change sign in a step, in the order in which they do.

    Left out are one at which the step begins, and one that the last step recorded with its twin.
    """
    twins = [e for e in branch.events if e.after == len(branch.points) - 2 and e.multiplicity > 1]
    numbers = range(*sorted((old.crossed, new.crossed)))
    return [
        number
        for number in (numbers if old.crossed < new.crossed else reversed(numbers))
        if abs(old.value(number)) >= (SOFT if any(e.covers(number) for e in twins) else _VANISHED)
    ]
