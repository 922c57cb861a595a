"""The first points of the other branches through a bifurcation, one for each family of copies."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from nmom_fem.analysis.symmetry.copies import Signature, look_alike, take_signature
from nmom_fem.analysis.symmetry.orbits import find_orbit
from nmom_fem.runtime.parallel import Array, total
from nmom_fem.solver.starts.multiple_modes import align_modes
from nmom_fem.studies.branch.corrector import Correction, Corrector
from nmom_fem.studies.branch.diagram import Branch, Event
from nmom_fem.studies.branch.events import ContinuationPoint
from nmom_fem.studies.branch.family import ExtendedState
from nmom_fem.studies.branch.recording import ALIKE, Recorder
from nmom_fem.studies.branch.reduced_equation import LARGEST_KERNEL, solve_reduced_equation
from nmom_fem.studies.branch.sizes import fit_corrector
from nmom_fem.studies.branch.stability import Stability

# Of the state's size. Nearer, the mesh's lack of symmetry outweighs the nonlinearity.
_AMPLITUDE, _SHRINK, _MOST_TRIES = 0.1, 0.4, 8
# Copies change the parameter alike: within this share, and what the mesh adds, up to the second.
_SAME_SHIFT, _MOST_BLUR = 0.1, 0.35
_NEAR = 0.05  # of the parameter's size, within which a first point should lie


class Switch:
    """Yields the first points of the branches at one event of which the diagram has no copy."""

    def __init__(self, recorder: Recorder, parent: Branch, event: Event) -> None:
        self.recorder, self.family, self.run = recorder, recorder.family, recorder.run
        self.parent, self.event = parent, event
        self.fault: str | None = None  # where the branches do not agree with the reduced equation

    def __iter__(self) -> Iterator[tuple[Corrector, ContinuationPoint]]:
        family, event = self.family, self.event
        family.move_anchor(event.state)
        stability = self.recorder.examine(event.state, event.crossing + event.multiplicity)
        if stability is None:
            self.fault = "its modes were not found"
            return
        modes = stability.vectors[event.crossing :][: event.multiplicity]
        if not (kernel := [mode for mode in modes if mode is not None]):
            return  # a radial mesh cannot hold the other branches
        self.corrector, self._orbit = fit_corrector(family, event.state, kernel[0]), stability.orbit
        values = stability.values[event.crossing :][: event.multiplicity]
        self._amplitude, self._blur = _AMPLITUDE, _MOST_BLUR
        if len(kernel) > 1:
            self._outgrow_mesh(kernel, float(np.ptp(values)))
        steps = self._list_steps(align_modes(family.anchor, np.array(kernel)))
        for step in steps:
            family.move_anchor(event.state)
            if (seed := self._seed(step)) is None:
                self.fault = f"of the {len(steps)} ways out, some led to no solution"
            elif not self._is_known(seed.state) and (first := self._examine(seed, stability)):
                yield self.corrector, first

    def _outgrow_mesh(self, kernel: list[Array], splitting: float) -> None:
        """Choose an amplitude at which the nonlinearity outweighs the mesh's lack of symmetry."""
        origin, size = self.event.state, self.corrector.size

        def pull(length: float) -> Array:
            point = self.family.at(origin).point(origin.x + length * kernel[0])
            return total(self.run.comm, np.array(kernel) @ point.residual) if point else np.zeros(1)

        for factor in (1, 2, 4):
            self._amplitude = factor * _AMPLITUDE
            length = self._amplitude * size
            noise = splitting * length + np.linalg.norm(pull(0))
            self._blur = float(2 * noise / (np.linalg.norm(pull(length) - pull(0)) or 1e-300))
            if self._blur < _SAME_SHIFT:
                break

    def _list_steps(self, kernel: Array) -> list[ExtendedState]:
        """List a step toward each solution nearby, but for its copies."""
        origin, corrector = self.event.state, self.corrector
        steps = [
            ExtendedState(s * self._amplitude * corrector.size * kernel[0], 0.0) for s in (1, -1)
        ]
        if len(kernel) > LARGEST_KERNEL:
            self.fault = f"a kernel of over {LARGEST_KERNEL} modes is tried along one of them only"
        elif not self._is_one_orbit(kernel):
            roots = solve_reduced_equation(corrector, origin, kernel, self._orbit, self._amplitude)
            self.fault = None if roots else "its reduced equation could not be solved"
            steps = self._drop_copies(roots) or steps
        if self.event.after == len(self.parent.points) - 1:  # met from a side branch
            length = _AMPLITUDE * corrector.value_sizes[0]
            return [origin.axis(0, length), origin.axis(0, -length), *steps]
        return steps

    def _is_one_orbit(self, kernel: Array) -> bool:
        """Tell whether continuous symmetries turn one mode into all the others."""
        if len(kernel) == 1:
            return True
        step = ExtendedState(self.corrector.size * kernel[0], 0.0)
        images = [self.family.anchor.riesz.inner(mode) for mode in kernel]
        turns = [turn / self.family.norm(turn) for turn in self._find_orbit(step)]
        overlaps = total(self.run.comm, np.reshape(turns, (-1, len(step.x))) @ np.transpose(images))
        return len(turns) > 0 and np.linalg.matrix_rank(overlaps, 0.5) >= len(kernel) - 1

    def _find_orbit(self, step: ExtendedState) -> list[Array]:
        manifold = self.family.at(self.event.state)
        point = manifold.point(self.event.state.x + step.x)
        return find_orbit(self.run.symmetries, manifold, point, []) if point else []

    def _drop_copies(self, steps: list[ExtendedState]) -> list[ExtendedState]:
        kept: list[tuple[ExtendedState, list[Signature]]] = []
        for step in steps:
            own = self._sign(self.event.state, step)
            level = [
                signs for old, signs in kept if math.isclose(old.value, step.value, rel_tol=0.02)
            ]
            if not any(_are_alike(own, signs) for signs in level):
                kept.append((step, own))
        return [step for step, _ in kept]

    def _seed(self, step: ExtendedState) -> Correction | None:
        """Find a solution near the event, on a plane that the parent does not meet there."""
        corrector, origin = self.corrector, self.event.state
        normal = step if self.family.norm(step.x) == 0 else replace(step, value=0.0)
        if len(points := self.parent.points[self.event.after :][:2]) == 2:
            along = corrector.unit(points[1].state.plus(-1, points[0].state))
            normal = normal.plus(-corrector.product(normal, along), along)
        normal, best = corrector.unit(normal), None
        step = step if step.value else normal.times(self._amplitude)
        for _ in range(_MOST_TRIES):
            frozen, reach = self._find_orbit(step) or self._orbit, 1 + 3 * corrector.length(step)
            if found := corrector.correct(origin.plus(1, step), normal, frozen, reach):
                best, step = found, found.state.plus(-1, origin)
                if self._is_near(step):
                    break
            elif best:
                break
            step = step.times(_SHRINK)
        return best

    def _is_near(self, step: ExtendedState) -> bool:
        """Tell whether a step is short, and passes no value at which a point is wanted."""
        start, size = self.event.state.value, self.corrector.value_sizes[0]
        stops = self.recorder.stops_between(start, start + step.value)
        has_stop = any(abs(stop - start) > 1e-6 * size for stop in stops)
        is_short = (
            abs(step.value) <= _NEAR * size and self.corrector.length(step) < 3 * self._amplitude
        )
        return is_short and not has_stop

    def _examine(self, seed: Correction, near: Stability) -> ContinuationPoint | None:
        """Make a first point within the range. Only the kernel's modes may change their signs."""
        if not min(self.family.span) < seed.state.value < max(self.family.span):
            return None
        if (stability := self.recorder.examine(seed.state, near)) is None:
            self.fault = "the modes of a branch that leaves were not found"
            return None
        if not 0 <= stability.crossed - self.event.crossing <= self.event.multiplicity:
            self.fault = "a branch leaves with another Morse index, so an event may lie just beside"
        return ContinuationPoint(seed.state, seed.tangent, stability)

    def _sign(self, origin: ExtendedState, step: ExtendedState) -> list[Signature]:
        """Take the signatures of a step and of its end. Each shows what the other may hide."""
        level, states = self.family.at(self.event.state).level, (step.x, origin.x + step.x)
        return [take_signature(level, self.corrector.without_noise(x)) for x in states]

    def _is_known(self, seed: ExtendedState) -> bool:
        """Tell whether a branch leaves this event, or a copy of it, as the seed does."""
        corrector, ours = self.corrector, seed.plus(-1, self.event.state)
        own = self._sign(self.event.state, ours)
        shrinking = self._amplitude * corrector.size / (self.family.norm(ours.x) or 1e-300)
        blur = min(_SAME_SHIFT + self._blur * min(shrinking, 1e3) ** 2, _MOST_BLUR)
        slack = blur * abs(ours.value) + 1e-6 * corrector.value_sizes[0]
        for path in self._paths():
            reached = _walk(corrector, path, corrector.length(ours))
            is_level = abs(reached.value - seed.value) <= slack
            if is_level and _are_alike(own, self._sign(path[0], reached.plus(-1, path[0]))):
                return True
        return False

    def _paths(self) -> Iterator[list[ExtendedState]]:
        """Yield each known way out of the event."""
        for branch in self.recorder.diagram.branches:
            states, origin = (
                [p.state for p in branch.points],
                self.recorder.diagram.find_origin(branch),
            )
            ways = [(origin, states)] if origin else []
            for event in branch.events:
                ways += [(event, states[event.after + 1 :]), (event, states[event.after :: -1])]
            for event, way in ways:
                if self.recorder.are_same(event, self.event):
                    apart = [
                        s for s in way if self.corrector.length(s.plus(-1, event.state)) > 1e-6
                    ]
                    yield from [[event.state, *apart]] * bool(apart)


def _are_alike(first: list[Signature], second: list[Signature]) -> bool:
    return all(look_alike(one, other, ALIKE) for one, other in zip(first, second, strict=True))


def _walk(corrector: Corrector, path: list[ExtendedState], distance: float) -> ExtendedState:
    """Find the solution on a path at that distance from its start."""
    for near, far in pairwise(path):
        inner, outer = (corrector.length(state.plus(-1, path[0])) for state in (near, far))
        if outer >= distance:
            break
    guess = near.plus((distance - inner) / (outer - inner), far.plus(-1, near))
    if abs(outer - distance) < 0.01 * distance:
        return guess
    found = corrector.correct(guess, far.plus(-1, near), [], distance)
    return found.state if found else guess
