"""Run the loop from one start, through cheaper levels where that pays."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from nmom_fem.analysis.resolution import resolves_peak
from nmom_fem.discrete.level import Level
from nmom_fem.errors import InputError
from nmom_fem.manifolds.nehari import nehari_manifold
from nmom_fem.manifolds.nodal import NodalNehari
from nmom_fem.manifolds.protocol import Manifold, Point
from nmom_fem.optimize.composition import compose
from nmom_fem.optimize.loop import Outcome, minimise
from nmom_fem.optimize.method_choice import Method
from nmom_fem.optimize.stopping import Stopping
from nmom_fem.runtime.parallel import Array
from nmom_fem.solver.run import Run

ROUGH = Stopping(tol=1e-4, max_iterations=200)
_SMALL_MESH = Stopping(max_iterations=200)
_LINEAR = Stopping(tol=2e-5, max_iterations=200)
_SMALL_MESH_NODES = {1: 1_000, 2: 4_000, 3: 16_000}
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
    rough: Stopping | None = None,
    earlier: list[dict[str, Any]] | None = None,
    most_steps: int | None = None,
) -> Descent:
    """`rough` replaces the method and its tests. `earlier` steps count toward the limit."""
    method, stopping = run.settings.method, run.settings.stopping
    history = list(earlier or [])
    limits = [stopping.max_iterations - len(history), most_steps]
    if rough:
        method, stopping = Method(), rough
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


def improved(run: Run, level: Level, start_on: Callable[[Level], Array]) -> Array:
    """A better start: the given one's limit on cheaper levels, as far as they resolve it."""
    if level.dofs < _WORTH_A_CHEAPER_START or run.settings.follows_paper:
        return start_on(level)
    best: Descent | None = None
    with run.phase("coarse start"):
        # To the full tolerance: lingering near a saddle is cheap here, and dear on the full mesh.
        nodes = min(_SMALL_MESH_NODES[level.dimension], level.dofs // 8)
        stages = [(level.shrunk(nodes), _SMALL_MESH), (level.linear, _LINEAR)]
        for lower, stopping in stages:
            if lower is not None:
                with suppress(InputError):  # a narrow start may vanish on a cheaper level
                    x = lower.take(best.level, best.point.x) if best else start_on(lower)
                    found = descend_from(run, lower, x, rough=stopping)
                    best = found if found and resolves_peak(lower, found.point) else best
        return level.take(best.level, best.point.x) if best else start_on(level)


def carried_up(
    run: Run, level: Level, descent: Descent, most_steps: int | None = None
) -> Descent | None:
    """Finish on `level` what was roughly done on it or on a cheaper one."""
    if descent.level is level:
        return resume(run, descent, most_steps)
    middle = level.linear
    if middle is not None and descent.level is not middle and level.dofs >= _WORTH_A_CHEAPER_START:
        descent = _moved(run, middle, descent, rough=_LINEAR) or descent
    return _moved(run, level, descent, most_steps=most_steps)


def _moved(run: Run, level: Level, descent: Descent, **options: Any) -> Descent | None:
    carry = partial(level.take, descent.level)
    manifold = descent.manifold.on(level, carry)
    start = manifold.point(carry(descent.point.x))
    return None if start is None else descend(run, manifold, start, **options)
