"""The main job: the ground state with its evidence, from and to a folder."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Unpack

from dolfinx import fem

from nmom_fem.errors import NotConvergedWarning
from nmom_fem.keywords import takes
from nmom_fem.optimize.loop import Status
from nmom_fem.problem.problem import Problem
from nmom_fem.runtime import signals
from nmom_fem.runtime.atomic import PathLike
from nmom_fem.solver import restart
from nmom_fem.solver.pipeline import find_ground_state, require_problem
from nmom_fem.solver.result import Result
from nmom_fem.solver.settings import Settings, SolveOptions, read_settings
from nmom_fem.storage import folder
from nmom_fem.storage.state import Stored

EARLIER_RESULT_KEPT = "this run did not converge, so the folder keeps its earlier result"


@takes(SolveOptions)
def solve(problem: Problem, **options: Unpack[SolveOptions]) -> Result:
    """Find the ground state. Collective on the problem's mesh.

    A run that does not converge returns a Result with `converged` false, and gives a
    NotConvergedWarning. `initial` is a coefficient, a Result, a Function on any mesh, or a list
    with a coefficient for each component.

    problem: From `Problem`, or from a named equation such as `henon`.
    """
    result = solve_with_files(problem, read_settings(options))
    if not result.converged and problem.mesh.comm.rank == 0:
        warnings.warn(f"not converged: {result.status}", NotConvergedWarning, stacklevel=2)
    return result


def solve_with_files(
    problem: Problem,
    settings: Settings,
    stored: Stored | None = None,
    find: Callable[[Problem, Settings, fem.Function | None, bool], Result] = find_ground_state,
) -> Result:
    """Solve from and to the folders of the settings; `stored` is `restart`, if read already."""
    comm = require_problem(problem, settings).mesh.comm
    if settings.restart is not None and stored is None:
        stored = folder.read_state(settings.restart, comm, prefer_checkpoint=True)
    remarks = restart.list_changes(stored.record, problem, settings) if stored else []
    if settings.out is not None:
        restart.prepare_output(comm, settings, stored)
    had_checkpoint = settings.out is not None and folder.has_checkpoint(comm, settings.out)
    with signals.deferred() if settings.out is not None else nullcontext():
        # A checkpoint from the midst of a search need not be in the lowest basin.
        also_search = stored is not None and stored.record.get("searching", False)
        result = find(problem, settings, stored.u if stored else None, also_search)
        result = replace(result, warnings=remarks + result.warnings)
        if settings.out is not None:
            remarks = _store(settings.out, result, had_checkpoint)
            result = replace(result, warnings=result.warnings + remarks)
    return result


def _store(out: PathLike, result: Result, had_checkpoint: bool) -> list[str]:
    """Write a result, unless it failed and a good one is there; list what to warn of."""
    comm = result.u.function_space.mesh.comm
    if result.converged or not folder.has_converged_result(comm, out):
        content = result.u, result.record(), result.history, result.attachments
        return folder.write_result(out, *content)
    if result.status in (Status.STALLED, Status.DIVERGED):  # no start for a later run
        if not had_checkpoint:
            folder.discard_checkpoint(comm, out)
        return [EARLIER_RESULT_KEPT]
    folder.write_checkpoint(out, result.u, result.record(), result.history)
    return [f"{EARLIER_RESULT_KEPT}, and has this one as a checkpoint for --restart"]
