"""The main job: the ground state, with its evidence."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from typing import Any

from dolfinx import fem

from nmom_fem.analysis.assumptions import check_rays
from nmom_fem.analysis.definiteness import require_inner_product
from nmom_fem.analysis.estimate import Estimator
from nmom_fem.discrete.level import Level, SolverChoice
from nmom_fem.errors import InputError, NotConvergedWarning
from nmom_fem.mesh.cellwise import components
from nmom_fem.mesh.tagged import global_cells
from nmom_fem.problem.problem import Problem
from nmom_fem.problem.semilinear import PowerProblem
from nmom_fem.runtime import signals
from nmom_fem.runtime.memory import require_room
from nmom_fem.runtime.parallel import Array
from nmom_fem.solver import restart
from nmom_fem.solver.adaptation import adapt
from nmom_fem.solver.descent import Descent, descend_from, improved
from nmom_fem.solver.escape import settle
from nmom_fem.solver.evidence import Finding, concluded, estimated, estimator_for
from nmom_fem.solver.result import Result
from nmom_fem.solver.run import Run
from nmom_fem.solver.search import search
from nmom_fem.solver.settings import Settings, settings_from
from nmom_fem.solver.starts.given import given_start, paper_start
from nmom_fem.storage import folder
from nmom_fem.storage.state import Stored


def solve(problem: Problem, **options: Any) -> Result:
    """Find the ground state of `problem`. Collective on its mesh.

    The keywords mirror the options of `nmom-fem solve`; docs/python.md lists them. A run that
    does not converge returns a Result with `converged` false, and gives a NotConvergedWarning.
    """
    result = solved(problem, settings_from(options))
    if not result.converged and result.u.function_space.mesh.comm.rank == 0:
        warnings.warn(f"not converged: {result.status}", NotConvergedWarning, stacklevel=2)
    return result


def solved(problem: Problem, settings: Settings, stored: Stored | None = None) -> Result:
    """With the files that `settings` name: `stored` is `restart`, if that is read already."""
    comm = require_problem(problem, settings).mesh.comm
    if settings.restart is not None and stored is None:
        stored = folder.read_state(settings.restart, comm, prefer_checkpoint=True)
    remarks = restart.changes(stored.record, problem, settings) if stored else []
    if settings.out is not None:
        restart.prepare_output(comm, settings, stored)
    with signals.deferred() if settings.out is not None else nullcontext():
        # A checkpoint from the midst of a search need not be in the lowest basin.
        also_search = stored is not None and stored.record.get("searching", False)
        result = ground_state(problem, settings, stored.u if stored else None, also_search)
        result = replace(result, warnings=remarks + result.warnings)
        if settings.out is not None:
            folder.write_result(settings.out, result.u, result.record(), result.history)
    return result


def require_problem(problem: Problem, settings: Settings) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, such as nm.henon(mesh, p=3), not {problem!r}")
    mesh, fields = problem.mesh, len(components(problem.space))
    cells = fields * global_cells(mesh)
    require_room(
        mesh.comm,
        mesh.topology.cell_name(),
        cells,
        problem.degree,
        settings.memory_limit,
        verified=settings.verify,
    )
    if settings.sign_changing and fields > 1:
        raise InputError("sign_changing needs a scalar problem; for a system use states")
    return problem


def open_level(run: Run, problem: Problem, stack: ExitStack) -> Level:
    choice = SolverChoice(run.settings.petsc_options, run.settings.follows_paper)
    level = stack.enter_context(Level(problem.fitted(), choice))
    stack.callback(run.progress.clear)
    run.aim_at(level)
    run.progress.say(f"{problem.description['title']}: {level.dofs:,} unknowns")
    require_inner_product(level)
    return level


def ground_state(
    problem: Problem,
    settings: Settings,
    warm: fem.Function | None = None,
    also_search: bool = False,
) -> Result:
    """From the `warm` start if there is one, and otherwise as the settings say."""
    run = Run(problem.mesh.comm, settings)
    with ExitStack() as stack:
        level = open_level(run, problem, stack)
        best, *others = minima(run, level, warm, also_search)
        if not settings.verify:
            results = [concluded(run, Finding(best), None)]
            return _with_minima(results, [Finding(descent) for descent in others])
        first, estimator = Finding(*settle(run, best)), estimator_for(run, best)
        first, *rest = (estimated(run, estimator, f) for f in [first, *map(Finding, others)])
        rivals = [finding for finding in rest if _might_be_lower(finding, first)]
        if settings.accuracy is None or not first.descent.outcome.converged:
            _warn_of(run, first, rivals)
            return _with_minima([concluded(run, first, best.manifold.morse_index)], rest)
        if estimator is None or first.estimate is None:
            raise InputError(f"the accuracy cannot be controlled: {run.warnings[-1]}")
        rivals = [rival for rival in rivals if _gain(rival, first) > settings.accuracy]
        results = [_accurate(run, finding, estimator) for finding in [first, *rivals]]
        unrefined = [finding for finding in rest if all(finding is not r for r in rivals)]
        return _with_minima(results, unrefined)


def minima(
    run: Run, level: Level, warm: fem.Function | None = None, also_search: bool = False
) -> list[Descent]:
    """What the starts reach on `level`, lowest first."""
    settings, known = run.settings, []
    start_on = _single_start(settings, level, warm)
    if start_on is not None:
        run.searching = also_search
        start = start_on(level) if warm is not None else improved(run, level, start_on)
        run.warn(*check_rays(level, [start]))
        with run.phase("iteration"):
            known = list(filter(None, [descend_from(run, level, start)]))
    found = search(run, level, known) if start_on is None or also_search else known
    if not found:
        raise InputError(_unreachable("the start" if start_on else "any start", run, level))
    return found


def _unreachable(start: str, run: Run, level: Level) -> str:
    text = (
        f"no multiple of {start} lies on the Nehari manifold: the energy has no maximum along its "
        "ray (assumption A1)."
    )
    if run.settings.sign_changing:
        text += " The start must take both signs, and each part needs such a maximum."
    if isinstance(level.problem, PowerProblem):
        text += (
            " It must lie where g is positive, and p must not be so near 1 that ‖u‖_H leaves the "
            "range 1e±147."
        )
    return text


def _single_start(
    settings: Settings, level: Level, warm: fem.Function | None
) -> Callable[[Level], Array] | None:
    initial = settings.initial if warm is None else warm
    wants_paper = settings.starts == 1 or (settings.starts is None and settings.follows_paper)
    if initial is None and wants_paper and not settings.sign_changing:
        initial = paper_start(level)
    if initial is None:
        return None
    if isinstance(initial, str):
        return lambda lower: given_start(lower, initial)
    x = given_start(level, initial)
    return lambda lower: lower.take(level, x)


def _lowest_possible(finding: Finding) -> float:
    return finding.descent.energy * (1 - (finding.estimate.relative if finding.estimate else 0))


def _might_be_lower(finding: Finding, first: Finding) -> bool:
    return _lowest_possible(finding) < first.descent.energy


def _gain(rival: Finding, first: Finding) -> float:
    return 1 - _lowest_possible(rival) / first.descent.energy


def _warn_of(run: Run, first: Finding, rivals: list[Finding]) -> None:
    error = first.estimate.relative if first.estimate else 0
    for rival in rivals:
        if _gain(rival, first) > max(3 * error, 1e-3):
            run.warn(
                f"the minimum at energy {rival.descent.energy:.6g} is poorly resolved and may be "
                "the lowest on a finer mesh; use --accuracy"
            )


def _accurate(run: Run, finding: Finding, estimator: Estimator) -> Result:
    with ExitStack() as keep:
        finding = adapt(run, finding, estimator, keep)
        return concluded(run, finding, finding.descent.manifold.morse_index)


def _with_minima(results: list[Result], others: list[Finding]) -> Result:
    """The lowest result. Energies within the discretisation error of each other count once."""
    best = min(results, key=lambda result: result.energy * (1 + (result.error_estimate or 0)))
    if not best.converged and any(result.converged for result in results):
        best = min(results, key=lambda result: result.energy)
    reached = [(result.energy, result.error_estimate) for result in results if result.converged]
    reached += [(f.descent.energy, f.estimate.relative if f.estimate else None) for f in others]
    distinct = [best.energy] if best.morse_index is not None or best.converged else []
    for energy, error in sorted(reached, key=lambda pair: pair[0]):
        blur = min(max(error or 1e-4, best.error_estimate or 0, 1e-8), 1e-3)
        if not distinct or energy > distinct[-1] * (1 + blur):
            distinct.append(energy)
    return replace(best, local_minima=distinct, seconds=results[-1].seconds)
