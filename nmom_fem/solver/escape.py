"""Leave a higher saddle along an unstable direction, until the Morse index is right."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nmom_fem.analysis.morse import FLAT, Spectrum, find_spectrum
from nmom_fem.levels.level import Level
from nmom_fem.manifolds.protocol import ENERGY_NOISE, Manifold, Point
from nmom_fem.runtime.parallel import Array
from nmom_fem.solver.descent import Descent, Plan, descend
from nmom_fem.solver.edge import leave_edge
from nmom_fem.solver.run import Run
from nmom_fem.solver.starts.multiple_modes import align_modes

_MOST_ESCAPES = 12
_AMPLITUDES = 0.7 * 0.5 ** np.arange(12)  # relative to ‖u‖_H


def settle(
    run: Run, descent: Descent, guesses: list[Array] | None = None
) -> tuple[Descent, Spectrum | None]:
    """Find a converged descent's spectrum, after any escapes. A saddle that was sought stays."""
    expected = descent.manifold.morse_index
    for escapes in range(_MOST_ESCAPES + 1):
        if not descent.outcome.converged:
            return descent, None
        manifold, norm = descent.manifold, descent.outcome.gradient_norm
        with run.phase("morse index"):
            likely = max(expected, len(guesses or []) - 2)
            found = find_spectrum(run.symmetries, manifold, descent.point, norm, likely, guesses)
        guesses = None
        if not found or found.index <= expected or escapes == _MOST_ESCAPES or descent.seeks_saddle:
            break
        with run.phase("escape"):
            if not (sides := _step_off(manifold, descent.point, found)):
                break
            run.progress.say(f"leaving a saddle of index {found.index} at {descent.energy:.10g}")
            for lower in sides:  # on one side the energy may fall without bound
                again = descend(run, manifold, lower, Plan(), descent.history)
                again = leave_edge(run, again, Plan())
                if not again.outcome.has_run_off:
                    break
            descent = replace(again, number=descent.number)
    return descent, found


def _step_off(manifold: Manifold, point: Point, found: Spectrum) -> list[Point]:
    """Scan the first direction that leads down for each side's lowest point, the lower first."""
    margin = ENERGY_NOISE / 10 * manifold.error_unit(point)
    for direction in _directions(manifold.level, found, manifold.morse_index):
        ends = [_scan(manifold, point, sign * point.norm * direction, margin) for sign in (1, -1)]
        if sides := [end for end in ends if end is not point]:
            return sides[::-1] if sides[-1].energy < sides[0].energy - margin else sides
    return []


def _scan(manifold: Manifold, point: Point, step: Array, margin: float) -> Point:
    best = point
    for amplitude in _AMPLITUDES:
        trial = manifold.point(point.x + amplitude * step)
        if trial is not None and trial.energy < best.energy - margin:
            best = trial
        elif best is not point:
            break
    return best


def _directions(level: Level, found: Spectrum, expected: int) -> Iterator[Array]:
    """Yield the unstable directions; within a multiple eigenvalue a fixed probe picks the first."""
    values, vectors = zip(*((m.value, m.vector) for m in found.modes if m.is_unstable), strict=True)
    equals = np.array(vectors)[np.abs(np.subtract(values, values[expected])) < FLAT]
    yield align_modes(level, equals)[0]
    yield from vectors[expected:] + vectors[:expected]
