"""Go on to a mountain pass from the edge of a manifold of summits.

Where a ray's summit meets the valley behind it, the manifold ends. A flat-topped soliton lies
beyond that edge, in the valley of its own ray.
"""

from dataclasses import replace

from nmom_fem.manifolds.anchored import Passes
from nmom_fem.manifolds.turns import Kind, find_turns, select
from nmom_fem.optimize.loop import Status
from nmom_fem.solver.descent import Descent, Plan, descend
from nmom_fem.solver.run import Run
from nmom_fem.solver.starts.stable import find_stable

_MOST_CLIMBS = 3  # from the lowest edges, beside those in wells


def leave_edges(run: Run, descents: list[Descent], plan: Plan, well_starts: int) -> list[Descent]:
    """Replace the descents that stalled at an edge by the passes that the best of them reach."""
    climbs = [each for each in descents if _has_met_edge(each)]
    kept = [each for each in descents if not any(each is other for other in climbs)]
    for place, descent in enumerate(climbs):
        if place < _MOST_CLIMBS or descent.number < well_starts:
            climbed = leave_edge(run, descent, plan)
            kept += [climbed] * climbed.outcome.is_near_rest
    return kept


def _has_met_edge(descent: Descent) -> bool:
    manifold, point = descent.manifold, descent.point
    if descent.outcome.status is not Status.STALLED or manifold.is_climbed or descent.seeks_saddle:
        return False
    if manifold.morse_index == 1 and descent.outcome.has_run_off:
        turns = find_turns(manifold.level, manifold.offset(point), manifold.base)
        return bool(select(turns, Kind.VALLEY)) or manifold.is_at_edge(point)
    return manifold.is_at_edge(point)


def leave_edge(run: Run, descent: Descent, plan: Plan) -> Descent:
    """Climb to a pass from where a descent has stalled at an edge; keep any other."""
    if not _has_met_edge(descent):
        return descent
    manifold, level = descent.manifold, descent.level
    passes = Passes(level, [manifold.base] if manifold.base else [], find_stable)
    if (start := passes.point(descent.point.x)) is None:
        return descent
    return replace(descend(run, passes, start, plan, descent.history[:-1]), number=descent.number)
