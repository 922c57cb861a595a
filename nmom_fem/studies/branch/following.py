"""Follow an event in two parameters.

The solutions then form a surface, and the events a curve on it, along which one eigenvalue is 0. A
step goes along the curve, and then across it to that eigenvalue's root. A fold's curve is smooth on
the surface even at a cusp, where its shadow among the parameters stops and turns back.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nmom_fem.runtime.parallel import Array
from nmom_fem.solver.run import Run
from nmom_fem.studies.branch.corrector import Corrector
from nmom_fem.studies.branch.diagram import Branch, Curve, CurvePoint, Cusp, Diagram, Event
from nmom_fem.studies.branch.event_refinement import EventRefiner, RefinedEvent
from nmom_fem.studies.branch.events import (
    FAINT_FORCE,
    MOST_STEPS,
    ContinuationPoint,
    Root,
    converge,
    measure_force,
    visit,
)
from nmom_fem.studies.branch.facts import describe
from nmom_fem.studies.branch.family import ExtendedState, Family
from nmom_fem.studies.branch.finer import FinerFamilies
from nmom_fem.studies.branch.recording import End, Unresolved
from nmom_fem.studies.branch.sizes import fit_corrector
from nmom_fem.studies.branch.stability import find_stability
from nmom_fem.studies.branch.tracing import (
    FIRST_STEP,
    LONGEST_STEP,
    MOST_POINTS,
    SHORTEST_STEP,
    TURN,
    require_room,
)

_DIFFERENCE = 1e-4  # in arclength, for an eigenvalue's slope
_AT_CUSP = 1e-3  # in arclength; the parameters err by about the square of the last step
_LEVEL = 1e-3  # of an eigenvalue's greatest slope across the curve, where two roots come together
_STEEP = 0.2  # the second parameter's share of the tangent, from which a point can keep its value


@dataclass(frozen=True)
class _Node:
    """A root, whose own tangent crosses the curve at a right angle, and the `course` along it."""

    root: Root
    course: ExtendedState

    @property
    def state(self) -> ExtendedState:
        return self.root.point.state


class Follower:
    """Traces the curves of one branch's events, in a family of two parameters."""

    def __init__(self, run: Run, family: Family, diagram: Diagram, max_value: float | None) -> None:
        self.run, self.family, self.diagram, self.max_value = run, family, diagram, max_value
        self._refine = EventRefiner(run, FinerFamilies(run, family))

    def follow(self, branch: Branch) -> Iterator[None]:
        """Trace the curves that the diagram lacks, and yield wherever it can be saved."""
        for origin, event in enumerate(branch.events):
            if not any(self._holds(curve, origin, event) for curve in self.diagram.curves):
                self.diagram.curves.append(curve := Curve(event.kind, origin))
                try:
                    yield from self._trace(curve, branch, event)
                except End as end:
                    curve.ended, curve.failed = str(end), end.failed
                self.run.progress.say(f"curve {len(self.diagram.curves) - 1} ends: {curve.ended}")
                yield

    def _holds(self, curve: Curve, origin: int, event: Event) -> bool:
        """Tell whether a curve begins at an event, or has come back to it."""
        if curve.origin == origin or len(curve.points) < 2:
            return curve.origin == origin
        last, error = curve.points[-1], 3 * max(event.error_estimate or 0, 1e-6)
        is_back = curve.kind == event.kind and last.second == self.family.spans[1][0]
        return is_back and math.isclose(last.value, event.value, rel_tol=error)

    def _trace(self, curve: Curve, branch: Branch, event: Event) -> Iterator[None]:
        corrector, node = self._begin(branch, event)
        # The mesh's lack of symmetry, which the vanishing mode bears from the start.
        slack = (
            30 * measure_force(corrector, node.root) + 3 * (event.error_estimate or 0) + FAINT_FORCE
        )
        step, steepest = FIRST_STEP, node.root.slope
        while True:
            self._add_point(curve, corrector, node)
            yield
            self._check_limits(curve, node)
            corrector = fit_corrector(
                self.family, node.state, node.root.point.stability.softest, corrector
            )
            old = _orient(self.run, corrector, node.root, node.course) or node
            node, step = self._advance(corrector, old, step)
            if measure_force(corrector, node.root) > slack:
                raise End(
                    f"{self.diagram.second} breaks the bifurcation up, so it does not persist"
                )
            if node.root.slope < _LEVEL * (steepest := max(steepest, node.root.slope)):
                raise End("it meets another event, as a fold does where its pitchfork turns round")
            if (loss := old.root.slope - node.root.slope) > 0:  # do not step over such a meeting
                length = corrector.length(node.state.plus(-1, old.state))
                step = min(step, 0.9 * length * node.root.slope / loss)
            shadows = [corrector.shares(each.course) for each in (old, node)]
            if node.root.is_fold and shadows[0] @ shadows[1] < 0:
                self._add_cusp(curve, corrector, old, node)

    def _begin(self, branch: Branch, event: Event) -> tuple[Corrector, _Node]:
        family, (start, stop) = self.family, self.family.spans[1]
        state, run = replace(event.state, second=start), self.run
        family.move_anchor(state)
        near = find_stability(run.symmetries, family, state, event.crossing + 1, True)
        node, points = None, branch.points[event.after :][:2]
        if near is not None:
            corrector = fit_corrector(family, state, near.softest)
            along = points[1].state.plus(-1, points[0].state) if len(points) == 2 else state.axis(0)
            held, crossing = corrector.unit(state.axis(1, stop - start)), event.crossing
            if point := visit(run, corrector, state, corrector.unit(along), near, crossing, held):
                root = Root(point, crossing, 0.0, event.kind == "fold", 0.0, held)
                node = _orient(run, corrector, root, held)
        if node is None:
            raise End("no curve leads on from its event", failed=True)
        return corrector, replace(
            node, course=node.course.times(np.sign(node.course.second * (stop - start)) or 1)
        )

    def _check_limits(self, curve: Curve, node: _Node) -> None:
        last, heading = curve.points[-1], node.course.values
        for number, (end, is_ahead) in self._list_ends(node):
            if node.state.values[number] == end and is_ahead * heading[number] > 0:
                name = (self.diagram.parameter, self.diagram.second)[number]
                raise End(f"{name} reached {end:g}, the end of its range")
        require_room(self.family, node.state, max(last.max_value, -last.min_value), self.max_value)
        if len(curve.points) >= MOST_POINTS:
            raise End(f"it has {MOST_POINTS} points, the most for one curve", failed=True)

    def _list_ends(self, node: _Node) -> list[tuple[int, tuple[float, int]]]:
        """List each parameter's limits, with the way out. The first's hold on the way back."""
        start, stop = self.family.spans[1]
        numbers = (1,) if node.course.second * (stop - start) > 0 else (1, 0)
        spans = {number: sorted(self.family.spans[number]) for number in numbers}
        return [(n, end) for n, span in spans.items() for end in zip(span, (-1, 1), strict=True)]

    def _advance(self, corrector: Corrector, old: _Node, step: float) -> tuple[_Node, float]:
        while step >= SHORTEST_STEP:
            self.run.poll()
            if new := self._try_step(corrector, old, step):
                chord = corrector.unit(new.state.plus(-1, old.state))
                cosines = [corrector.product(old.course, each) for each in (new.course, chord)]
                if (turn := math.acos(np.clip(min(cosines), -1, 1))) <= TURN:
                    return new, min(LONGEST_STEP, step * min(1.6, 0.7 * TURN / max(turn, 1e-3)))
            step /= 2
        raise End("Newton's method fails, however short the step", failed=True)

    def _try_step(self, corrector: Corrector, old: _Node, step: float) -> _Node | None:
        beyond = old.state.plus(step, old.course)
        if self._clip(corrector, old, beyond) is None:
            new = _settle(self.run, corrector, old, beyond, old.course)
            if new is None or self._clip(corrector, old, beyond := new.state) is None:
                return new
        clipped = self._clip(corrector, old, beyond)
        return clipped and _settle(self.run, corrector, old, *clipped)

    def _clip(
        self, corrector: Corrector, old: _Node, new: ExtendedState
    ) -> tuple[ExtendedState, ExtendedState] | None:
        """Find where a step first leaves the ranges, and the normal there; None if it stays."""
        before, after, exits = old.state.values, new.values, []
        for number, (end, outward) in self._list_ends(old):
            if outward * (before[number] - end) < 0 < outward * (after[number] - end):
                exits.append(((end - before[number]) / (after - before)[number], number, end))
        if not exits:
            return None
        share, number, end = min(exits)
        guess = old.state.plus(share, new.plus(-1, old.state))
        guess = replace(guess, second=end) if number else replace(guess, value=end)
        return guess, corrector.unit(guess.axis(number, (after - before)[number]))

    def _add_point(self, curve: Curve, corrector: Corrector, node: _Node) -> None:
        root, (across, along) = node.root, np.abs(corrector.shares(node.course))
        held, sizes = node.course, corrector.value_sizes
        if along > _STEEP or node.state.second in self.family.spans[1]:
            held = corrector.unit(node.state.axis(1))
        weight = min(across / max(along, 1e-12), 10) * sizes[0] / sizes[1]
        refined = self._refine(corrector, replace(root, held=held), weight=weight)
        if refined.is_lost:
            raise Unresolved(f"does not find the {curve.kind} again")
        curve.points.append(CurvePoint(**_describe(refined)))
        self.run.progress.update(
            f"curve {len(self.diagram.curves) - 1}: {self.diagram.parameter} = "
            f"{refined.value:.6g} at {self.diagram.second} = {refined.state.second:.6g}"
        )

    def _add_cusp(self, curve: Curve, corrector: Corrector, old: _Node, new: _Node) -> None:
        axis = corrector.shares(old.course) - corrector.shares(new.course)
        length = corrector.length(new.state.plus(-1, old.state))
        find = partial(_find_cusp, axis=axis, slope=-float(axis @ axis) / length)
        nearer = min(old, new, key=lambda node: abs(corrector.shares(node.course) @ axis))
        if (root := find(self.run, corrector, replace(nearer.root, held=nearer.course))) is None:
            raise End("it passes a cusp that could not be located", failed=True)
        state = root.point.state
        sizes = np.maximum(np.abs(state.values), np.divide(corrector.value_sizes, 100))
        refined = self._refine(corrector, root, find, sizes[0] / sizes[1])
        curve.events.append(Cusp(**_describe(refined), after=len(curve.points) - 1))
        self.run.progress.say(
            f"cusp at {self.diagram.parameter} = {refined.value:.10g}, "
            f"{self.diagram.second} = {refined.state.second:.10g}"
        )


def _describe(refined: RefinedEvent) -> dict:
    facts = describe(refined.family, refined.state)
    facts = {name: facts[name] for name in ("energy", "max_value", "min_value")}
    second = float(refined.state.second)
    return facts | {"value": refined.value, "second": second, "error_estimate": refined.error}


def _settle(
    run: Run, corrector: Corrector, near: _Node, guess: ExtendedState, held: ExtendedState
) -> _Node | None:
    """Find the curve on the plane through a guess that is normal to `held`."""
    start = replace(near.root, point=replace(near.root.point, state=guess), held=held)
    root = converge(run, corrector, start)
    return _orient(run, corrector, root, near.course) if root else None


def _orient(run: Run, corrector: Corrector, root: Root, heading: ExtendedState) -> _Node | None:
    """Find the curve's direction from the eigenvalue's slopes along the surface."""
    family, point = corrector.family, root.point
    assert point.side is not None
    first = corrector.unit(point.tangent)
    second = corrector.unit(point.side.plus(-corrector.product(point.side, first), first))
    slopes = []

    def eigenvalue(state: ExtendedState) -> float:
        found = find_stability(run.symmetries, family, state, point.stability, True)
        return (
            found.value(found.recognise(family, point.stability, root.crossing))
            if found
            else math.nan
        )

    here = eigenvalue(point.state)
    for direction in (first, second):
        inward = np.array([family.inward(point.state, number, 1).values for number in (0, 1)])
        step = math.copysign(
            _DIFFERENCE, inward[1] @ direction.values or inward[0] @ direction.values
        )
        slopes.append((eigenvalue(point.state.plus(step, direction)) - here) / step)
    if not (slope := math.hypot(*slopes)) > 0:
        return None
    cosine, sine = np.divide(slopes, slope).tolist()
    across, course = first.times(cosine).plus(sine, second), first.times(sine).plus(-cosine, second)
    course = course.times(math.copysign(1, corrector.product(course, heading)))
    turned = ContinuationPoint(point.state, across, point.stability, side=course)
    return _Node(replace(root, point=turned, slope=slope), course)


def _find_cusp(
    run: Run, corrector: Corrector, guess: Root, axis: Array, slope: float
) -> Root | None:
    """Find where the course has no part along an `axis` of the parameters, given its `slope`."""
    assert guess.held is not None
    node, state, last, step = _Node(guess, guess.held), guess.point.state, 0.0, 0.0
    for _ in range(MOST_STEPS):
        if (found := _settle(run, corrector, node, state, node.course)) is None:
            return None
        node, value = found, float(corrector.shares(found.course) @ axis)
        if step and (secant := (value - last) / step) * slope > 0:
            slope = secant
        last, step = value, float(np.clip(-value / slope, -LONGEST_STEP, LONGEST_STEP))
        if abs(step) < _AT_CUSP:  # the parameters are at the vertex of a parabola
            last_step = ExtendedState(node.course.x, *(node.course.values / 2).tolist())
            point = replace(node.root.point, state=node.state.plus(step, last_step))
            return replace(node.root, point=point, held=node.course)
        state = node.state.plus(step, node.course)
    return None
