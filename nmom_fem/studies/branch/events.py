"""Locate the place between two points of a branch at which an eigenvalue vanishes."""

import math
from dataclasses import dataclass, replace

from nmom_fem.analysis.resolution import UNRESOLVED
from nmom_fem.runtime.parallel import Array, dot
from nmom_fem.solver.run import Run
from nmom_fem.studies.branch.corrector import Corrector
from nmom_fem.studies.branch.family import ExtendedState
from nmom_fem.studies.branch.stability import Stability, find_stability

SOFT = 0.03  # a mode with a smaller eigenvalue magnifies the mesh's lack of symmetry
_AT_ROOT, _AT_FOLD = 3e-9, 1e-6  # of the eigenvalue; at a fold the parameter errs by the square
_NEAR_ROOT = 3e-6  # from which one more step of the secant method leaves about the square
MOVED = UNRESOLVED**0.5  # the error of a state whose energy `solve` would call rough
_REACH = 1.0  # in arclength, beyond which a guess has led to another solution
FAINT_FORCE = 1e-7  # that the solvers may leave along a vanishing mode
MOST_STEPS = 25  # toward one root


@dataclass(frozen=True)
class ContinuationPoint:
    """A solution with its direction along the branch."""

    state: ExtendedState
    tangent: ExtendedState
    stability: Stability
    bend: ExtendedState | None = None  # how the tangent turned on the way here, by the arclength
    side: ExtendedState | None = None  # a second tangent, with two parameters


@dataclass(frozen=True)
class Root:
    """The point at which the eigenvalue with the number `crossing` vanishes."""

    point: ContinuationPoint
    crossing: int
    slope: float  # of that eigenvalue, by the arclength
    is_fold: bool
    first_value: float  # of the eigenvalue, before the first step on this mesh
    held: ExtendedState | None = None  # with two parameters, the normal of the plane that it is in


def interpolate(
    corrector: Corrector, before: ContinuationPoint, after: ContinuationPoint, share: float
) -> tuple[ExtendedState, ExtendedState]:
    """Evaluate the cubic through two points, and its direction."""
    chord = after.state.plus(-1, before.state)
    first, second = (
        corrector.unit(s.tangent).times(corrector.length(chord)) for s in (before, after)
    )
    s = share
    state = (
        before.state.plus(s * s * (3 - 2 * s), chord)
        .plus(s * (1 - s) ** 2, first)
        .plus(-s * s * (1 - s), second)
    )
    direction = (
        chord.times(6 * s * (1 - s))
        .plus((1 - s) * (1 - 3 * s), first)
        .plus(s * (3 * s - 2), second)
    )
    return state, corrector.unit(direction)


def is_along(corrector: Corrector, mode: Array | None, *directions: ExtendedState | None) -> bool:
    """Tell whether a mode makes up much of the state's change in some orthogonal directions."""
    if mode is None:
        return False
    parts = [corrector.family.product(mode, each.x) for each in directions if each is not None]
    return math.hypot(*parts) > 0.6 * corrector.size


def measure_force(corrector: Corrector, root: Root) -> float:
    """Measure the residual along the vanishing mode, which is left out at a bifurcation."""
    if (mode := root.point.stability.vector(root.crossing)) is None:
        return 0.0
    manifold, point = corrector.family.pose(root.point.state)
    return abs(dot(manifold.comm, mode, point.residual)) / corrector.size


def visit(
    run: Run,
    corrector: Corrector,
    guess: ExtendedState,
    direction: ExtendedState,
    near: Stability,
    crossing: int,
    held: ExtendedState | None = None,
    is_fold: bool = False,
) -> ContinuationPoint | None:
    """Correct a guess beside a root, and find its eigenvalues precisely."""
    # Left free, soft modes that lead off the branch would let Newton's method slip to another.
    pairs, vanishing = zip(near.values, near.vectors, strict=True), near.value(crossing)
    soft = [w for v, w in pairs if abs(v) < SOFT or abs(v - vanishing) < SOFT / 3]
    soft = [w for w in soft if not (is_fold and w is near.vector(crossing))]
    frozen = [w for w in soft if w is not None and not is_along(corrector, w, direction, held)]
    found = corrector.correct(guess, direction, near.orbit + frozen, _REACH, held, polish=True)
    if found is None:
        return None
    stability = find_stability(run.symmetries, corrector.family, found.state, near, True)
    if stability is None:
        return None
    return ContinuationPoint(found.state, found.tangent, stability, side=found.side)


def locate(
    run: Run,
    corrector: Corrector,
    before: ContinuationPoint,
    after: ContinuationPoint,
    crossing: int,
) -> Root | None:
    """Find the root by the Illinois method along the cubic; None if that fails."""
    # Where it is positive, a mode that stays soft may have taken its number.
    lower = min(before, after, key=lambda end: end.stability.value(crossing)).stability
    pairs = [(p, p.stability.recognise(corrector.family, lower, crossing)) for p in (before, after)]
    if math.prod(point.stability.value(number) for point, number in pairs) > 0:
        pairs = [(before, crossing), (after, crossing)]
    ends = [(float(k), point.stability.value(number)) for k, (point, number) in enumerate(pairs)]
    near, crossing = min(pairs, key=lambda pair: abs(pair[0].stability.value(pair[1])))
    length = corrector.length(after.state.plus(-1, before.state))
    turns = before.tangent.value * after.tangent.value < 0
    latest, slope = ends[1], (ends[1][1] - ends[0][1]) / length
    for _ in range(MOST_STEPS):
        (old, old_value), (new, new_value) = ends
        share = (old * new_value - new * old_value) / (new_value - old_value)
        guess, direction = interpolate(corrector, before, after, share)
        if (visited := visit(run, corrector, guess, direction, near.stability, crossing)) is None:
            return None
        crossing = visited.stability.recognise(corrector.family, near.stability, crossing)
        near, value = visited, visited.stability.value(crossing)
        if abs(share - latest[0]) > 1e-4:
            slope = (value - latest[1]) / ((share - latest[0]) * length)
        is_fold = turns and is_along(corrector, visited.stability.vector(crossing), visited.tangent)
        if abs(value) < (_AT_FOLD if is_fold else _AT_ROOT) or abs(share - latest[0]) < 1e-10:
            return Root(visited, crossing, slope, is_fold, value)
        latest = share, value
        # Anderson and Björck's factor on the end that stays.
        shrink = 1 - value / new_value
        staying = old, old_value * (shrink if shrink > 0 else 0.5)
        ends = [ends[1] if value * new_value < 0 else staying, latest]
    return None


def converge(run: Run, corrector: Corrector, guess: Root) -> Root | None:
    """Find a root from a guess of it, by the secant method along the tangent; None on failure."""
    here, crossing, slope, first, step = guess.point, guess.crossing, guess.slope, None, 0.0
    for _ in range(MOST_STEPS):
        near, last = here.stability, here.stability.value(crossing)
        found = visit(
            run, corrector, here.state, here.tangent, near, crossing, guess.held, guess.is_fold
        )
        if found is None:
            return None
        crossing = found.stability.recognise(corrector.family, near, crossing)
        value = found.stability.value(crossing)
        if first is None:
            first, slope = value, slope * corrector.product(here.tangent, found.tangent)
        elif abs(step) > 1e-5 and (secant := (value - last) / step) * slope > 0:
            slope = secant
        if not abs(value) <= 0.2 * abs(slope):
            return None
        step = -value / slope
        here = replace(found, state=found.state.plus(step, found.tangent))
        if abs(value) < _NEAR_ROOT and abs(step) < 10 * _NEAR_ROOT:
            return Root(here, crossing, slope, guess.is_fold, first, guess.held)
    return None
