"""The images of a state under the discrete symmetries of its problem."""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import combinations

import numpy as np

from nmom_fem.analysis.symmetry.orbits import measure_moments
from nmom_fem.analysis.symmetry.symmetries import Symmetries, have_same_energy
from nmom_fem.levels.level import Level
from nmom_fem.mesh.cellwise import components
from nmom_fem.mesh.points.locate import Locator
from nmom_fem.problem.geometry.motions import Motion
from nmom_fem.runtime.parallel import Array


class Images:
    """Makes the images of states on one level. Collective."""

    def __init__(self, symmetries: Symmetries, level: Level) -> None:
        self.symmetries, self.level, self.assembler = symmetries, level, level.assembler

    def in_space(self, x: Array) -> Iterator[Array]:
        """Yield the mirror images of a state, and its turns by a part of the circle."""
        for motion in self.symmetries.motions_between(np.zeros(3), np.zeros(3), math.inf):
            yield self.moved(self.assembler.lifted(x), motion)

    def in_value(self, x: Array) -> Iterator[Array]:
        """Yield the changes of sign and the swaps of components that keep a state's energy."""
        problem, labels = self.level.problem, self.assembler.nodes[1]
        changed = [] if problem.field.has_phase else [-x]
        if problem.components > 1 and not problem.field.has_phase:
            changed += [np.where(labels == k, -x, x) for k in range(problem.components)]
            changed += self._swaps(x)
        if self.assembler.lift is None:
            yield from (other for other in changed if have_same_energy(self.level, x, other))

    def moved(self, values: Array, motion: Motion) -> Array:
        """Give the state that has at each node the value at the node's image."""
        points, labels = self.assembler.nodes
        found, _ = self._locator.evaluate(self.assembler.function(values), motion(points))
        image = self.assembler.constrained(found[np.arange(len(points)), labels])
        if (gauge := self.level.problem.gauge) is None:
            return image
        # Its phase is kept relative to the flow's; a motion that reverses the field reverses it.
        places, centre = (
            points[self.assembler.by_node[:, 0]],
            measure_moments(self.level, image)[1][None],
        )
        own = self.assembler.as_complex(image)
        own = own * np.exp(-1j * gauge.transport(motion(centre), motion(places)))[:, None]
        own = own.conj() if gauge.sign_under(motion) < 0 else own
        return self.assembler.from_complex(
            own * np.exp(1j * gauge.transport(centre, places))[:, None]
        )

    def _swaps(self, x: Array) -> Iterator[Array]:
        whole = self.assembler.function(x).x.array
        for first, second in combinations(components(self.level.problem.space), 2):
            if first.element == second.element:
                swapped = whole.copy()
                swapped[first.dofs], swapped[second.dofs] = whole[second.dofs], whole[first.dofs]
                yield self.assembler.constrained(swapped[: len(x)])

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.level.problem.mesh)
