"""Pseudo-arclength continuation of one branch."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nmom_fem.runtime.parallel import total
from nmom_fem.studies.branch.corrector import Corrector
from nmom_fem.studies.branch.diagram import Branch
from nmom_fem.studies.branch.events import MOVED, ContinuationPoint, is_along
from nmom_fem.studies.branch.family import ExtendedState, Family
from nmom_fem.studies.branch.mesh_check import MeshCheck
from nmom_fem.studies.branch.recording import End, Recorder, Unresolved
from nmom_fem.studies.branch.remeshing import Box, choose_box
from nmom_fem.studies.branch.sizes import fit_corrector, heed_height
from nmom_fem.studies.branch.stability import WATCHED, Stability

FIRST_STEP, LONGEST_STEP, SHORTEST_STEP = 0.04, 0.1, 1e-5  # in arclength
TURN, _DRIFT = 0.3, 0.25  # at most, in a step: the tangent's angle, and an eigenvalue near 0
_TOO_CLOSE = 2e-3  # an eigenvalue so small that an uneven mesh may bend the branch aside there
MOST_POINTS = 500
# While the height grows by this factor: the share of its way that the parameter may still go, and
# the share of its largest value, at which it has reached an asymptote.
_GROWTH, _SETTLED, _DWINDLED = 2, 1e-5, 1e-6


class Refine(Exception):
    """The mesh has given out, and should be refined in this box."""

    def __init__(self, box: Box) -> None:
        self.box = box


class Tracer:
    """Follows branches, and enters them in a diagram through its `recorder`."""

    def __init__(self, recorder: Recorder, max_value: float | None) -> None:
        self.recorder, self.max_value = recorder, max_value
        self.run, self.diagram = recorder.run, recorder.diagram

    @property
    def family(self) -> Family:
        return self.recorder.family

    def trace(
        self, branch: Branch, corrector: Corrector, last: ContinuationPoint
    ) -> Iterator[None]:
        """Go from a branch's last point to its end, and yield wherever the diagram can be saved.

        Raises Refine, and leaves the branch open, where a finer mesh should take it further.
        """
        check = MeshCheck(self.recorder, branch)
        try:
            try:
                yield from self._step_on(branch, corrector, last, check)
            except End:
                check(corrector)  # the true reason may be the mesh
                raise
        except End as end:
            last_state = branch.points[-1].state
            if isinstance(end, Unresolved) and (box := choose_box(self.recorder, last_state)):
                raise Refine(box) from end
            branch.ended, branch.failed = str(end), end.failed
        self.run.progress.say(f"branch {self.diagram.branches.index(branch)} ends: {branch.ended}")
        yield

    def _step_on(
        self, branch: Branch, corrector: Corrector, last: ContinuationPoint, check: MeshCheck
    ) -> Iterator[None]:
        step = FIRST_STEP
        while True:
            yield
            self._check_limits(branch, corrector, last)
            if check.is_due:
                check(corrector)
            corrector = fit_corrector(self.family, last.state, last.stability.softest, corrector)
            corrector = heed_height(corrector, last.state, last.tangent)
            old = _remeasure(corrector, last)
            last, step = self._advance(branch, corrector, old, step)
            self.recorder.add_point(branch, last, old.stability)

    def _check_limits(self, branch: Branch, corrector: Corrector, here: ContinuationPoint) -> None:
        last, (low, high), heading = branch.points[-1], sorted(self.family.span), here.tangent.value
        if (last.value <= low and heading < 0) or (last.value >= high and heading > 0):
            raise End(f"{self.diagram.parameter} reached {last.value:g}, the end of its range")
        require_room(self.family, here.state, last.height, self.max_value)
        if (limit := self._find_asymptote(branch, corrector)) is not None:
            raise End(f"the solution grows without bound as {self.diagram.parameter} {limit}")
        if len(branch.points) >= MOST_POINTS:
            raise End(f"it has {MOST_POINTS} points, the most for one branch", failed=True)

    def _find_asymptote(self, branch: Branch, corrector: Corrector) -> str | None:
        """Say where the parameter has come to rest while the solution goes on growing."""
        values, last = np.array([point.value for point in branch.points]), branch.points[-1]
        lower = [k for k, p in enumerate(branch.points) if 0 < _GROWTH * p.height < last.height]
        # A small solution may grow as fast beside a bifurcation that a source has broken up.
        if not lower or self.family.norm(last.state.x) < MOVED * corrector.size:
            return None
        value, size, most = abs(last.value), corrector.value_sizes[0], np.abs(values).max()
        if np.ptp(values[lower[-1] :]) <= _SETTLED * min(np.ptp(values), value) + 1e-9 * value:
            return f"tends to {last.value:.4g}"
        # Where a branch merely crosses 0, the parameter's own size does not shrink with it.
        has_dwindled = 0 < value < min(size, _DWINDLED * most) and size < 100 * _DWINDLED * most
        if has_dwindled and math.prod(self.family.span) <= 0:
            return "tends to 0; a range that ends short of 0 is followed to its end"
        return None

    def _advance(
        self, branch: Branch, corrector: Corrector, old: ContinuationPoint, step: float
    ) -> tuple[ContinuationPoint, float]:
        """Find the next point and the step to take from it, and record the events before it."""
        hops = 0
        while step >= SHORTEST_STEP:
            self.run.poll()
            new, strain = self._try_step(corrector, old, step)
            if new is not None and hops < 2 and self._is_too_close(corrector, old, new):
                step, hops = 1.25 * step, hops + 1
                continue
            if (
                new is not None
                and strain <= 1.25**hops
                and self.recorder.add_events(branch, corrector, old, new)
            ):
                return new, min(LONGEST_STEP, step * min(1.6, 0.7 / max(strain, 1e-3)))
            step /= 2
        raise End("Newton's method fails, however short the step", failed=True)

    def _try_step(
        self, corrector: Corrector, old: ContinuationPoint, step: float
    ) -> tuple[ContinuationPoint | None, float]:
        """Take one step, and give its strain, which is above 1 if it was too long to be trusted."""
        guess, stops, value = (
            old.state.plus(step, old.tangent),
            self.recorder.stops,
            old.state.value,
        )
        low = max((stop for stop in stops if stop < value), default=stops[0])
        high = min((stop for stop in stops if stop > value), default=stops[-1])
        guess = guess if old.bend is None else guess.plus(step**2 / 2, old.bend)
        frozen, found = old.stability.orbit, None
        if low <= guess.value <= high:
            found = corrector.correct(guess, old.tangent, frozen, 0.5 * step)
        beyond = found.state if found else guess
        if not low <= beyond.value <= high:
            end = min(max(beyond.value, low), high)
            share = (end - old.state.value) / (beyond.value - old.state.value)
            guess = ExtendedState(old.state.x + share * (beyond.x - old.state.x), end)
            normal = guess.axis(0, math.copysign(1, beyond.value - end))
            found = corrector.correct(guess, normal, frozen, 0.5 * step) if share > 0 else None
        if (
            found is None
            or (stability := self.recorder.examine(found.state, old.stability)) is None
        ):
            return None, math.inf
        turn = math.acos(np.clip(corrector.product(old.tangent, found.tangent), -1, 1))
        values = list(zip(old.stability.values, stability.values, strict=False))
        drift = max(
            (abs(a - b) for a, b in values if min(abs(a), abs(b)) < WATCHED or a * b < 0), default=0
        )
        strain = max(turn / TURN, drift / _DRIFT, found.steps / 7)
        if self._has_swapped_modes(old.stability, stability):
            strain = max(strain, 2 if step > 1e-3 else 0)
        bend = found.tangent.plus(-1, old.tangent).times(1 / step)
        return ContinuationPoint(found.state, found.tangent, stability, bend), strain

    def _has_swapped_modes(self, old: Stability, new: Stability) -> bool:
        """Tell whether two eigenvalues have crossed 0 in opposite ways, which the index hides."""
        fewer, more = sorted(
            ([w for w in s.vectors[: s.crossed] if w is not None] for s in (old, new)), key=len
        )
        if not fewer:
            return False
        images = np.array([self.family.anchor.riesz.inner(w) for w in more])
        overlaps = total(self.run.comm, np.array(fewer) @ images.T)
        return bool(np.linalg.svd(overlaps, compute_uv=False).min() < 0.5)

    def _is_too_close(
        self, corrector: Corrector, old: ContinuationPoint, new: ContinuationPoint
    ) -> bool:
        if new.state.value in self.recorder.stops:
            return False
        modes = zip(new.stability.values, old.stability.values, new.stability.vectors, strict=False)
        return any(
            abs(now) < min(_TOO_CLOSE, 0.2 * abs(before))
            and not is_along(corrector, w, new.tangent)
            for now, before, w in modes
        )


def require_room(family: Family, state: ExtendedState, height: float, most: float | None) -> None:
    """Raise End for a solution that is too high, or too wide for its box."""
    if most is not None and height > most:
        raise End(f"max |u| passed {most:g}")
    manifold, point = family.pose(state)
    if not manifold.level.problem.geometry.extent.has_room_for(point.u):
        raise End("the solution has outgrown the box; give a larger size")


def _remeasure(corrector: Corrector, point: ContinuationPoint) -> ContinuationPoint:
    """Suit a point's derivatives to a new measure of length."""
    factor = 1 / corrector.length(point.tangent)
    bend = point.bend and point.bend.times(factor**2)
    if bend is not None:
        bend = bend.plus(-corrector.product(bend, point.tangent) * factor**2, point.tangent)
    return replace(point, tangent=point.tangent.times(factor), bend=bend)
