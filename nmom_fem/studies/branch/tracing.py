"""Pseudo-arclength continuation of one branch."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nmom_fem.analysis.resolution import is_resolved
from nmom_fem.runtime.parallel import total
from nmom_fem.solver.run import Run
from nmom_fem.studies.branch.corrector import Corrector
from nmom_fem.studies.branch.diagram import Branch, Diagram
from nmom_fem.studies.branch.events import ContinuationPoint, is_along
from nmom_fem.studies.branch.family import ExtendedState, Family
from nmom_fem.studies.branch.recording import End, Recorder
from nmom_fem.studies.branch.stability import WATCHED, Stability

_FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP = 0.04, 0.1, 1e-5  # in arclength
_TURN, _DRIFT = 0.3, 0.25  # at most, in a step: the tangent's angle, and an eigenvalue near 0
_TOO_CLOSE = 2e-3  # an eigenvalue so small that an uneven mesh may bend the branch aside there
_MOST_POINTS = 500
_UNBOUNDED = 1e6  # times the state's first size


class Tracer:
    """Follows branches, and enters them in a diagram through its `recorder`."""

    def __init__(self, run: Run, family: Family, diagram: Diagram, max_value: float | None) -> None:
        self.run, self.family, self.diagram, self.max_value = run, family, diagram, max_value
        self.recorder = Recorder(run, family, diagram)

    def trace(
        self, branch: Branch, corrector: Corrector, last: ContinuationPoint
    ) -> Iterator[None]:
        """Go from a branch's last point to its end, and yield wherever the diagram can be saved."""
        step, first_size = _FIRST_STEP, corrector.size
        try:
            while True:
                yield
                self._check_limits(branch, last, first_size)
                self.family.move_anchor(last.state)
                corrector.size = max(first_size, self.family.norm(last.state.x))
                last = replace(last, tangent=corrector.unit(last.tangent))
                last, step = self._advance(branch, corrector, last, step)
                self.recorder.add_point(branch, last)
        except End as end:
            branch.ended, branch.failed = str(end), end.failed
        self.run.progress.say(f"branch {self.diagram.branches.index(branch)} ends: {branch.ended}")
        yield

    def _check_limits(self, branch: Branch, here: ContinuationPoint, first_size: float) -> None:
        last, (low, high), heading = branch.points[-1], sorted(self.family.span), here.tangent.value
        if (last.value <= low and heading < 0) or (last.value >= high and heading > 0):
            raise End(f"{self.diagram.parameter} reached {last.value:g}, the end of its range")
        if self.max_value is not None and max(last.max_value, -last.min_value) > self.max_value:
            raise End(f"max |u| passed {self.max_value:g}")
        manifold = self.family.at(last.value)
        point = manifold.point(here.state.x)
        assert point is not None
        if self.family.norm(point.x) > _UNBOUNDED * first_size:
            raise End("the solution grows without bound")
        if not is_resolved(manifold, point):
            raise End("the mesh no longer resolves the peak")
        if not manifold.level.problem.geometry.extent.has_room_for(point.u):
            raise End("the solution has outgrown the box; give a larger size")
        if len(branch.points) >= _MOST_POINTS:
            raise End(f"it has {_MOST_POINTS} points, the most for one branch", failed=True)

    def _advance(
        self, branch: Branch, corrector: Corrector, old: ContinuationPoint, step: float
    ) -> tuple[ContinuationPoint, float]:
        """Find the next point and the step to take from it, and record the events before it."""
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
                and self.recorder.add_events(branch, corrector, old, new)
            ):
                return new, min(_LONGEST_STEP, step * min(1.6, 0.7 / max(strain, 1e-3)))
            step /= 2
        raise End("Newton's method fails, however short the step", failed=True)

    def _try_step(
        self, corrector: Corrector, old: ContinuationPoint, step: float
    ) -> tuple[ContinuationPoint | None, float]:
        """Take one step, and give its strain, which is above 1 if it was too long to be trusted."""
        guess, (low, high) = old.state.plus(step, old.tangent), sorted(self.family.span)
        guess = guess if old.bend is None else guess.plus(step**2 / 2, old.bend)
        frozen, found = old.stability.orbit, None
        if low <= guess.value <= high:
            found = corrector.correct(guess, old.tangent, frozen, 0.5 * step)
        beyond = found.state if found else guess
        if not low <= beyond.value <= high:
            end = min(max(beyond.value, low), high)
            share = (end - old.state.value) / (beyond.value - old.state.value)
            guess = ExtendedState(old.state.x + share * (beyond.x - old.state.x), end)
            normal = ExtendedState(np.zeros_like(guess.x), math.copysign(1, beyond.value - end))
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
        strain = max(turn / _TURN, drift / _DRIFT, found.steps / 7)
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
        if new.state.value in self.family.span:
            return False
        modes = zip(new.stability.values, old.stability.values, new.stability.vectors, strict=False)
        return any(
            abs(now) < min(_TOO_CLOSE, 0.2 * abs(before))
            and not is_along(corrector, w, new.tangent)
            for now, before, w in modes
        )
