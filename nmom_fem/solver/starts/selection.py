"""Which starts suit which manifold."""

from collections.abc import Iterator

from nmom_fem.discrete.level import Level
from nmom_fem.manifolds.free import Free
from nmom_fem.manifolds.nodal import NodalNehari
from nmom_fem.manifolds.protocol import Manifold
from nmom_fem.runtime.parallel import Array
from nmom_fem.solver.setup.stable import find_stable
from nmom_fem.solver.starts.imprinted import ImprintedStarts
from nmom_fem.solver.starts.proposed import NodalStarts, Starts


class StableStart(Starts):
    """Only the minimum that is reached from 0 is sought."""

    @staticmethod
    def exploring_level(level: Level) -> Level:
        return level

    def __iter__(self) -> Iterator[Array]:
        yield find_stable(self.level).x


def starts_for(manifold: Manifold) -> type[Starts]:
    if manifold.level.problem.is_complex:
        return ImprintedStarts
    return {Free: StableStart, NodalNehari: NodalStarts}.get(type(manifold), Starts)
