"""The search for the lowest minimum: many starts on a cheap level, the best few on the full one."""

from collections.abc import Iterable
from itertools import chain, islice

from nmom_fem.analysis.assumptions import check_rays
from nmom_fem.analysis.resolution import resolves_peak
from nmom_fem.discrete.level import Level
from nmom_fem.runtime.parallel import Array
from nmom_fem.solver.descent import ROUGH, Descent, carried_up, descend_from, resume
from nmom_fem.solver.run import Run
from nmom_fem.solver.starts.proposed import Starts

_TINY = 2_500  # unknowns: searching in full costs no more than on a cheaper level
_LARGE = 150_000  # unknowns: only minima that might be the lowest are carried
_USUAL_STARTS, _STARTS_ON_TINY_MESHES = 12, 40
_SAME = 1e-6  # relative gap of rough energies that are one minimum
_CLOSE = 0.05  # relative gap that a cheap level cannot be trusted to rank
_MOST_CLOSE, _MOST_DISTANT = 3, 2
_RUNNER_UP_STEPS = 100


def search(run: Run, level: Level, known: list[Descent]) -> list[Descent]:
    """The minima reached on `level`, lowest first. `known` ones win ties."""
    run.searching = True
    with run.phase("search"):
        cheap = cheap_level(level)
        rough = _explore(run, cheap, _start_count(run, level))
        if cheap is level.coarse:
            # The small mesh may miss a narrow well, or fail to resolve any peak.
            finer = level.linear or level
            trusted = bool(rough) and resolves_peak(cheap, rough[0].point)
            seen = _explore(run, finer, 1 if trusted else _start_count(run, level))
            rough = _ranked(seen + rough) if trusted else seen
    with run.phase("iteration"):
        found = list(known)
        for descent in _best_few(rough, level.dofs > _LARGE):
            steps = _RUNNER_UP_STEPS if found else None
            found += filter(None, [carried_up(run, level, descent, steps)])
        found = _ranked(found)
        if found and not found[0].outcome.converged:
            found[0] = resume(run, found[0])
    run.searching = False
    return found[:1] + [descent for descent in found[1:] if descent.outcome.converged]


def cheap_level(level: Level) -> Level:
    return level if level.dofs <= _TINY else (level.coarse or level.linear or level)


def _start_count(run: Run, level: Level) -> int:
    # A very coarse mesh pins a peak to almost any node.
    is_tiny = level.free_dofs < 500 and level.dimension > 1
    return run.settings.starts or (_STARTS_ON_TINY_MESHES if is_tiny else _USUAL_STARTS)


def _explore(run: Run, level: Level, count: int) -> list[Descent]:
    starts = Starts(level, run.settings.seed)
    run.warn(*check_rays(level, chain([starts.landscape], starts.single_signed(count))))
    guesses: Iterable[Array] = starts.single_signed(count)
    if run.settings.sign_changing:
        guesses = islice(starts.sign_changing(count), count)
    found: list[Descent] = []
    for guess in guesses:
        found = _ranked(found + list(filter(None, [descend_from(run, level, guess, rough=ROUGH)])))
    return found


def _ranked(descents: list[Descent]) -> list[Descent]:
    """Ascending in energy; of equal ones the earliest stays, whatever the rounding."""
    distinct: list[Descent] = []
    for descent in descents:
        gap = 1e-10 if descent.outcome.gradient_norm < 1e-6 * descent.point.norm else _SAME
        if all(abs(descent.energy - kept.energy) > gap * abs(kept.energy) for kept in distinct):
            distinct.append(descent)
    return sorted(distinct, key=lambda descent: descent.energy)


def _best_few(rough: list[Descent], contenders_only: bool) -> list[Descent]:
    close = [descent for descent in rough if descent.energy <= (1 + _CLOSE) * rough[0].energy]
    distant: list[Descent] = []
    for descent in rough[len(close) :]:
        is_new = not distant or descent.energy > (1 + _CLOSE) * distant[-1].energy
        # The energy of a peak that is not resolved may fall a long way yet.
        if is_new and not (contenders_only and resolves_peak(descent.level, descent.point)):
            distant.append(descent)
    return close[:_MOST_CLOSE] + distant[:_MOST_DISTANT]
