"""The first points of the other branches through a bifurcation, one for each family of copies."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from nmom_fem.analysis.extrema import extrema
from nmom_fem.analysis.symmetry.orbits import find_orbit
from nmom_fem.mesh.measures import measure
from nmom_fem.runtime.parallel import Array, largest
from nmom_fem.solver.starts.multiple_modes import align_modes, combine_modes
from nmom_fem.studies.branch.corrector import Corrector
from nmom_fem.studies.branch.diagram import Branch, Event
from nmom_fem.studies.branch.events import Station
from nmom_fem.studies.branch.family import Node
from nmom_fem.studies.branch.recording import are_same
from nmom_fem.studies.branch.sizes import measure_size
from nmom_fem.studies.branch.tracing import Tracer

# Of the state's size. Nearer, the mesh's lack of symmetry outweighs the nonlinearity.
_AMPLITUDES = (0.1, 0.04, 0.015)
_SAME = 0.03  # of the amplitude: the gap in height and mass within which two seeds are copies


class Switch:
    """At one event. Iterating gives a seed only if no branch of the diagram is a copy of it."""

    def __init__(self, tracer: Tracer, parent: Branch, event: Event) -> None:
        self.tracer, self.family, self.parent, self.event = tracer, tracer.family, parent, event
        self.reached = 0  # seeds on which Newton's method converged

    def __iter__(self) -> Iterator[tuple[Corrector, Station]]:
        family, event = self.family, self.event
        family.move_anchor(event.node)
        stability = family.find_stability(
            self.tracer.run.invariance, event.node, None, event.crossing + event.multiplicity
        )
        modes = stability.vectors[event.crossing :][: event.multiplicity] if stability else []
        if stability is None or not (kernel := [mode for mode in modes if mode is not None]):
            self.reached = stability is not None  # a radial mesh cannot hold the other branches
            return
        size = measure_size(family, event.node, kernel[0])
        for direction in self._directions(align_modes(family.anchor, np.array(kernel))):
            family.move_anchor(event.node)
            corrector = Corrector(family, size)
            if (seed := self._seed(corrector, direction, stability.orbit)) is None:
                continue
            self.reached += 1
            node, tangent = seed
            is_inside = min(family.span) < node.value < max(family.span)
            if (
                is_inside
                and not self._is_known(corrector, node)
                and (found := self.tracer.recorder.examine(node, stability))
            ):
                yield corrector, Station(node, tangent, found)

    def _directions(self, kernel: Array) -> Iterator[Node]:
        if self.event.after == len(self.parent.points) - 1:  # met from a side branch
            yield from (Node(0 * kernel[0], sign) for sign in (1.0, -1.0))
        for mode in combine_modes(
            self.family.anchor, kernel, len(self.tracer.run.invariance.rotations)
        ):
            yield from (Node(sign * mode, 0.0) for sign in (1, -1))

    def _seed(
        self, corrector: Corrector, direction: Node, orbit: list[Array]
    ) -> tuple[Node, Node] | None:
        """On a plane that the parent does not meet nearby, so that Newton cannot fall back."""
        origin, points = self.event.node, self.parent.points[self.event.after :][:2]
        if len(points) == 2:
            along = corrector.unit(points[1].node.plus(-1, points[0].node))
            direction = direction.plus(-corrector.product(direction, along), along)
        direction = corrector.unit(direction)
        for amplitude in _AMPLITUDES:
            guess = origin.plus(amplitude, direction)
            manifold = self.family.at(origin.value)
            point = manifold.point(guess.x)
            turned = find_orbit(self.tracer.run.invariance, manifold, point, []) if point else []
            found = corrector.correct(guess, direction, turned or orbit, 3 * amplitude)
            if found is not None and abs(
                found.node.value - origin.value
            ) < 0.05 * self.family.width * (1 + 4 * bool(direction.value)):
                return found.node, found.tangent
        return (found.node, found.tangent) if found else None

    def _is_known(self, corrector: Corrector, seed: Node) -> bool:
        """Whether a branch leaves this event, or a copy of it, as the seed does."""
        distance = corrector.length(seed.plus(-1, self.event.node))
        ours, change = self._marks(seed), self._marks(seed) - self._marks(self.event.node)
        push = largest(self.family.anchor.comm, np.abs(seed.x - self.event.node.x))
        for path in self._paths():
            if (theirs := _walk(corrector, path, distance)) is not None:
                gaps = np.abs(self._marks(theirs) - ours)
                is_same_way = gaps[0] <= 0.35 * abs(change[0]) + 1e-4 * self.family.width
                if is_same_way and gaps[1:].max() <= _SAME * push:
                    return True
        return False

    def _marks(self, node: Node) -> Array:
        """The value, and heights that no symmetry changes: by sign if E can tell them apart."""
        level = self.family.at(self.event.node.value).level
        x = level.assembler.lifted(node.x)
        extremes = extrema(level.assembler.function(x))
        heights = [extremes.max_value, -extremes.min_value]
        is_even = math.isclose(
            level.functional.energy(node.x), level.functional.energy(-node.x), rel_tol=1e-12
        )
        mean = math.sqrt(level.functional.l2.squared_norm(x) / measure(level.problem.mesh))
        return np.array([node.value, *(sorted(heights) if is_even else heights), mean])

    def _paths(self) -> Iterator[list[Node]]:
        """Each known way out of the event."""
        branches, width = self.tracer.diagram.branches, self.family.width
        for branch in branches:
            nodes = [point.node for point in branch.points]
            if branch.parent is not None and branch.origin is not None:
                origin = branches[branch.parent].events[branch.origin]
                if are_same(origin, self.event, width):
                    yield [origin.node, *nodes]
            for event in filter(lambda each: are_same(each, self.event, width), branch.events):
                yield [event.node, *nodes[event.after + 1 :]]
                yield [event.node, *nodes[event.after :: -1]]


def _walk(corrector: Corrector, path: list[Node], distance: float) -> Node | None:
    """The solution on a path at that distance from its start."""
    for near, far in pairwise(path):
        inner, outer = (corrector.length(node.plus(-1, path[0])) for node in (near, far))
        if outer >= distance or far is path[-1]:
            guess = near.plus((distance - inner) / (outer - inner), far.plus(-1, near))
            if abs(outer - distance) < 0.02 * distance:
                return guess
            found = corrector.correct(guess, far.plus(-1, near), [], distance)
            return found.node if found else guess
    return None
