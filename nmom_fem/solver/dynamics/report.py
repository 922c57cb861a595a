"""What a result says of its dynamics: the record, the modes' shapes, and the warnings."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dolfinx import fem

from nmom_fem.analysis.dynamics.complex_field import check_complex_field
from nmom_fem.analysis.dynamics.modes import Eigenmode, NoModes
from nmom_fem.analysis.sectors.sector import Sector
from nmom_fem.errors import TooLargeError
from nmom_fem.levels.level import Level
from nmom_fem.manifolds.sphere import feasible_set
from nmom_fem.optimize.loop import Status
from nmom_fem.runtime.parallel import Array, best_row, largest
from nmom_fem.solver.dynamics.comparison import Rate
from nmom_fem.solver.dynamics.refinement import Outcome, Refinement
from nmom_fem.solver.run import Run

_CRITICAL = (
    "the power is critical: the zero mode of a dilation was left out. It does not grow "
    "exponentially, but it does like a power of the time, and the solution can collapse"
)
_DOUBTFUL = (
    "the sign of a mode's growth is within its error, as near a change of stability, so the "
    "solution may be stable or unstable in that mode"
)
# With a winding, the last have the factors cos kθ and sin kθ.
_PARTS = {1: [""], 2: ["_real", "_imag"], 4: ["_real", "_real_across", "_imag", "_imag_across"]}
_ROUGH = 0.1  # a relative error
_UNRESOLVED = (
    "the mesh or the box does not resolve every mode, so some rates and their error estimates are "
    "rough; use --accuracy, more cells or a larger size"
)
_RADIATES = (
    "a mode of negative energy has its frequency in the continuum, where it may grow by radiating, "
    "too slowly for the box to show: the sign of that growth is within the error"
)
_BACKGROUND = (
    "u = 0 is itself unstable at infinity: the continuum grows, which the growth rate counts, "
    "though its modes are not listed"
)


@dataclass(frozen=True)
class Dynamics:
    record: dict[str, Any] | None = None  # the result's `dynamics`
    shapes: dict[str, fem.Function] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    status: Status | None = None  # if the accuracy was not reached


def find_dynamics(run: Run, level: Level, x: Array, energy_error: float = 0.0) -> Dynamics:
    """Find the dynamics that the settings ask for, of a solution. A failure is only a warning.

    The energy's relative error, if it is known, saves seeking more digits than the mesh has.
    """
    if run.settings.dynamics is None:
        return Dynamics()
    with run.phase("dynamics"), ExitStack() as keep:
        point, warnings = feasible_set(level).point(x), []
        assert point is not None
        try:
            if run.settings.dynamics == "schrodinger":
                with Sector(level, point) as sector:
                    warnings = check_complex_field(sector)
            outcome = Refinement(run, keep, energy_error)(level, point)
        except (NoModes, TooLargeError) as reason:
            return Dynamics(warnings=[f"the dynamics were not found: {reason}"])
        rates = outcome.rates[: run.settings.modes]
        return Dynamics(
            _record(run.settings.dynamics, outcome, rates),
            _shapes(run.settings.dynamics, outcome, rates),
            [*warnings, *_list_caveats(outcome, rates)],
            outcome.failure.status if outcome.failure else None,
        )


def _record(kind: str, outcome: Outcome, rates: list[Rate]) -> dict[str, Any]:
    problem = outcome.finest.level.problem
    speed = 1 / problem.constraints.multiplier_per_potential
    speed = speed**0.5 if kind == "wave" else speed
    is_reduced = any(problem.geometry.coordinates.angular_modes())
    modes = [
        {
            "growth": speed * rate.value.real + 0.0,
            "frequency": speed * rate.value.imag + 0.0,
            "multiplicity": rate.multiplicity,
            "error_estimate": rate.relative_error,
            **({"angular_mode": rate.angular.order if rate.angular else 0} if is_reduced else {}),
        }
        for rate in rates
    ]
    growths = [rate.value.real for rate in rates] + [m.rate.real for m in _of_the_box(outcome)]
    growth = speed * max([0.0, *growths])
    return {"kind": kind, "growth_rate": growth, "stable": growth == 0, "modes": modes}


def _of_the_box(outcome: Outcome) -> list[Eigenmode]:
    return [m for own in outcome.finest.sectors.values() for m in own.modes if not m.is_bound]


def _list_caveats(outcome: Outcome, rates: list[Rate]) -> Iterator[str]:
    if any(own.is_critical for own in outcome.finest.sectors.values()):
        yield _CRITICAL
    # A mode beyond one that surely does not grow does not either, however rough.
    sure = min((r.order for r in rates if r.order > 0 and not r.is_doubtful), default=math.inf)
    doubtful = [r for r in rates if r.is_doubtful and (r.has_grown or r.order <= sure)]
    if doubtful:
        yield _DOUBTFUL
    if any((r.relative_error or 0) > _ROUGH for r in rates if not any(r is d for d in doubtful)):
        yield _UNRESOLVED
    if any(mode.rate.real > 0 for mode in _of_the_box(outcome)):
        yield _BACKGROUND
    is_stable = not any(rate.value.real > 0 for rate in rates)
    if is_stable and any(mode.has_negative_energy for mode in _of_the_box(outcome)):
        yield _RADIATES
    if outcome.unchecked:
        yield f"the modes have no error estimate, because {outcome.unchecked}"
    elif outcome.failure:
        yield f"the modes did not reach the square root of the accuracy: {outcome.failure}"


def _shapes(kind: str, outcome: Outcome, rates: list[Rate]) -> dict[str, fem.Function]:
    """Name the solution and the real functions that make up each mode."""
    assembler = outcome.finest.level.assembler
    vectors = {"solution": assembler.lifted(outcome.finest.point.x)}
    for number, rate in enumerate(rates, 1):
        for copy, mode in enumerate(rate.members, 1):
            name = f"mode{number}" + f"_{copy}" * (len(rate.members) > 1)
            z = _normalise(outcome.finest.level, mode.vector)
            turns = kind == "schrodinger" and mode.rate.imag > 0
            for phase, rows in (
                {"_cos": z.real, "_sin": -z.imag} if turns else {"": z.real}
            ).items():
                parts = _PARTS[len(rows)]
                vectors |= {name + phase + part: w for part, w in zip(parts, rows, strict=True)}
    return {name: assembler.function(w) for name, w in vectors.items()}


def _normalise(level: Level, vector: np.ndarray) -> np.ndarray:
    """Scale a mode so that the largest value of its real half is 1, or else of the other."""
    first = vector[: (len(vector) + 1) // 2].ravel()
    if largest(level.comm, np.abs(first)) < 1e-3 * largest(level.comm, np.abs(vector)):
        first = vector.ravel()
    _, peak = best_row(level.comm, np.abs(first), np.column_stack([first.real, first.imag]))
    return vector / complex(*peak)
