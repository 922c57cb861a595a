"""Run the loop from one start, through cheaper levels where that pays."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from nmom_fem.analysis.resolution import resolves_peak
from nmom_fem.linalg.level import Level
from nmom_fem.optimize.loop import Outcome, minimise
from nmom_fem.optimize.manifold import Manifold, Point
from nmom_fem.optimize.methods import compose
from nmom_fem.optimize.nehari import nehari_manifold
from nmom_fem.optimize.peaks import NodalNehari
from nmom_fem.optimize.settings import Method, Stopping
from nmom_fem.parallel import Array
from nmom_fem.studies.run import Run

_ROUGH = Stopping(tol=1e-4, max_iterations=200)
_WORTH_A_CHEAPER_START = 50_000  # unknowns


@dataclass(frozen=True)
class Descent:
    """Where the loop ended on a manifold, and all its steps there."""

    manifold: Manifold
    outcome: Outcome
    history: list[dict[str, Any]]

    @property
    def level(self) -> Level:
        return self.manifold.level

    @property
    def point(self) -> Point:
        return self.outcome.point

    @property
    def energy(self) -> float:
        return self.outcome.point.energy


def manifold_for(run: Run, level: Level) -> Manifold:
    return NodalNehari(level) if run.settings.sign_changing else nehari_manifold(level)


def descend(
    run: Run,
    manifold: Manifold,
    start: Point,
    *,
    rough: bool = False,
    earlier: list[dict[str, Any]] | None = None,
    most_steps: int | None = None,
) -> Descent:
    """`rough` only finds the basin. `earlier` steps are kept and count toward the limit."""
    method, stopping = run.settings.method, run.settings.stopping
    history = list(earlier or [])
    limits = [stopping.max_iterations - len(history), most_steps]
    if rough:
        method, stopping = Method(), _ROUGH
        limits.append(stopping.max_iterations)
    limit = max(0, min(limit for limit in limits if limit is not None))
    monitor = partial(run.observe, manifold.level, history)
    stopping = replace(stopping, max_iterations=limit)
    outcome = minimise(manifold, start, compose(method, manifold), stopping, monitor)
    return Descent(manifold, outcome, history)


def resume(run: Run, descent: Descent, most_steps: int | None = None) -> Descent:
    earlier = descent.history[:-1]
    return descend(run, descent.manifold, descent.point, earlier=earlier, most_steps=most_steps)


def descend_from(run: Run, level: Level, x: Array, **options: Any) -> Descent | None:
    """None if x cannot be pulled onto the manifold."""
    manifold = manifold_for(run, level)
    start = manifold.point(x)
    return None if start is None else descend(run, manifold, start, **options)


def improved(run: Run, level: Level, x: Array) -> Array:
    """A better start than x: its limit on a cheaper level, if that level resolves it."""
    lower = level.linear or level.coarse
    if lower is None or level.dofs < _WORTH_A_CHEAPER_START or run.settings.follows_paper:
        return x
    with run.phase("coarse start"):
        found = descend_from(run, lower, improved(run, lower, lower.take(level, x)), rough=True)
        if found is None or not resolves_peak(lower, found.point):
            return x
        return level.take(lower, found.point.x)


def carried_up(
    run: Run, level: Level, descent: Descent, most_steps: int | None = None
) -> Descent | None:
    """Finish on `level` what was roughly done on it or on a cheaper one."""
    if descent.level is level:
        return resume(run, descent, most_steps)
    middle = level.linear
    if middle is not None and descent.level is not middle and level.dofs >= _WORTH_A_CHEAPER_START:
        descent = _moved(run, middle, descent, rough=True) or descent
    return _moved(run, level, descent, most_steps=most_steps)


def _moved(run: Run, level: Level, descent: Descent, **options: Any) -> Descent | None:
    carry = partial(level.take, descent.level)
    manifold = descent.manifold.on(level, carry)
    start = manifold.point(carry(descent.point.x))
    return None if start is None else descend(run, manifold, start, **options)
