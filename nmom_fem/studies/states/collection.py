"""The ground state and the solutions above it, in order of energy."""

import math
import warnings
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from nmom_fem import validation
from nmom_fem.discrete.level import Level
from nmom_fem.errors import InputError, NotConvergedWarning
from nmom_fem.manifolds.nehari import nehari_manifold
from nmom_fem.plots.saving import write_gallery
from nmom_fem.problem.problem import Problem
from nmom_fem.solver.adaptation import adapt
from nmom_fem.solver.descent import Descent, carried_up
from nmom_fem.solver.escape import settle
from nmom_fem.solver.evidence import Finding, concluded, estimated, estimator_for
from nmom_fem.solver.result import Result
from nmom_fem.solver.run import Run
from nmom_fem.solver.search import cheap_level
from nmom_fem.solver.settings import Settings, settings_from
from nmom_fem.storage.journal import Folders, Journal
from nmom_fem.studies.solve import minima, open_level, require_problem
from nmom_fem.studies.states.linking import candidates, stabilised

_MOST_STATES = 50
_MOST_STEPS = 200
_ROUGH_EXCESS = 1.2  # how far above its final energy a rough one may lie
_SAME_ROUGH = 1e-6
_NODES_A_STATE = {1: 40, 2: 250, 3: 1200}


def states(problem: Problem, count: int, **options: Any) -> list[Result]:
    """Up to `count` distinct solutions, lowest first, with the options of `solve`. Collective.

    Copies under sign or symmetry count once. Fewer than `count` gives a NotConvergedWarning.
    This is a search: it cannot prove that no solution lies between two that it returns.
    """
    found = found_states(problem, count, settings_from(options))
    if len(found) < count and problem.mesh.comm.rank == 0:
        warnings.warn(shortfall(len(found), count), NotConvergedWarning, stacklevel=2)
    return found


def shortfall(found: int, count: int) -> str:
    return f"found only {found} of the {count} states asked for; a finer mesh may hold more"


def found_states(problem: Problem, count: int, settings: Settings) -> list[Result]:
    validation.whole("count", count, 1, _MOST_STATES)
    if settings.sign_changing or settings.initial is not None or settings.restart is not None:
        raise InputError(
            "states chooses its own starts: it takes no initial, restart or sign_changing"
        )
    comm = require_problem(problem, settings).mesh.comm
    journal = Journal(comm, "states", {"count": count}, Folders(settings.out, force=settings.force))
    run = Run(comm, replace(settings, out=None))
    with ExitStack() as stack:
        results = _lowest(run, open_level(run, problem, stack), count)
    results = [replace(result, settings=result.settings | {"count": count}) for result in results]
    if journal.out is not None:
        for number, result in enumerate(results, 1):
            result.write(journal.out / f"state-{number}", force=settings.force)
        if results:
            titles = [_caption(result) for result in results]
            write_gallery(journal.out / "states.png", [result.u for result in results], titles)
        journal.save([result.record() for result in results], finished=True)
    return results


def _lowest(run: Run, level: Level, count: int) -> list[Result]:
    lowest = minima(run, level)
    if run.settings.verify:
        lowest[0] = settle(run, lowest[0])[0]
    collection = _Collection(run, lowest[0])
    for descent in lowest:
        collection.offer(descent)
    if count > 1:
        cheap = _exploring_level(level, lowest[0], count)
        with run.phase("search"):
            rough = candidates(run, cheap, [cheap.take(level, d.point.x) for d in lowest], count)
        tried = -math.inf
        for descent in rough:
            if descent.energy > _ROUGH_EXCESS * collection.energy_of(count):
                break
            if descent.energy > (1 + _SAME_ROUGH) * tried:
                with run.phase("iteration"):
                    finished = carried_up(run, level, stabilised(descent), _MOST_STEPS)
                tried = descent.energy if collection.offer(finished) else tried
    return collection.results(count)


def _exploring_level(level: Level, ground: Descent, count: int) -> Level:
    """A very small mesh, if it gets the ground state nearly right."""
    nodes = _NODES_A_STATE[level.dimension] * max(count, 4)
    if nodes < level.dofs / 2 and (small := level.shrunk(nodes)) is not None:
        copy = nehari_manifold(small).point(small.take(level, ground.point.x))
        if copy is not None and math.isclose(copy.energy, ground.energy, rel_tol=0.03):
            return small
    return cheap_level(level)


class _Collection:
    """Converged solutions, each once."""

    def __init__(self, run: Run, example: Descent) -> None:
        self.run = run
        self.estimator = estimator_for(run, example) if run.settings.verify else None
        self.members: list[tuple[Result, Finding]] = []

    def offer(self, descent: Descent | None) -> bool:
        """False if the solve failed."""
        if descent is None or not descent.outcome.converged:
            return False
        run = self.run
        finding = estimated(run, self.estimator, Finding(descent))
        result = concluded(run, finding, None)
        copies = [known for known, _ in self.members if _are_copies(known, result)]
        if not copies:
            if run.settings.verify:
                finding = replace(finding, spectrum=settle(run, descent, escape=False)[1])
                result = concluded(run, finding, None)
            run.progress.say(f"found a solution: {_caption(result)}")
            self.members = sorted([*self.members, (result, finding)], key=lambda m: m[0].energy)
        return True

    def energy_of(self, number: int) -> float:
        return self.members[number - 1][0].energy if number <= len(self.members) else math.inf

    def results(self, count: int) -> list[Result]:
        if self.run.settings.accuracy is None:
            return [result for result, _ in self.members[:count]]
        if self.estimator is None or any(f.estimate is None for _, f in self.members):
            raise InputError(f"the accuracy cannot be controlled: {self.run.warnings[-1]}")
        refined: list[Result] = []
        for _, finding in self.members[:count]:
            with ExitStack() as keep:
                adapted = adapt(self.run, finding, self.estimator, keep, escape=False)
                result = concluded(self.run, adapted, None)
            if result.converged and not any(_are_copies(known, result) for known in refined):
                refined.append(result)
        return sorted(refined, key=lambda result: result.energy)


def _are_copies(first: Result, second: Result) -> bool:
    """Sign and symmetry keep the energy and the range; the mesh shifts both a little."""
    error = max(first.error_estimate or 1e-3, second.error_estimate or 1e-3)
    blur = min(max(error, 1e-8), 0.05)
    ranges = [sorted([r.max_value or 0, -(r.min_value or 0)]) for r in (first, second)]
    spread = max(abs(a - b) for a, b in zip(*ranges, strict=True))
    same_energy = math.isclose(first.energy, second.energy, rel_tol=blur)
    return same_energy and spread <= max(math.sqrt(blur), 0.01) * ranges[0][1]


def _caption(result: Result) -> str:
    index = "" if result.morse_index is None else f", index {result.morse_index}"
    return f"E = {result.energy:.7g}{index}"
