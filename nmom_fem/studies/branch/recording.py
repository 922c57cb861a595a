"""Enter the points of a branch in the diagram, and the events between them."""

import math
from dataclasses import replace

import numpy as np
from dolfinx import fem

from nmom_fem.solver.run import Run
from nmom_fem.studies.branch.corrector import Corrector
from nmom_fem.studies.branch.diagram import Branch, BranchPoint, Diagram, Event
from nmom_fem.studies.branch.events import (
    Root,
    Sharpener,
    Station,
    interpolate,
    locate,
)
from nmom_fem.studies.branch.family import Family, Node, Stability
from nmom_fem.studies.branch.sizes import describe


class End(Exception):
    """Of a branch."""

    def __init__(self, reason: str, failed: bool = False) -> None:
        super().__init__(reason)
        self.failed = failed


class Recorder:
    def __init__(self, run: Run, family: Family, diagram: Diagram) -> None:
        self.run, self.family, self.diagram = run, family, diagram
        self._sharpen = Sharpener(run, family)
        self._template = family.anchor.assembler.function(np.zeros(family.anchor.assembler.size))

    def function(self, node: Node) -> fem.Function:
        """On one space, however many points there are."""
        u = self._template.copy()
        u.x.array[: len(node.x)] = self.family.at(node.value).level.assembler.lifted(node.x)
        u.x.scatter_forward()
        return u

    def examine(self, node: Node, near: Stability | None = None) -> Stability | None:
        guesses, index = (near.spectrum.vectors, near.spectrum.index) if near else (None, 1)
        return self.family.find_stability(self.run.invariance, node, guesses, index)

    def add_point(self, branch: Branch, station: Station) -> None:
        node, index = station.node, station.stability.morse_index
        point = BranchPoint(
            **describe(self.family, node), u=self.function(node), node=node, morse_index=index
        )
        branch.points.append(point)
        self.run.progress.update(
            f"branch {len(self.diagram.branches) - 1}: "
            f"{self.diagram.parameter} = {node.value:.6g}, index {index}"
        )

    def add_events(self, branch: Branch, corrector: Corrector, old: Station, new: Station) -> bool:
        """False, with none recorded, if the step must be shortened to make sense of them."""
        before, after = old.stability.crossed, new.stability.crossed
        crossings = list(
            range(before, after) if before < after else range(before - 1, after - 1, -1)
        )
        found: list[tuple[Root, Event]] = []
        for crossing in crossings:
            recent = [
                e for e in branch.events if e.after == len(branch.points) - 2 and e.multiplicity > 1
            ]
            if abs(old.stability.value(crossing)) < 1e-7 or any(
                _covers(e, crossing, old.stability) for e in recent
            ):
                continue  # the branch starts on that event, or it was recorded with its twin
            if any(0 <= crossing - event.crossing < event.multiplicity for _, event in found):
                continue
            if (root := locate(self.run, corrector, old, new, crossing)) is None:
                return False
            found.append((root, self._make_event(branch, corrector, root)))
        turns = (
            old.tangent.value * new.tangent.value < 0
            and min(abs(s.tangent.value) for s in (old, new)) > 1e-7 * self.family.width
        )
        if turns and not any(root.is_fold for root, _ in found):
            return self._meet_central_branch(branch, corrector, old, new)
        for _, event in found:
            self._append(branch, event)
        return True

    def _make_event(self, branch: Branch, corrector: Corrector, root: Root) -> Event:
        with self.run.phase("refinement"):
            sharp, node = self._sharpen(corrector, root), root.station.node
            facts = describe(sharp.family, sharp.node)
        return Event(
            **facts,
            u=self.function(node),
            node=node,
            kind="fold" if root.is_fold and len(sharp.crossings) == 1 else "bifurcation",
            multiplicity=len(sharp.crossings),
            error_estimate=sharp.error and float(sharp.error),
            after=len(branch.points) - 1,
            crossing=sharp.crossings.start,
        )

    def _append(self, branch: Branch, event: Event) -> None:
        if any(are_same(event, earlier, self.family.width) for earlier in branch.events):
            raise End("it is closed: it has come back to one of its own events")
        branch.events.append(event)
        self.run.progress.say(f"{event.kind} at {self.diagram.parameter} = {event.value:.10g}")
        for number, other in enumerate(self.diagram.branches):
            if (
                other is not branch
                and event.kind == "fold"
                and any(are_same(event, e, self.family.width) for e in other.events)
            ):
                raise End(f"it joins branch {number} at a fold")

    def _meet_central_branch(
        self, branch: Branch, corrector: Corrector, old: Station, new: Station
    ) -> bool:
        """The parameter turns back with no fold: this is a pitchfork, seen from its side branch."""
        share = old.tangent.value / (old.tangent.value - new.tangent.value)
        middle, across = interpolate(corrector, old, new, share)
        reach = 0.5 * max(abs(station.node.value - middle.value) for station in (old, new))
        forward, stations = Node(np.zeros_like(middle.x), math.copysign(1, old.tangent.value)), []
        for side in (-1, 1):
            guess = middle.plus(side * reach, forward)
            first = corrector.correct(guess, forward, [across.x, *old.stability.orbit])
            found = first and (corrector.correct(first.node, forward, old.stability.orbit) or first)
            if found is None or (stability := self.examine(found.node, old.stability)) is None:
                return False
            stations.append(Station(found.node, found.tangent, stability))
        crossed = [station.stability.crossed for station in stations]
        root = (
            locate(self.run, corrector, stations[0], stations[1], min(crossed))
            if crossed[0] != crossed[1]
            else None
        )
        if root is None:
            return False
        event = replace(self._make_event(branch, corrector, root), kind="bifurcation")
        self._append(branch, event)
        known = [
            n
            for n, other in enumerate(self.diagram.branches)
            if other is not branch
            and any(are_same(event, e, self.family.width) for e in other.events)
        ]
        name = f"branch {known[0]}" if known else "a more symmetric branch"
        raise End(f"it meets {name}, beyond which it is its own mirror image")


def _covers(event: Event, crossing: int, stability: Stability) -> bool:
    return (
        0 <= crossing - event.crossing < event.multiplicity
        and abs(stability.value(crossing)) < 0.02
    )


def are_same(first: Event, second: Event, width: float) -> bool:
    """Up to a symmetry, and to the errors."""
    blur = 3 * max(first.error_estimate or 1e-4, second.error_estimate or 1e-4, 1e-6)
    size = max(abs(first.value), 1e-2 * width)
    return (
        abs(first.value - second.value) <= blur * size
        and math.isclose(first.mass, second.mass, rel_tol=max(30 * blur, 1e-3), abs_tol=1e-12)
        and math.isclose(first.energy, second.energy, rel_tol=max(30 * blur, 1e-3), abs_tol=1e-12)
    )
