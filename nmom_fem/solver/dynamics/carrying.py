"""A solution with its modes on one level, and its way to another."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nmom_fem.analysis.dynamics.modes import Eigenmode, NoModes, Walls, Wanted, split
from nmom_fem.analysis.dynamics.spectrum import Guesses, ModesBySector, find_modes
from nmom_fem.levels.level import Level
from nmom_fem.levels.transfer import Transfer
from nmom_fem.manifolds.protocol import Point
from nmom_fem.manifolds.sphere import feasible_set
from nmom_fem.optimize.stopping import Stopping
from nmom_fem.problem.geometry.harmonics import AngularMode
from nmom_fem.runtime.memory import require_bytes
from nmom_fem.solver.descent import Plan, descend_from
from nmom_fem.solver.run import Run
from nmom_fem.solver.settings import Settings

# A rate feels the solution's error in proportion, where the energy feels its square.
_NEWTON = Plan(Stopping(1e-9, max_iterations=30), seeks_saddle=True)
_BYTES_A_PAIR = 170  # for each unknown: three blocks with their images, and their copies
_NEAR_ENOUGH = 1e-6  # a relative gradient at which rounding may stop it


@dataclass(frozen=True)
class Linearised:
    """A solution and its modes. The level must stay open."""

    level: Level
    point: Point
    sectors: ModesBySector

    @classmethod
    def at(
        cls,
        run: Run,
        level: Level,
        point: Point,
        wanted: Wanted,
        guesses: dict[AngularMode | None, Guesses],
    ) -> "Linearised":
        assert run.settings.dynamics is not None
        kind, count = run.settings.dynamics, level.dimension * wanted.count + 3
        needed = _BYTES_A_PAIR * count * level.dofs * (1 + (kind == "schrodinger"))
        things, limit = (
            f"{wanted.count} modes on {level.dofs:,} unknowns",
            run.settings.memory_limit,
        )
        require_bytes(level.comm, needed, limit, things, "fewer modes or fewer cells")
        return cls(level, point, find_modes(run.symmetries, level, point, kind, wanted, guesses))

    def guesses(self, transfer: Transfer) -> dict[AngularMode | None, Guesses]:
        """Take its eigenvectors to another level, all at once."""
        vectors = [
            z for own in self.sectors.values() for each in own.guesses.values() for z in each
        ]
        pieces = [w for z in vectors for w in split(z)]
        moved = iter(transfer.vectors(pieces))
        return {
            angular: {
                name: [self._join(z, moved) for z in each] for name, each in own.guesses.items()
            }
            for angular, own in self.sectors.items()
        }

    def wall_error(self, mode: Eigenmode) -> float:
        walls, share = self._walls
        return walls.error(mode, share)

    @cached_property
    def _walls(self) -> tuple[Walls, float]:
        return (walls := Walls(self.level)), walls.share(self.point)

    def _join(self, like: np.ndarray, pieces: Iterator[np.ndarray]) -> np.ndarray:
        real = np.array([next(pieces) for _ in like])
        return real + 1j * np.array([next(pieces) for _ in like]) if np.iscomplexobj(like) else real


def solve_on(run: Run, transfer: Transfer, point: Point) -> Point:
    """Find the same solution on another level. Raises NoModes if there is none near."""
    manifold = feasible_set(transfer.target)
    x = transfer.state(point.x)
    with Run(run.comm, Settings()) as inner:
        inner.symmetries = run.symmetries
        descent = descend_from(inner, manifold, x, _NEWTON)
    if descent is None or descent.outcome.gradient_norm > _NEAR_ENOUGH * descent.point.norm:
        raise NoModes("the solution is not found again on a finer mesh, as beside a fold")
    found = manifold.point(descent.point.x)  # without the forces of a pin
    assert found is not None
    return found
