"""Locate the place between two points of a branch at which an eigenvalue vanishes."""

from dataclasses import dataclass

from nmom_fem.runtime.parallel import Array
from nmom_fem.solver.run import Run
from nmom_fem.studies.branch.corrector import Corrector
from nmom_fem.studies.branch.family import ExtendedState
from nmom_fem.studies.branch.stability import Stability, find_stability

SOFT = 0.03  # a mode with a smaller eigenvalue magnifies the mesh's lack of symmetry
_AT_ROOT, _AT_FOLD = 3e-9, 1e-6  # of the eigenvalue; at a fold the parameter errs by the square
MOST_STEPS = 25  # toward one root


@dataclass(frozen=True)
class ContinuationPoint:
    """A solution with its direction along the branch."""

    state: ExtendedState
    tangent: ExtendedState
    stability: Stability
    bend: ExtendedState | None = None  # how the tangent turned on the way here, by the arclength


@dataclass(frozen=True)
class Root:
    """The point at which the eigenvalue with the number `crossing` vanishes."""

    point: ContinuationPoint
    crossing: int
    slope: float  # of that eigenvalue, by the arclength
    is_fold: bool
    first_value: float  # of the eigenvalue, before the first step on this mesh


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


def is_along(corrector: Corrector, mode: Array | None, direction: ExtendedState) -> bool:
    return (
        mode is not None and abs(corrector.family.product(mode, direction.x)) > 0.6 * corrector.size
    )


def visit(
    run: Run,
    corrector: Corrector,
    guess: ExtendedState,
    direction: ExtendedState,
    near: Stability,
    crossing: int,
) -> ContinuationPoint | None:
    """Correct a guess beside a root, and find its eigenvalues precisely."""
    # Left free, soft modes that lead off the branch would let Newton's method slip to another.
    pairs, vanishing = zip(near.values, near.vectors, strict=True), near.value(crossing)
    soft = [w for v, w in pairs if abs(v) < SOFT or abs(v - vanishing) < SOFT / 3]
    frozen = [w for w in soft if w is not None and not is_along(corrector, w, direction)]
    if (found := corrector.correct(guess, direction, near.orbit + frozen)) is None:
        return None
    stability = find_stability(run.symmetries, corrector.family, found.state, near, True)
    return ContinuationPoint(found.state, found.tangent, stability) if stability else None


def locate(
    run: Run,
    corrector: Corrector,
    before: ContinuationPoint,
    after: ContinuationPoint,
    crossing: int,
) -> Root | None:
    """Find the root by the Illinois method along the cubic; None if that fails."""
    ends = [(0.0, before.stability.value(crossing)), (1.0, after.stability.value(crossing))]
    near = min(before, after, key=lambda visited: abs(visited.stability.value(crossing)))
    length = corrector.length(after.state.plus(-1, before.state))
    turns = before.tangent.value * after.tangent.value < 0
    latest, slope = ends[1], (ends[1][1] - ends[0][1]) / length
    for _ in range(MOST_STEPS):
        (old, old_value), (new, new_value) = ends
        share = (old * new_value - new * old_value) / (new_value - old_value)
        guess, direction = interpolate(corrector, before, after, share)
        if (visited := visit(run, corrector, guess, direction, near.stability, crossing)) is None:
            return None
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
