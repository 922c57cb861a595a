"""The first points of the other branches through a bifurcation, one for each family of copies."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from nmom_fem.analysis.symmetry.copies import look_alike, take_signature
from nmom_fem.analysis.symmetry.orbits import find_orbit
from nmom_fem.runtime.parallel import Array
from nmom_fem.solver.starts.multiple_modes import align_modes, combine_modes
from nmom_fem.studies.branch.corrector import Corrector
from nmom_fem.studies.branch.diagram import Branch, Event
from nmom_fem.studies.branch.events import ContinuationPoint
from nmom_fem.studies.branch.family import ExtendedState
from nmom_fem.studies.branch.recording import ALIKE, Recorder
from nmom_fem.studies.branch.sizes import measure_size

# Of the state's size. Nearer, the mesh's lack of symmetry outweighs the nonlinearity.
_AMPLITUDES = (0.1, 0.04, 0.015)


class Switch:
    """Yields the first points of the branches at one event of which the diagram has no copy."""

    def __init__(self, recorder: Recorder, parent: Branch, event: Event) -> None:
        self.recorder, self.family, self.symmetries = (
            recorder,
            recorder.family,
            recorder.run.symmetries,
        )
        self.parent, self.event = parent, event
        self.reached = 0  # seeds on which Newton's method converged

    def __iter__(self) -> Iterator[tuple[Corrector, ContinuationPoint]]:
        family, event = self.family, self.event
        family.move_anchor(event.state)
        stability = self.recorder.examine(event.state, event.crossing + event.multiplicity)
        modes = stability.vectors[event.crossing :][: event.multiplicity] if stability else []
        if stability is None or not (kernel := [mode for mode in modes if mode is not None]):
            self.reached = stability is not None  # a radial mesh cannot hold the other branches
            return
        size = measure_size(family, event.state, kernel[0])
        for direction in self._directions(align_modes(family.anchor, np.array(kernel))):
            family.move_anchor(event.state)
            corrector = Corrector(family, size)
            if (seed := self._seed(corrector, direction, stability.orbit)) is None:
                continue
            self.reached += 1
            state, tangent = seed
            is_inside = min(family.span) < state.value < max(family.span)
            if (
                is_inside
                and not self._is_known(corrector, state)
                and (found := self.recorder.examine(state, stability))
            ):
                yield corrector, ContinuationPoint(state, tangent, found)

    def _directions(self, kernel: Array) -> Iterator[ExtendedState]:
        if self.event.after == len(self.parent.points) - 1:  # met from a side branch
            yield from (ExtendedState(0 * kernel[0], sign) for sign in (1.0, -1.0))
        for mode in combine_modes(self.family.anchor, kernel, len(self.symmetries.rotations)):
            yield from (ExtendedState(sign * mode, 0.0) for sign in (1, -1))

    def _seed(
        self, corrector: Corrector, direction: ExtendedState, orbit: list[Array]
    ) -> tuple[ExtendedState, ExtendedState] | None:
        """Find a solution and its tangent on a plane that the parent does not meet nearby."""
        origin, points = self.event.state, self.parent.points[self.event.after :][:2]
        if len(points) == 2:
            along = corrector.unit(points[1].state.plus(-1, points[0].state))
            direction = direction.plus(-corrector.product(direction, along), along)
        direction = corrector.unit(direction)
        near = (0.25 if direction.value else 0.05) * self.family.width
        for amplitude in _AMPLITUDES:
            guess = origin.plus(amplitude, direction)
            manifold = self.family.at(origin.value)
            point = manifold.point(guess.x)
            turned = find_orbit(self.symmetries, manifold, point, []) if point else []
            found = corrector.correct(guess, direction, turned or orbit, 3 * amplitude)
            if found is not None and abs(found.state.value - origin.value) < near:
                break
        return (found.state, found.tangent) if found else None

    def _is_known(self, corrector: Corrector, seed: ExtendedState) -> bool:
        """Tell whether a branch leaves this event, or a copy of it, as the seed does."""
        ours = seed.plus(-1, self.event.state)
        slack = 0.35 * abs(ours.value) + 1e-4 * self.family.width
        for path in self._paths():
            reached = _walk(corrector, path, corrector.length(ours))
            if reached is not None and abs(reached.value - seed.value) <= slack:
                level, changes = (
                    self.family.at(self.event.state.value).level,
                    (ours.x, reached.x - path[0].x),
                )
                first, second = (take_signature(level, corrector.without_noise(x)) for x in changes)
                if look_alike(first, second, ALIKE):
                    return True
        return False

    def _paths(self) -> Iterator[list[ExtendedState]]:
        """Yield each known way out of the event."""
        branches = self.recorder.diagram.branches
        for branch in branches:
            states = [point.state for point in branch.points]
            if branch.parent is not None and branch.origin is not None:
                origin = branches[branch.parent].events[branch.origin]
                if self.recorder.are_same(origin, self.event):
                    yield [origin.state, *states]
            for event in branch.events:
                if self.recorder.are_same(event, self.event):
                    yield [event.state, *states[event.after + 1 :]]
                    yield [event.state, *states[event.after :: -1]]


def _walk(corrector: Corrector, path: list[ExtendedState], distance: float) -> ExtendedState | None:
    """Find the solution on a path at that distance from its start."""
    for near, far in pairwise(path):
        inner, outer = (corrector.length(state.plus(-1, path[0])) for state in (near, far))
        if outer >= distance or far is path[-1]:
            guess = near.plus((distance - inner) / (outer - inner), far.plus(-1, near))
            if abs(outer - distance) < 0.02 * distance:
                return guess
            found = corrector.correct(guess, far.plus(-1, near), [], distance)
            return found.state if found else guess
    return None
