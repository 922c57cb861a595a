"""The search for the lowest minimum: many starts on a cheap level, the best on the full one."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from dolfinx import fem
from mpi4py import MPI

from nmom_fem.discrete.level import Level, Transfer
from nmom_fem.errors import InputError
from nmom_fem.manifolds.protocol import Manifold, Point
from nmom_fem.optimize.stopping import Stopping
from nmom_fem.runtime.parallel import Array, dot
from nmom_fem.solver.descent import ROUGH, Descent, descend_from, resume
from nmom_fem.solver.ladder import carry, carry_up, descend_below, manifold_on
from nmom_fem.solver.run import Run
from nmom_fem.solver.starts.given import paper_start, read_start
from nmom_fem.solver.starts.proposed import check_rays
from nmom_fem.solver.starts.selection import starts_for

_LARGE = 150_000  # unknowns: only minima that might be the lowest are carried
_SAME = 1e-6  # relative gap of rough energies that are one minimum
_MOST_CLOSE, _MOST_DISTANT = 3, 2  # beside those from wells of their own
_FINALISTS = 6  # where starts have a trial run
_FINE = Stopping(tol=1e-5, max_iterations=80)
_RUNNER_UP_STEPS = 100
_ARRIVED = 0.03  # of ‖u‖_H; minima this close differ in energy by about its fourth power
_WATCHED = 12  # minima, the latest


def find_minima(
    run: Run, manifold: Manifold, warm: fem.Function | None = None, also_search: bool = False
) -> list[Descent]:
    """What the starts reach, lowest first: from `warm` if given, or else as the settings say."""
    if (start_on := _single_start(run, manifold, warm)) is None:
        return search(run, manifold, [])
    run.searching = also_search
    below = None if warm is not None else descend_below(run, manifold, start_on)
    # Looking along a ray takes dozens of residuals, so the cheapest level that has one serves.
    judge, x = (below.manifold, below.point.x) if below else (manifold, start_on(manifold.level))
    check_rays(judge, x if judge.base is None else x - judge.base.x, [1])
    learns = run.settings.accuracy is not None
    with run.phase("iteration"):
        if below is None:
            first = descend_from(run, manifold, x, learns=learns)
        else:
            first = carry(run, below, manifold, learns=learns)
    known = [first] if first else []
    if also_search:
        return search(run, manifold, known)
    if not known:
        raise InputError(f"the start has no point on the manifold: {manifold.unreachable}")
    return known


def _single_start(
    run: Run, manifold: Manifold, warm: fem.Function | None
) -> Callable[[Level], Array] | None:
    settings, level = run.settings, manifold.level
    initial = settings.initial if warm is None else warm
    wants_paper = settings.starts == 1 or (settings.starts is None and settings.follows_paper)
    if initial is None and wants_paper and manifold.is_cone and manifold.morse_index == 1:
        initial = paper_start(level)
    if initial is None:
        return None
    if isinstance(initial, str):
        return lambda lower: read_start(manifold, lower, initial)
    x = read_start(manifold, level, initial)
    return lambda lower: Transfer(level, lower).state(x)


def search(run: Run, manifold: Manifold, known: list[Descent]) -> list[Descent]:
    """The minima reached on the manifold's level, lowest first. `known` ones win ties."""
    run.searching = True
    with run.phase("search"):
        rough, vouched = _explore_cheaply(run, manifold, known)
    if run.rota is not None:
        run.rota.move_on(descent.number for descent in rough)
    with run.phase("iteration"):
        found = _rank(run, _finish(run, manifold, rough, vouched, known))
        if found and not found[0].outcome.converged:
            found[0] = resume(run, found[0])
    run.searching = False
    if not found:
        raise InputError(f"no start has a point on the manifold: {manifold.unreachable}")
    return found[:1] + [descent for descent in found[1:] if descent.outcome.converged]


def _explore_cheaply(
    run: Run, manifold: Manifold, known: list[Descent]
) -> tuple[list[Descent], int]:
    level, count = manifold.level, run.settings.starts
    cheap = manifold_on(manifold, starts_for(manifold).exploring_level(level)) or manifold
    rough, vouched = _explore(run, cheap, count, known if cheap is manifold else [])
    if cheap.level is level.coarse:
        # The small mesh may miss a narrow well, or fail to resolve any peak.
        finer = manifold_on(manifold, level.linear) or manifold
        if not (rough and rough[0].is_resolved):
            return _explore(run, finer, count)
        rough = _rank(run, _explore(run, finer, 1)[0] + rough)
    if not rough and cheap is not manifold:
        return _explore(run, manifold, count)
    return rough, vouched


def _explore(
    run: Run, manifold: Manifold, count: int | None, known: Sequence[Descent] = ()
) -> tuple[list[Descent], int]:
    """The rough minima but for the `known`, and how many of the starts had wells of their own."""
    starts, found = starts_for(manifold)(run, manifold, count), list[Descent]()
    reached = [descent.point for descent in known if descent.outcome.converged]
    watch = None if manifold.follows_state() else partial(_stop_beside, manifold.comm, reached)
    for number, x in enumerate(starts):
        with suppress(_Arrived):
            options = {"rough": ROUGH, "most_steps": starts.trial_steps, "watch": watch}
            if x is not None and (descent := descend_from(run, manifold, x, **options)):
                found = _rank(run, [*found, replace(descent, number=number)], keep_collapsed=True)
                reached[:] = [*reached, *[descent.point] * descent.outcome.converged][-_WATCHED:]
    if starts.trial_steps:
        finalists = [d for d in found if d.energy < found[0].energy + 15 * starts.trust * d.scale]
        found = [resume(run, descent, rough=_FINE) for descent in finalists[:_FINALISTS]]
    return _rank(run, found), starts.vouched


class _Arrived(Exception):
    """A descent is about to end at a minimum that is known."""


def _stop_beside(comm: MPI.Comm, reached: list[Point], point: Point) -> None:
    for other in reached:
        if 0 <= point.energy - other.energy < (_ARRIVED * other.norm) ** 2:
            square = dot(comm, point.x - other.x, point.image - other.image)
            if square < (_ARRIVED * other.norm) ** 2:
                raise _Arrived


def _rank(run: Run, descents: list[Descent], keep_collapsed: bool = False) -> list[Descent]:
    """Ascending in energy; of equal ones the earliest stays, whatever the rounding."""
    if run.may_collapse and not keep_collapsed:
        descents = [descent for descent in descents if descent.is_resolved] or descents
    distinct: list[Descent] = []
    for descent in descents:
        gap = 1e-10 if descent.outcome.gradient_norm < 1e-6 * descent.point.norm else _SAME
        if all(abs(descent.energy - kept.energy) > gap * kept.scale for kept in distinct):
            distinct.append(descent)
    return sorted(distinct, key=lambda descent: descent.energy)


def _finish(
    run: Run, manifold: Manifold, rough: list[Descent], vouched: int, known: list[Descent]
) -> list[Descent]:
    """Carry up the best, and all that the cheap level cannot tell from it."""
    if not rough:
        return known
    best = carry_up(run, manifold, rough[0], _RUNNER_UP_STEPS if known else None)
    # What the best one gained shows how far the cheap level can be trusted.
    gain = abs(rough[0].energy - best.energy) if best else rough[0].scale
    starts = starts_for(manifold)
    margin = max(starts.trust * rough[0].scale, 2 * gain)
    usual = _best_few(rough, starts.trust, manifold.level.dofs > _LARGE or not starts.lists_distant)
    others = [
        descent
        for descent in rough[1:]
        if any(descent is each for each in usual)
        or (
            descent.number < vouched
            and (descent.energy < rough[0].energy + margin or not descent.is_resolved)
        )
    ]
    finished = [best, *(carry_up(run, manifold, each, _RUNNER_UP_STEPS) for each in others)]
    return known + sorted(filter(None, finished), key=lambda descent: descent.number > 0)


def _best_few(rough: list[Descent], trust: float, contenders_only: bool) -> list[Descent]:
    close = [each for each in rough if each.energy <= rough[0].energy + trust * rough[0].scale]
    distant: list[Descent] = []
    for descent in rough[len(close) :]:
        is_new = not distant or descent.energy > distant[-1].energy + trust * distant[-1].scale
        # The energy of a peak that is not resolved may fall a long way yet.
        if is_new and not (contenders_only and descent.is_resolved):
            distant.append(descent)
    return close[:_MOST_CLOSE] + distant[:_MOST_DISTANT]
