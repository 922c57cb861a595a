"""The peaks of the rays from a stable solution u₀: for sources, exp(u) and boundary values."""

from nmom_fem.levels.level import Level
from nmom_fem.levels.transfer import Transfer
from nmom_fem.manifolds.anchored import FindMinimum
from nmom_fem.manifolds.nehari import Nehari
from nmom_fem.manifolds.protocol import Manifold, Point
from nmom_fem.runtime.parallel import Array


class BasedNehari(Nehari):
    base: Point
    is_cone = False
    unreachable = (
        "the energy has no maximum along the ray to it from the stable solution (assumption A1). "
        "Without a focusing term that outgrows u there is none at all, and --stable returns the "
        "stable solution itself; `barrier` finds the saddle between two minima"
    )

    def __init__(self, level: Level, find_base: FindMinimum, guess: Array | None = None) -> None:
        super().__init__(level)
        self.base, self._find_base = find_base(level, guess), find_base

    def on(self, transfer: Transfer) -> Manifold:
        return BasedNehari(transfer.target, self._find_base, transfer.state(self.base.x))
