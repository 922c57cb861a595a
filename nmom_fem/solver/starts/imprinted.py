"""Starts for a complex field in a flow: phases imprinted on the solutions of a real problem.

Each phase follows the vector potential outward from the cloud's middle, so no start depends on the
gauge. Beside a wall or about a hole, the flow's own lowest modes give phases too.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from nmom_fem.errors import InputError
from nmom_fem.levels.level import Level
from nmom_fem.problem.problem import Problem
from nmom_fem.runtime.parallel import Array, anywhere, best_row, largest, total
from nmom_fem.solver.descent import ROUGH
from nmom_fem.solver.run import Run
from nmom_fem.solver.settings import Settings
from nmom_fem.solver.starts.given import read_start
from nmom_fem.solver.starts.multiple_modes import find_lowest_modes
from nmom_fem.solver.starts.proposed import Starts

_EXPLORING_NODES = 6_500  # at degree 4: fewer would let the mesh hold vortices in place
_MODES = 6
_CORE = 0.2  # of a mode's height, within which its zeros become vortices


class ImprintedStarts(Starts):
    """The real problem's lowest solutions, with the phase of the flow."""

    most_clouds: int | None = None

    @staticmethod
    def exploring_level(level: Level) -> Level:
        nodes = _EXPLORING_NODES // level.problem.field.count
        if level.dimension == 2 and level.dofs > 3 * _EXPLORING_NODES:
            return level.shrunk(nodes, degree=4) or level
        return level if level.dimension < 3 else Starts.exploring_level(level)

    def __iter__(self) -> Iterator[Array]:
        assembler, gauge = self.level.assembler, self.level.problem.gauge
        assert gauge is not None
        self.gauge, self.places = gauge, self.points[assembler.by_node[:, 0]]
        clouds, starts = self._find_clouds()[: self.most_clouds], list[np.ndarray]()
        for cloud in clouds:
            middle = self.find_middle(cloud)
            following = np.exp(1j * gauge.transport(middle[None], self.places))[:, None]
            starts += [following * assembler.as_complex(cloud) * f for f in self.wind(cloud)]
        if anywhere(self.comm, len(self.level.problem.geometry.extent.wall.cells) > 0):
            starts += self._from_modes(np.abs(assembler.as_complex(clouds[0])))
        self.well_starts = len(starts)
        yield from map(assembler.from_complex, starts[: self.run.settings.starts])

    def real_problem(self) -> Problem:
        return self.level.problem.averaged()

    def find_middle(self, cloud: Array) -> Array:
        return best_row(self.comm, np.abs(cloud), self.points)[1]

    def wind(self, cloud: Array) -> Iterator[np.ndarray | float]:
        """Yield the factors on a cloud that follows the flow: (nodes, fields)."""
        yield 1.0

    def _find_clouds(self) -> list[Array]:
        """Search the real problem roughly, and make its solutions the real parts of states."""
        from nmom_fem.solver.choice import choose_minimum_search, choose_search  # which uses this

        choose = choose_search if self.manifold.morse_index else choose_minimum_search
        settings = Settings(stopping=ROUGH, seed=self.run.settings.seed, verify=False)
        with suppress(InputError), Run(self.comm, settings) as inner:
            found = choose(inner, self.real_problem()).try_starts([])
            if clouds := [each.point.u for each in found if not each.is_zero]:
                return [read_start(self.manifold, self.level, u) for u in clouds]
        landscape = self.level.assembler.as_complex(self.landscape)
        return [self.level.assembler.from_complex(np.abs(landscape))]

    def _from_modes(self, cloud: Array) -> list[np.ndarray]:
        """Give a cloud the phases of the lowest modes; for a summit, take the modes themselves."""
        level, count = self.level, 2 * _MODES * self.level.problem.field.count
        found, kept = find_lowest_modes(level, level.functional.l2.mass, count)[1], list[Array]()
        for mode in found:  # of each, i times it is one too
            images = np.reshape(
                [level.riesz.inner(level.assembler.times_i(w)) for w in kept],
                (len(kept), len(mode)),
            )
            if np.linalg.norm(total(self.comm, images @ mode)) < 0.7:
                kept.append(mode)
        modes = [level.assembler.as_complex(w).sum(axis=1, keepdims=True) for w in kept[:_MODES]]
        modes = [mode / largest(self.comm, np.abs(mode)) for mode in modes]
        if self.manifold.morse_index:
            return [mode * np.ones(cloud.shape) for mode in modes]
        return [cloud * mode / np.hypot(np.abs(mode), _CORE) for mode in modes]
