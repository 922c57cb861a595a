"""Run the loop from one start, on one level."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from nmom_fem.analysis.resolution import UNRESOLVED, is_resolved
from nmom_fem.analysis.symmetry.copies import Signature, look_alike, take_signature
from nmom_fem.analysis.symmetry.orbits import find_orbit, find_slides
from nmom_fem.levels.level import Level
from nmom_fem.levels.transfer import Transfer
from nmom_fem.manifolds.protocol import ENERGY_NOISE, Manifold, Point
from nmom_fem.optimize.composition import compose
from nmom_fem.optimize.lbfgs import LimitedMemoryBFGS
from nmom_fem.optimize.loop import Iterate, Outcome, minimise
from nmom_fem.optimize.method_choice import ASCENT, NEAREST_ROOT, PAPER_METHODS, SPLIT_ROOT, Method
from nmom_fem.optimize.objective import Objective
from nmom_fem.optimize.pin import Pin
from nmom_fem.optimize.preconditioner import metric_follows
from nmom_fem.optimize.stopping import DEFAULT_TOLERANCE, Stopping
from nmom_fem.runtime.parallel import Array, anywhere, dots
from nmom_fem.solver.run import Run

type History = Sequence[dict[str, Any]]

# Enough to tell basins apart; and to start a finer level from.
_ROUGH_TOLERANCE = 1e-4
ROUGH, FAIR = Stopping(_ROUGH_TOLERANCE, max_iterations=200), Stopping(5e-6, max_iterations=80)
_PIN_AFTER, _REPIN_AFTER = 6, 30  # steps; each pin costs L-BFGS its memory
_SLIDING_AFTER = 18  # steps; most descents end sooner, and need no look at the walls
_STEEP, _COARSE, _ROLLING_STEPS = 1e-5, 5_000, 10  # of the energy a radian; unknowns; of Newton
_NEAR_ROOT, _SLIDING_STEPS = 1e-2, 200  # a relative gradient; and steps, of a width each
_MOST_STEPS_IN_USER_METRIC = 500  # after which a poor `inner` gives way to the energy's own


@dataclass(frozen=True)
class Plan:
    """How to descend. By default the method and the tolerances are the user's."""

    rough: Stopping | None = None  # replaces them, with the default method
    most_steps: int | None = None
    seeks_saddle: bool = False  # by Newton's method, rather than a minimum
    deflated: Sequence[Array] = ()  # solutions that it must not find again
    soft_modes: Sequence[Array] = ()  # that another level has learnt
    learns: bool = False  # whether to keep the soft modes for the next level
    watch: Callable[[Point], None] | None = None  # sees each iterate


@dataclass(frozen=True)
class Descent:
    """Where the loop ended on a manifold, and all its steps there."""

    manifold: Manifold
    outcome: Outcome
    history: list[dict[str, Any]]
    seeks_saddle: bool = False
    pin: Pin | None = None
    soft_modes: Sequence[Array] = ()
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
    def is_zero(self) -> bool:
        return not anywhere(self.level.comm, self.point.u.x.array.any())

    @property
    def is_resolved(self) -> bool:
        return is_resolved(self.manifold, self.point)

    @cached_property
    def leans_on_box(self) -> bool:
        """Whether the walls that cut the domain off bear much of its energy, or hold its mass."""
        error = self.level.problem.geometry.extent.truncation_error(self.point.u)
        return error > UNRESOLVED or self.is_leaking

    @cached_property
    def is_leaking(self) -> bool:
        """Whether it has more mass than can be bound. The rest costs the walls next to nothing."""
        level, x = self.level, self.point.x
        if not self.manifold.is_bounded:
            return False
        masses = x * level.functional.l2.mass(x)
        return level.problem.geometry.extent.is_leaking(level.assembler.nodes[0], masses)

    @property
    def iteration_error(self) -> float:
        """The energy's relative error that its tolerance allows, where a mode is soft."""
        is_rough = self.outcome.gradient_norm > 10 * DEFAULT_TOLERANCE * self.point.norm
        return (10 * _ROUGH_TOLERANCE) ** 2 if is_rough else 10 * ENERGY_NOISE

    @cached_property
    def tilt(self) -> float:
        """The energy's slope along the orbit that is pinned."""
        if self.pin is None:
            return 0.0
        _, residual = self.manifold.lagrangian(self.level.functional, self.point.x, self.point)
        return self.pin.tilt(residual)

    @cached_property
    def signature(self) -> Signature:
        return take_signature(self.level, self.manifold.offset(self.point), self.energy, self.scale)

    def looks_like(self, other: "Descent", error: float) -> bool:
        """Compare signatures, unless the energies differ already. Both levels must be open."""
        is_near = abs(self.energy - other.energy) <= error * max(self.scale, other.scale)
        return is_near and look_alike(self.signature, other.signature, error)


def descend(
    run: Run,
    manifold: Manifold,
    start: Point,
    plan: Plan,
    earlier: History = (),
    pin: Pin | None = None,
) -> Descent:
    """Descend from a point. The `earlier` steps count toward the user's limit."""
    method, stopping = run.settings.method, plan.rough or run.settings.stopping
    if plan.rough or plan.seeks_saddle or manifold.is_climbed:
        method = NEAREST_ROOT if plan.seeks_saddle else ASCENT if manifold.is_climbed else Method()
        objective = Objective(manifold, pin, plan.deflated)
        first = _iterate(run, objective, start, method, stopping, plan, earlier)
        if not _is_in_curved_valley(first) or plan.deflated:
            return first
        plan = replace(plan, most_steps=_SLIDING_STEPS)
        return _iterate(run, objective, first.point, SPLIT_ROOT, stopping, plan, first.history[:-1])
    if (level := manifold.level.with_user_metric) is not None:
        first = _descend_in_user_metric(run, manifold, level, start, earlier)
        if run.settings.follows_paper and not (run.settings.verify and first.outcome.converged):
            return first
        start, earlier = manifold.point(first.point.x) or start, first.history[:-1]
        method, pin = Method(), None
    pinned = _iterate(run, Objective(manifold, pin), start, method, stopping, plan, earlier)
    return _roll_down_valley(run, pinned)


def descend_from(run: Run, manifold: Manifold, x: Array, plan: Plan) -> Descent | None:
    """Descend from a state; None if it cannot be pulled onto the manifold."""
    start = manifold.point(x)
    return None if start is None else descend(run, manifold, start, plan)


def resume(run: Run, descent: Descent, plan: Plan) -> Descent:
    """Go on from where a descent ended."""
    plan, earlier = replace(plan, seeks_saddle=descent.seeks_saddle), descent.history[:-1]
    again = descend(run, descent.manifold, descent.point, plan, earlier, descent.pin)
    return replace(again, number=descent.number)


def _is_in_curved_valley(descent: Descent) -> bool:
    """Tell whether Newton's method has stalled near a root, as it does where fronts must slide."""
    outcome, has_fronts = descent.outcome, descent.manifold.morse_index == 0
    is_near = outcome.gradient_norm < _NEAR_ROOT * descent.point.norm
    return descent.seeks_saddle and has_fronts and is_near and not outcome.converged


def _descend_in_user_metric(
    run: Run, own: Manifold, level: Level, start: Point, earlier: History
) -> Descent:
    manifold, settings = own.on(Transfer(own.level, level)), run.settings
    moved, stopping = manifold.point(start.x) or start, settings.stopping
    if stopping.tol is not None:
        # In a product that is far weaker than the energy, gradients are as many times longer.
        weakness = own.energy_scale(start) / moved.norm**2
        stopping = replace(stopping, tol=min(stopping.tol * max(1, weakness / 10), 1e300))
    plan = Plan(most_steps=None if settings.follows_paper else _MOST_STEPS_IN_USER_METRIC)
    return _iterate(run, Objective(manifold), moved, settings.method, stopping, plan, earlier)


def _roll_down_valley(run: Run, pinned: Descent) -> Descent:
    """Release the pin on a coarse mesh, where the discrete minimum is only a few steps away."""
    is_cheap = pinned.outcome.converged and pinned.level.dofs <= _COARSE
    if not (is_cheap and pinned.tilt > _STEEP * pinned.scale):
        return pinned
    free, plan = Objective(pinned.manifold), Plan(most_steps=_ROLLING_STEPS)
    start, stopping, earlier = free.remeasured(pinned.point), run.settings.stopping, pinned.history
    rolled = _iterate(run, free, start, Method("newton"), stopping, plan, earlier[:-1], False)
    return rolled if rolled.outcome.converged else pinned


def _iterate(
    run: Run,
    objective: Objective,
    start: Point,
    method: Method,
    stopping: Stopping,
    plan: Plan,
    earlier: History,
    may_pin: bool = True,
) -> Descent:
    """Run the loop once, and append its steps to the `earlier` ones."""
    manifold, history = objective.manifold, list(earlier)
    limits = stopping.max_iterations, run.settings.stopping.max_iterations - len(history)
    most_steps = min(*limits, limits[0] if plan.most_steps is None else plan.most_steps)
    stopping = replace(stopping, max_iterations=max(0, most_steps))

    def monitor(point: Point, iterate: Iterate) -> None:
        run.observe(manifold, history, point, iterate)
        if plan.watch is not None:
            plan.watch(point)

    # An energy that falls without bound overflows, which the outcome tells.
    with closing(objective.preconditioner), np.errstate(over="ignore", invalid="ignore"):
        if objective.preconditioner.refresh(start, 0):
            objective.hold(start, [])
            start = objective.remeasured(start)
        direction, _ = parts = compose(method, objective, plan.soft_modes)
        is_unique = manifold.level.problem.has_one_minimum and not method.seeks_saddle
        is_unique &= manifold.morse_index == 0  # and so it has every symmetry, and no orbit
        may_pin = may_pin and method.name not in PAPER_METHODS and not is_unique
        review = _Review(run, objective, start, may_pin, method.seeks_saddle)
        outcome = minimise(objective, start, parts, stopping, monitor, review)
    descent = Descent(manifold, outcome, history, plan.seeks_saddle, objective.pin)
    if plan.learns and isinstance(direction, LimitedMemoryBFGS) and not metric_follows(manifold):
        return replace(descent, soft_modes=direction.list_soft_modes())
    return descent


class _Review:
    """Between steps, lets the metric follow the state, and pins the orbit of a slow descent."""

    def __init__(
        self, run: Run, objective: Objective, start: Point, may_pin: bool, is_newton: bool
    ) -> None:
        self._first_norm = start.norm
        self.symmetries, self.objective, self.may_pin = run.symmetries, objective, may_pin
        self._waits = (2, 3) if is_newton else (_PIN_AFTER, _REPIN_AFTER)
        self._looked = -2 if is_newton else 0

    def __call__(self, point: Point, steps: int, is_done: bool) -> Point | None:
        objective, pin = self.objective, self.objective.pin
        if is_done:
            # A state that has become symmetric has no orbit, and the pin only hinders it.
            if pin is None or len(self._soft_orbit(point, steps)) >= len(pin.orbit):
                return None
            objective.hold(point, [])
            self._looked = steps
            return objective.remeasured(point)
        if zero := objective.manifold.vanished(point, self._first_norm):
            return zero
        changed = steps > 0 and objective.preconditioner.refresh(point, steps)
        if self.may_pin and (steps >= self._looked + self._waits[bool(pin)] or (changed and pin)):
            self._looked = steps
            objective.hold(point, self._soft_orbit(point, steps))
            changed = changed or bool(pin or objective.pin)
        return objective.remeasured(point) if changed else None

    def _soft_orbit(self, point: Point, steps: int) -> list[Array]:
        """Find the orbit, less what is only the mesh's noise on a symmetric state."""
        manifold, symmetries = self.objective.manifold, self.symmetries
        slides = symmetries.translations
        if not slides and steps >= _SLIDING_AFTER:
            slides = find_slides(symmetries, manifold, point, only_free=True)
        if not (symmetries.rotations or slides):  # a phase is exact, and tilts no valley
            return []
        if not (orbit := find_orbit(symmetries, manifold, point, slides)):
            return []
        with manifold.hessian(point) as hessian:
            bends = [
                dots(manifold.comm, (w, hessian(w)), (w, manifold.riesz.inner(w))) for w in orbit
            ]
        return [w for w, (bend, size) in zip(orbit, bends, strict=True) if bend < 0.6 * size]
