"""Run the loop from one start, on one level."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from nmom_fem.analysis.resolution import resolves_peak
from nmom_fem.analysis.symmetry.orbits import find_free_slides, find_orbit
from nmom_fem.discrete.level import Level, Transfer
from nmom_fem.manifolds.protocol import Manifold, Point
from nmom_fem.mesh.tagged import is_whole_space
from nmom_fem.optimize.composition import compose
from nmom_fem.optimize.lbfgs import LimitedMemoryBFGS
from nmom_fem.optimize.loop import Iterate, Outcome, minimise
from nmom_fem.optimize.method_choice import NEAREST_ROOT, PAPER_METHODS, Method
from nmom_fem.optimize.stopping import Stopping
from nmom_fem.runtime.parallel import Array, dots
from nmom_fem.solver.run import Run

ROUGH = Stopping(tol=1e-4, max_iterations=200)
_PIN_AFTER, _REPIN_AFTER = 6, 30  # steps; each pin costs L-BFGS its memory
_SLIDING_AFTER = 18  # steps; most descents end sooner, and need no look at the walls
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
    soft_modes: Sequence[Array] = ()  # that it has learnt, if it was asked to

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


@dataclass(frozen=True)
class _Leg:
    """One run of the loop."""

    method: Method
    stopping: Stopping
    seeks_saddle: bool = False
    soft_modes: Sequence[Array] = ()
    learns: bool = False
    watch: Callable[[Point], None] | None = None
    may_pin: bool = True

    def capped(self, steps: int | None) -> "_Leg":
        limit = self.stopping.max_iterations
        limit = limit if steps is None else max(0, min(limit, steps))
        return replace(self, stopping=replace(self.stopping, max_iterations=limit))


def descend(
    run: Run,
    manifold: Manifold,
    start: Point,
    *,
    rough: Stopping | None = None,
    earlier: list[dict[str, Any]] | None = None,
    most_steps: int | None = None,
    seeks_saddle: bool = False,
    soft_modes: Sequence[Array] = (),
    learns: bool = False,
    watch: Callable[[Point], None] | None = None,
) -> Descent:
    """`rough` replaces the method and its tests. `earlier` steps count toward the limit.

    With `learns` it keeps `soft_modes` for the next level. `watch` sees each iterate.
    """
    method, stopping = (Method(), rough) if rough else (run.settings.method, run.settings.stopping)
    method, history = NEAREST_ROOT if seeks_saddle else method, list(earlier or [])
    learns = learns and not manifold.follows_state()
    leg = _Leg(method, stopping, seeks_saddle, soft_modes, learns, watch).capped(most_steps)
    if rough or seeks_saddle:
        return _iterate(run, manifold, start, history, leg)
    if (level := manifold.level.steered) is not None:
        first = _steer(
            run, manifold.on(Transfer(manifold.level, level)), manifold, start, history, leg
        )
        if run.settings.follows_paper and not (run.settings.verify and first.outcome.converged):
            return first
        manifold, history, leg = manifold.released(), history[:-1], replace(leg, method=Method())
        start = manifold.point(first.point.x) or start
    pinned = _iterate(run, manifold, start, history, leg)
    if not _lies_in_steep_valley(pinned):
        return pinned
    free, leg = pinned.manifold.released(), replace(leg, method=Method("newton"), may_pin=False)
    start = free.remeasured(pinned.point)
    rolled = _iterate(run, free, start, history[:-1], leg.capped(_ROLLING_STEPS))
    return rolled if rolled.outcome.converged else pinned


def _steer(
    run: Run,
    steered: Manifold,
    own: Manifold,
    start: Point,
    history: list[dict[str, Any]],
    leg: _Leg,
) -> Descent:
    """In the user's inner product."""
    moved, stopping = steered.point(start.x) or start, leg.stopping
    if stopping.tol is not None:
        # In a product that is far weaker than the energy, gradients are as many times longer.
        weakness = own.energy_scale(start) / moved.norm**2
        stopping = replace(stopping, tol=min(stopping.tol * max(1, weakness / 10), 1e300))
    cap = None if run.settings.follows_paper else _MOST_STEERED_STEPS
    return _iterate(run, steered, moved, history, _Leg(leg.method, stopping).capped(cap))


def _iterate(
    run: Run, manifold: Manifold, start: Point, history: list[dict[str, Any]], leg: _Leg
) -> Descent:
    """Adds to `history`."""
    manifold, leg = (
        copy.copy(manifold),
        leg.capped(run.settings.stopping.max_iterations - len(history)),
    )
    may_pin = leg.may_pin and leg.method.name not in PAPER_METHODS
    if manifold.refresh(start, 0):
        manifold.hold(start, [])
        start = manifold.remeasured(start)

    def monitor(point: Point, iterate: Iterate) -> None:
        run.observe(manifold.level, history, point, iterate)
        if leg.watch is not None:
            leg.watch(point)

    direction, _ = parts = compose(leg.method, manifold, leg.soft_modes)
    review = _Review(run, manifold, may_pin, leg.seeks_saddle)
    outcome = minimise(manifold, start, parts, leg.stopping, monitor, review)
    descent = Descent(manifold, outcome, history, leg.seeks_saddle)
    if leg.learns and isinstance(direction, LimitedMemoryBFGS):
        return replace(descent, soft_modes=direction.list_soft_modes())
    return descent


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
            if pin is None or len(self._soft_orbit(point, steps)) >= len(pin.orbit):
                return None
            manifold.hold(point, [])
            self._looked = steps
            return manifold.remeasured(point)
        changed = steps > 0 and manifold.refresh(point, steps)
        if self.may_pin and (steps >= self._looked + self._waits[bool(pin)] or (changed and pin)):
            self._looked = steps
            manifold.hold(point, self._soft_orbit(point, steps))
            changed = changed or bool(pin or manifold.pin)
        return manifold.remeasured(point) if changed else None

    def _soft_orbit(self, point: Point, steps: int) -> list[Array]:
        """Without the directions that are only the mesh's noise on a symmetric state."""
        manifold, invariance = self.manifold, self.run.invariance
        may_slide = steps >= _SLIDING_AFTER or is_whole_space(manifold.level.problem.mesh)
        slides = find_free_slides(invariance, manifold, point) if may_slide else []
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
