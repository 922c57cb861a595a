"""The meshes on which to explore, from the cheapest that may do to the finest affordable."""

from collections.abc import Iterator

from nmom_fem.levels.level import Level
from nmom_fem.studies.states.exploration import USUAL_COUNT

_NODES_A_STATE = {1: 90, 2: 130, 3: 600}
_AFFORDABLE = 8_000  # unknowns, for exploring a mesh that cannot be made smaller
_DEGREES_ON_A_LINE = (4, 8)  # which cost next to nothing, and keep the cells from holding a front
_GROWTH = 2.5  # of the unknowns, from one mesh to the next


def list_exploring_levels(level: Level, count: int) -> Iterator[Level]:
    """Yield smaller meshes of a high degree, and last the given one, or the nearest to it."""
    nodes: float = _NODES_A_STATE[level.dimension] * max(count, USUAL_COUNT)
    small, last = None, level.dofs
    if level.dimension == 1:
        last = max(last, last * _DEGREES_ON_A_LINE[0] // level.problem.degree)
    while nodes * level.problem.components < min(last / 1.5, 4 * _AFFORDABLE):
        if small := level.shrunk(round(nodes), 4 if level.dimension < 3 else 2):
            yield small
        nodes *= _GROWTH
    if level.dofs > _AFFORDABLE:
        yield from [] if small else [level.linear or level]
        return
    if level.dimension > 1 or level.problem.degree >= _DEGREES_ON_A_LINE[0]:
        yield level
    if level.dimension == 1:
        for degree in (each for each in _DEGREES_ON_A_LINE if each > level.problem.degree):
            yield level.with_degree(degree) or level
