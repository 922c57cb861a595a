"""Pseudo-arclength continuation of one branch, with the events along it."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from nmom_fem.analysis.error.truncation import Tail
from nmom_fem.analysis.extrema import extrema
from nmom_fem.analysis.resolution import resolves_peak
from nmom_fem.analysis.vortices import find_density
from nmom_fem.mesh.tagged import is_whole_space
from nmom_fem.runtime.parallel import Array, dot, total
from nmom_fem.solver.run import Run
from nmom_fem.studies.branch.corrector import Corrector
from nmom_fem.studies.branch.diagram import Branch, BranchPoint, Diagram, Event
from nmom_fem.studies.branch.events import (
    Root,
    Sharpener,
    Station,
    interpolate,
    is_along,
    locate,
)
from nmom_fem.studies.branch.family import WATCHED, Family, Node, Stability

_FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP = 0.04, 0.1, 1e-5  # in arclength
_TURN, _DRIFT = 0.3, 0.25  # at most, in a step: the tangent's angle, and an eigenvalue near 0
_TOO_CLOSE = 2e-3  # an eigenvalue so small that an uneven mesh may bend the branch aside there
_MOST_POINTS = 500
_UNBOUNDED = 1e6  # times the state's first size


class _End(Exception):
    def __init__(self, reason: str, failed: bool = False) -> None:
        super().__init__(reason)
        self.failed = failed


def describe(family: Family, node: Node) -> dict[str, Any]:
    """The fields that points and events share."""
    manifold = family.at(node.value)
    point, level = manifold.point(node.x), manifold.level
    assert point is not None
    extremes = extrema(find_density(point.u) if level.problem.is_complex else point.u)
    heights = extremes.max_value, extremes.min_value
    if level.problem.is_complex:
        heights = math.sqrt(heights[0]), math.sqrt(max(heights[1], 0))
    mass = level.functional.l2.squared_norm(level.assembler.lifted(point.x))
    energy = 0.0 if abs(point.energy) < 1e-150 else point.energy
    return {
        "value": float(node.value),
        "energy": energy,
        "max_value": heights[0],
        "min_value": heights[1],
        "mass": mass,
    }


def measure_size(family: Family, node: Node, direction: Array) -> float:
    """The H-norm of a change along which the equation stops being linear, or else of the state."""
    functional, comm = family.at(node.value).functional, family.anchor.comm
    own, unit = family.norm(node.x), direction / family.norm(direction)
    at_rest, size = functional.residual(node.x), own or 1.0

    def bend(size: float) -> float:
        with np.errstate(all="ignore"):
            rises = [
                dot(comm, functional.residual(node.x + s * size * unit) - at_rest, unit) / s
                for s in (1, -1, 1e-3)
            ]
        return max(abs(rise - rises[2]) for rise in rises[:2]) / size

    for _ in range(40):
        if bend(size) < 1 or size <= own:
            break
        size /= 2
    limit = 1e3 * own or 1e12
    while size < limit and bend(1.5 * size) < 1:
        size *= 1.5
    return size if size < limit else own or 1.0


class Tracer:
    """`keep` is called after each step, with the diagram as it should be saved."""

    def __init__(
        self,
        run: Run,
        family: Family,
        diagram: Diagram,
        max_value: float | None,
        keep: Callable[[], None],
    ) -> None:
        self.run, self.family, self.diagram = run, family, diagram
        self.max_value, self.keep = max_value, keep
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

    def trace(self, branch: Branch, corrector: Corrector, station: Station) -> None:
        """From its last point, which is `station`, to its end."""
        step, first_size = _FIRST_STEP, corrector.size
        try:
            while True:
                self.keep()
                self._check_limits(branch, station, first_size)
                self.family.move_anchor(station.node)
                corrector.size = max(first_size, self.family.norm(station.node.x))
                station = replace(station, tangent=corrector.unit(station.tangent))
                station, step = self._advance(branch, corrector, station, step)
                self.add_point(branch, station)
        except _End as end:
            branch.ended, branch.failed = str(end), end.failed
        self.run.progress.say(f"branch {self.diagram.branches.index(branch)} ends: {branch.ended}")
        self.keep()

    def _check_limits(self, branch: Branch, station: Station, first_size: float) -> None:
        last, (low, high) = branch.points[-1], sorted(self.family.span)
        if (last.value <= low and station.tangent.value < 0) or (
            last.value >= high and station.tangent.value > 0
        ):
            raise _End(f"{self.diagram.parameter} reached {last.value:g}, the end of its range")
        if self.max_value is not None and max(last.max_value, -last.min_value) > self.max_value:
            raise _End(f"max |u| passed {self.max_value:g}")
        manifold = self.family.at(last.value)
        point = manifold.point(station.node.x)
        assert point is not None
        if self.family.norm(point.x) > _UNBOUNDED * first_size:
            raise _End("the solution grows without bound")
        if manifold.level.assembler.lift is None and not resolves_peak(manifold, point):
            raise _End("the mesh no longer resolves the peak")
        if is_whole_space(manifold.level.problem.mesh) and last.mass:
            tail = Tail(manifold, point)
            if (tail.reach(1e-3) > 0.8 * tail.box).any():
                raise _End("the solution has outgrown the box; give a larger size")
        if len(branch.points) >= _MOST_POINTS:
            raise _End(f"it has {_MOST_POINTS} points, the most for one branch", failed=True)

    def _advance(
        self, branch: Branch, corrector: Corrector, old: Station, step: float
    ) -> tuple[Station, float]:
        """The next station, after recording the events before it; and the step to take from it."""
        hops = 0
        while step >= _SHORTEST_STEP:
            self.run.poll()
            new, strain = self._try_step(corrector, old, step)
            if new is not None and hops < 2 and self._is_too_close(corrector, old, new):
                step, hops = 1.25 * step, hops + 1
                continue
            if (
                new is not None
                and strain <= 1.25**hops
                and self._record_events(branch, corrector, old, new)
            ):
                return new, min(_LONGEST_STEP, step * min(1.6, 0.7 / max(strain, 1e-3)))
            step /= 2
        raise _End("Newton's method fails, however short the step", failed=True)

    def _try_step(
        self, corrector: Corrector, old: Station, step: float
    ) -> tuple[Station | None, float]:
        """With its strain, which is above 1 if the step was too long to be trusted."""
        guess, normal, (low, high) = (
            old.node.plus(step, old.tangent),
            old.tangent,
            sorted(self.family.span),
        )
        frozen = old.stability.orbit
        found = (
            corrector.correct(guess, normal, frozen, 0.5 * step)
            if low <= guess.value <= high
            else None
        )
        beyond = found.node if found else guess
        if not low <= beyond.value <= high:
            end = min(max(beyond.value, low), high)
            share = (end - old.node.value) / (beyond.value - old.node.value)
            guess = Node(old.node.x + share * (beyond.x - old.node.x), end)
            normal = Node(np.zeros_like(guess.x), math.copysign(1, beyond.value - end))
            found = corrector.correct(guess, normal, frozen, 0.5 * step) if share > 0 else None
        if found is None or (stability := self.examine(found.node, old.stability)) is None:
            return None, math.inf
        turn = math.acos(np.clip(corrector.product(old.tangent, found.tangent), -1, 1))
        values = list(zip(old.stability.values, stability.values, strict=False))
        drift = max(
            (abs(a - b) for a, b in values if min(abs(a), abs(b)) < WATCHED or a * b < 0), default=0
        )
        strain = max(turn / _TURN, drift / _DRIFT, found.steps / 7)
        if self._has_swapped_modes(old.stability, stability):
            strain = max(strain, 2 if step > 1e-3 else 0)
        return Station(found.node, found.tangent, stability), strain

    def _has_swapped_modes(self, old: Stability, new: Stability) -> bool:
        """Whether two eigenvalues have crossed 0 in opposite ways, which the index hides."""
        fewer, more = sorted(
            ([w for w in s.vectors[: s.crossed] if w is not None] for s in (old, new)), key=len
        )
        if not fewer:
            return False
        images = np.array([self.family.anchor.riesz.inner(w) for w in more])
        overlaps = total(self.run.comm, np.array(fewer) @ images.T)
        return bool(np.linalg.svd(overlaps, compute_uv=False).min() < 0.5)

    def _is_too_close(self, corrector: Corrector, old: Station, new: Station) -> bool:
        if new.node.value in self.family.span:
            return False
        modes = zip(new.stability.values, old.stability.values, new.stability.vectors, strict=False)
        return any(
            abs(now) < min(_TOO_CLOSE, 0.2 * abs(before))
            and not is_along(corrector, w, new.tangent)
            for now, before, w in modes
        )

    def _record_events(
        self, branch: Branch, corrector: Corrector, old: Station, new: Station
    ) -> bool:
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
            raise _End("it is closed: it has come back to one of its own events")
        branch.events.append(event)
        self.run.progress.say(f"{event.kind} at {self.diagram.parameter} = {event.value:.10g}")
        for number, other in enumerate(self.diagram.branches):
            if (
                other is not branch
                and event.kind == "fold"
                and any(are_same(event, e, self.family.width) for e in other.events)
            ):
                raise _End(f"it joins branch {number} at a fold")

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
        raise _End(f"it meets {name}, beyond which it is its own mirror image")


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
