"""Run the loop from one start, through cheaper levels where that pays."""

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from nmom_fem.analysis.resolution import resolves_peak
from nmom_fem.analysis.symmetry.orbits import find_orbit
from nmom_fem.discrete.level import Level, Transfer
from nmom_fem.errors import InputError
from nmom_fem.manifolds.protocol import Manifold, Point
from nmom_fem.mesh.tagged import is_whole_space
from nmom_fem.optimize.composition import compose
from nmom_fem.optimize.loop import Outcome, minimise
from nmom_fem.optimize.method_choice import NEAREST_ROOT, PAPER_METHODS, Method
from nmom_fem.optimize.stopping import Stopping
from nmom_fem.runtime.parallel import Array, dots
from nmom_fem.solver.run import Run

ROUGH = Stopping(tol=1e-4, max_iterations=200)
_SMALL_MESH = Stopping(max_iterations=200)
_LINEAR = Stopping(tol=2e-5, max_iterations=200)
_SMALL_MESH_NODES = {1: 1_000, 2: 4_000, 3: 16_000}
_WORTH_A_CHEAPER_START = 50_000  # unknowns
_PIN_AFTER, _REPIN_AFTER = 6, 30  # steps; each pin costs L-BFGS its memory
_STEEP, _COARSE, _ROLLING_STEPS = 1e-5, 5_000, 10  # of the energy a radian; unknowns; of Newton
_MOST_STEERED_STEPS = 500  # after which a poor `inner` gives way to the energy's own


@dataclass(frozen=True)
class Descent:
    """Where the loop ended on a manifold, and all its steps there."""

    manifold: Manifold
    outcome: Outcome
    history: list[dict[str, Any]]
    seeks_saddle: bool = False  # by Newton's method, rather than a minimum
    number: int = 0  # of its start in a search

    @property
    def level(self) -> Level:
        return self.manifold.level

    @property
    def point(self) -> Point:
        return self.outcome.point

    @property
    def energy(self) -> float:
        return self.outcome.point.energy

    @property
    def scale(self) -> float:
        return self.manifold.energy_scale(self.point)

    @property
    def is_resolved(self) -> bool:
        return resolves_peak(self.manifold, self.point)


def descend(
    run: Run,
    manifold: Manifold,
    start: Point,
    *,
    rough: Stopping | None = None,
    earlier: list[dict[str, Any]] | None = None,
    most_steps: int | None = None,
    seeks_saddle: bool = False,
) -> Descent:
    """`rough` replaces the method and its tests. `earlier` steps count toward the limit."""
    method, stopping = (Method(), rough) if rough else (run.settings.method, run.settings.stopping)
    method, history = NEAREST_ROOT if seeks_saddle else method, list(earlier or [])

    def iterate(
        manifold: Manifold, start: Point, cap: int | None = None, may_pin: bool = True
    ) -> Descent:
        limits = [run.settings.stopping.max_iterations - len(history), stopping.max_iterations]
        limit = max(0, min(each for each in (*limits, most_steps, cap) if each is not None))
        manifold = copy.copy(manifold)
        review = _Review(run, manifold, may_pin and method.name not in PAPER_METHODS, seeks_saddle)
        if manifold.refresh(start, 0):
            manifold.hold(start, [])
            start = manifold.remeasured(start)
        monitor, parts = partial(run.observe, manifold.level, history), compose(method, manifold)
        outcome = minimise(
            manifold, start, parts, replace(stopping, max_iterations=limit), monitor, review
        )
        return Descent(manifold, outcome, history, seeks_saddle)

    if not (rough or seeks_saddle) and (level := manifold.level.steered) is not None:
        steered = manifold.on(Transfer(manifold.level, level))
        cap = None if run.settings.follows_paper else _MOST_STEERED_STEPS
        moved, asked = steered.point(start.x) or start, stopping
        if stopping.tol is not None:
            # In a product that is far weaker than the energy, gradients are as many times longer.
            weakness = manifold.energy_scale(start) / moved.norm**2
            stopping = replace(stopping, tol=min(stopping.tol * max(1, weakness / 10), 1e300))
        first, stopping = iterate(steered, moved, cap), asked
        if run.settings.follows_paper and not (run.settings.verify and first.outcome.converged):
            return first
        history.pop()
        manifold, method = manifold.released(), Method()
        start = manifold.point(first.point.x) or start
    pinned = iterate(manifold, start)
    if rough or seeks_saddle or not _lies_in_steep_valley(pinned):
        return pinned
    free, history, method = pinned.manifold.released(), history[:-1], Method("newton")
    rolled = iterate(free, free.remeasured(pinned.point), _ROLLING_STEPS, may_pin=False)
    return rolled if rolled.outcome.converged else pinned


def _lies_in_steep_valley(descent: Descent) -> bool:
    """On a coarse mesh the discrete minimum is only a few steps from a pinned one."""
    is_steep = descent.point.tilt > _STEEP * descent.scale
    return descent.outcome.converged and is_steep and descent.level.dofs <= _COARSE


class _Review:
    """Between steps, lets the metric follow the state, and pins the orbit of a slow descent."""

    def __init__(self, run: Run, manifold: Manifold, may_pin: bool, is_newton: bool) -> None:
        self.run, self.manifold, self.may_pin = run, manifold, may_pin
        self._waits = (2, 3) if is_newton else (_PIN_AFTER, _REPIN_AFTER)
        self._looked = -2 if is_newton else 0

    def __call__(self, point: Point, steps: int, is_done: bool) -> Point | None:
        manifold, pin = self.manifold, self.manifold.pin
        if is_done:
            # A state that has become symmetric has no orbit, and the pin only hinders it.
            if pin is None or len(self._soft_orbit(point)) >= len(pin.orbit):
                return None
            manifold.hold(point, [])
            self._looked = steps
            return manifold.remeasured(point)
        changed = steps > 0 and manifold.refresh(point, steps)
        if self.may_pin and (steps >= self._looked + self._waits[bool(pin)] or (changed and pin)):
            self._looked = steps
            manifold.hold(point, self._soft_orbit(point))
            changed = changed or bool(pin or manifold.pin)
        return manifold.remeasured(point) if changed else None

    def _soft_orbit(self, point: Point) -> list[Array]:
        """Without the directions that are only the mesh's noise on a symmetric state."""
        manifold, invariance = self.manifold, self.run.invariance
        slides = invariance.free_axes if is_whole_space(manifold.level.problem.mesh) else []
        if not (invariance.rotations or slides):  # a phase is exact, and tilts no valley
            return []
        if not (orbit := find_orbit(invariance, manifold, point, slides)):
            return []
        with manifold.hessian(point) as hessian:
            bends = [
                dots(manifold.comm, (w, hessian(w)), (w, manifold.riesz.inner(w))) for w in orbit
            ]
        return [w for w, (bend, size) in zip(orbit, bends, strict=True) if bend < 0.6 * size]


def resume(run: Run, descent: Descent, **options: Any) -> Descent:
    again = descend(
        run,
        descent.manifold,
        descent.point,
        earlier=descent.history[:-1],
        seeks_saddle=descent.seeks_saddle,
        **options,
    )
    return replace(again, number=descent.number)


def descend_from(run: Run, manifold: Manifold, x: Array, **options: Any) -> Descent | None:
    """None if the state x cannot be pulled onto the manifold."""
    start = manifold.point(x)
    return None if start is None else descend(run, manifold, start, **options)


def manifold_on(manifold: Manifold, level: Level | None) -> Manifold | None:
    """None if there is no such level, or it is too coarse to have the manifold."""
    if level is manifold.level:
        return manifold
    with suppress(InputError):
        return None if level is None else manifold.on(Transfer(manifold.level, level))
    return None


def improve_start(run: Run, manifold: Manifold, start_on: Callable[[Level], Array]) -> Array:
    """A better start: the given one's limit on cheaper levels, as far as they resolve it."""
    level = manifold.level
    if level.dofs < _WORTH_A_CHEAPER_START or run.settings.follows_paper:
        return start_on(level)
    best: Descent | None = None
    with run.phase("coarse start"):
        # To the full tolerance: lingering near a saddle is cheap here, and dear on the full mesh.
        nodes = min(_SMALL_MESH_NODES[level.dimension], level.dofs // 8)
        for lower, stopping in [(level.shrunk(nodes), _SMALL_MESH), (level.linear, _LINEAR)]:
            if (below := manifold_on(manifold, lower)) is not None:
                with suppress(InputError):  # a narrow start may vanish on a cheaper level
                    x = _state_on(below.level, best) if best else start_on(below.level)
                    found = descend_from(run, below, x, rough=stopping)
                    best = found if found and found.is_resolved else best
        return _state_on(level, best) if best else start_on(level)


def _state_on(level: Level, descent: Descent) -> Array:
    return Transfer(descent.level, level).state(descent.point.x)


def carry_up(
    run: Run, manifold: Manifold, descent: Descent, most_steps: int | None = None
) -> Descent | None:
    """Finish on `manifold` what was roughly done on its level or on a cheaper one."""
    level = manifold.level
    if descent.level is level:
        return resume(run, descent, most_steps=most_steps)
    is_far = level.dofs >= _WORTH_A_CHEAPER_START and descent.level.dofs < level.dofs / 16
    if (
        is_far
        and descent.level is not level.linear
        and (middle := manifold_on(manifold, level.linear))
    ):
        moved = carry(run, descent, middle, rough=_LINEAR)
        descent = moved if moved and moved.is_resolved else descent
    return carry(run, descent, manifold, most_steps=most_steps)


def carry(
    run: Run, descent: Descent, manifold: Manifold, transfer: Transfer | None = None, **options: Any
) -> Descent | None:
    """Go on with a descent on another level."""
    x = (transfer or Transfer(descent.level, manifold.level)).state(descent.point.x)
    moved = descend_from(run, manifold, x, seeks_saddle=descent.seeks_saddle, **options)
    return moved and replace(moved, number=descent.number)
