"""The ground state and the solutions above it, in order of energy, to a folder."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Unpack

from nmom_fem import validation
from nmom_fem.errors import InputError, NotConvergedWarning
from nmom_fem.keywords import takes
from nmom_fem.optimize.loop import Status
from nmom_fem.plots.saving import write_gallery
from nmom_fem.problem.problem import Problem
from nmom_fem.solver.choice import choose_every_search, choose_minimum_search
from nmom_fem.solver.pipeline import fit_extent, require_problem
from nmom_fem.solver.result import Result
from nmom_fem.solver.run import Run
from nmom_fem.solver.settings import Settings, StatesOptions, read_settings
from nmom_fem.storage.journal import Folders, Journal, Layout, Record
from nmom_fem.studies.states.collection import Collection

MOST_STATES = 50


@dataclass(frozen=True)
class States:
    results: list[Result]
    shortfall: str | None  # why there are fewer than were asked for, or rougher ones


@takes(StatesOptions)
def states(problem: Problem, count: int, **options: Unpack[StatesOptions]) -> list[Result]:
    """Find distinct solutions, lowest first. Collective.

    That is every solution but 0, the stable ones too. The list does not depend on `seed`.
    Copies under sign or symmetry count once. Fewer than `count` gives a NotConvergedWarning.
    This is a search: it cannot prove that no solution lies between two that it returns.

    problem: From `Problem`, or from a named equation such as `henon`.
    count: How many, up to 50.
    """
    found = find_states(problem, count, read_settings(options))
    if found.shortfall and problem.mesh.comm.rank == 0:
        warnings.warn(found.shortfall, NotConvergedWarning, stacklevel=2)
    return found.results


def find_states(problem: Problem, count: int, settings: Settings) -> States:
    validation.whole("count", count, 1, MOST_STATES)
    has_start = settings.initial is not None or settings.restart is not None
    if has_start or settings.sign_changing or settings.stable:
        raise InputError(
            "states chooses its own starts: it takes no initial, restart, sign_changing or stable"
        )
    comm = require_problem(problem, settings).mesh.comm
    folders = Folders(settings.out, force=settings.force)
    journal = Journal(comm, Layout("states", "results", r"state-\d+"), {"count": count}, folders)
    with Run(comm, replace(settings, out=None, seed=0)) as run:
        searches = choose_every_search(run, _fit_extent(run, problem.prepared(), count))
        collection = Collection(run, searches, count)
        collection.explore()
        record = {"count": count, "seed": settings.seed}
        results = [replace(r, settings=r.settings | record) for r in collection.results()]

    def snapshot(out: Path) -> Record:
        for number, result in enumerate(results, 1):
            result.write(out / f"state-{number}", force=settings.force)
        return {"results": [result.record() for result in results]}

    journal.keep([], snapshot)
    if results:
        functions = [result.u for result in results]
        titles = [_caption(number, result) for number, result in enumerate(results, 1)]
        journal.write_picture(lambda path: write_gallery(path, functions, titles, problem.field))
    rough = sum(result.status != Status.CONVERGED and bool(result.dynamics) for result in results)
    of_modes = f"the modes of {rough} state(s) did not reach the accuracy" if rough else None
    return States(results, collection.explain_shortfall(len(results)) or of_modes)


def _fit_extent(run: Run, problem: Problem, count: int) -> Problem:
    """Make room for the lowest saddle, or if there is none for a minimum other than 0."""
    try:
        return fit_extent(run, problem, count)
    except InputError:
        with suppress(InputError), Run(run.comm, replace(run.settings, quiet=True)) as trial:
            fitted = fit_extent(run, problem, count, stable=True)
            if not choose_minimum_search(trial, fitted).find_minima()[0].is_zero:
                return fitted
        raise


def _caption(number: int, result: Result) -> str:
    index = "" if result.morse_index is None else f", index {result.morse_index}"
    dynamics, fate = result.dynamics, ""
    if dynamics is not None:
        fate = "\nstable" if dynamics["stable"] else f"\ngrowth rate {dynamics['growth_rate']:.5g}"
    return f"{number}: E = {result.energy:.7g}{index}{fate}"
