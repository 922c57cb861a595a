"""The ground state and the solutions above it, in order of energy."""

import warnings
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Unpack

from nmom_fem import validation
from nmom_fem.analysis.symmetry.copies import look_alike
from nmom_fem.errors import InputError, NotConvergedWarning
from nmom_fem.keywords import takes
from nmom_fem.levels.transfer import Transfer
from nmom_fem.manifolds.protocol import Manifold
from nmom_fem.plots.saving import write_gallery
from nmom_fem.problem.problem import Problem
from nmom_fem.solver.accuracy.adaptation import adapt
from nmom_fem.solver.accuracy.candidates import Ranking, verify
from nmom_fem.solver.accuracy.observation import check_singularities, require_no_collapse
from nmom_fem.solver.accuracy.verified import VerifiedSolution, check_index, estimate_error
from nmom_fem.solver.choice import choose_search
from nmom_fem.solver.coarse_to_fine import carry, manifold_on
from nmom_fem.solver.descent import ROUGH, Descent, Plan
from nmom_fem.solver.evidence import report
from nmom_fem.solver.pipeline import fit_extent, require_problem
from nmom_fem.solver.result import Result
from nmom_fem.solver.run import Run
from nmom_fem.solver.settings import Settings, StatesOptions, read_settings
from nmom_fem.storage.journal import Folders, Journal, Layout, Record
from nmom_fem.studies.states.exploration import FAIR_ERROR, NEWTON_STEPS, Exploration

_MOST_STATES = 50
_ROUGH_EXCESS = 0.1  # of its scale: how far above its final energy a rough one may lie
_NODES_A_STATE = {1: 30, 2: 130, 3: 600}
_AFFORDABLE = 8_000  # unknowns, for exploring a mesh that cannot be made smaller


@dataclass(frozen=True)
class States:
    results: list[Result]
    shortfall: str | None  # why there are fewer than were asked for


@takes(StatesOptions)
def states(problem: Problem, count: int, **options: Unpack[StatesOptions]) -> list[Result]:
    """Find distinct solutions, lowest first. Collective.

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
    validation.whole("count", count, 1, _MOST_STATES)
    has_start = settings.initial is not None or settings.restart is not None
    if has_start or settings.sign_changing or settings.stable:
        raise InputError(
            "states chooses its own starts: it takes no initial, restart, sign_changing or stable"
        )
    comm = require_problem(problem, settings).mesh.comm
    folders = Folders(settings.out, force=settings.force)
    journal = Journal(comm, Layout("states", "results", r"state-\d+"), {"count": count}, folders)
    with Run(comm, replace(settings, out=None)) as run:
        search = choose_search(run, fit_extent(run, problem.prepared(), count))
        minima = search.find_minima()
        collection = _Collection(run, verify(run, minima), count)
        collection.explore(search.manifold, minima)
        results = [replace(r, settings=r.settings | {"count": count}) for r in collection.results()]

    def snapshot(out: Path) -> Record:
        for number, result in enumerate(results, 1):
            result.write(out / f"state-{number}", force=settings.force)
        return {"results": [result.record() for result in results]}

    journal.keep([], snapshot)
    if results:
        functions, titles = [result.u for result in results], list(map(_caption, results))
        journal.write_picture(lambda path: write_gallery(path, functions, titles, problem.field))
    return States(results, collection.explain_shortfall(len(results)))


class _Collection:
    """Converged solutions, each once."""

    def __init__(self, run: Run, ranking: Ranking, count: int) -> None:
        self.run, self.ground, self.count = run, ranking.best, count
        self.members: list[VerifiedSolution] = []
        self._guesses = self._lost = self._inaccurate = 0
        for solution in (ranking.best, *ranking.listed):
            self._offer(solution)

    def explore(self, manifold: Manifold, minima: list[Descent]) -> None:
        if self.count == 1 or not self.members:
            return
        with self.run.phase("search"):
            cheap, error = self._exploring_manifold(manifold)
            exploration = Exploration(self.run, cheap, self.count, error)
            transfer = Transfer(manifold.level, cheap.level)
            known = [self.ground.descent, *minima[: 2 * self.count]]
            rough = exploration.explore([transfer.state(each.point.x) for each in known])
        self._guesses = exploration.tried
        for descent in rough:
            if len(self.members) >= self.count:
                last = self.members[self.count - 1].descent
                if descent.energy > last.energy + _ROUGH_EXCESS * last.scale:
                    break
            with self.run.phase("iteration"):
                finished = carry(self.run, descent, manifold, Plan(most_steps=NEWTON_STEPS))
            self._lost += not (finished and self._offer(VerifiedSolution(finished)))

    def _exploring_manifold(self, manifold: Manifold) -> tuple[Manifold, float]:
        """Find the smallest mesh that gets the ground state nearly right, and its error there."""
        level, ground = manifold.level, self.ground
        own_error = ground.blur()
        nodes = _NODES_A_STATE[level.dimension] * max(self.count, 8) * level.problem.components
        while nodes < min(level.dofs / 1.5, 4 * _AFFORDABLE):
            small = manifold_on(
                manifold,
                level.shrunk(nodes // level.problem.components, 4 if level.dimension < 3 else 2),
            )
            copy = small and carry(self.run, ground.descent, small, Plan(ROUGH))
            if small and copy:
                error = own_error + abs(copy.energy - ground.energy) / copy.scale
                if error < own_error + FAIR_ERROR * (10 if level.dimension == 3 else 0.1):
                    return small, error
            nodes *= 2
        linear = manifold_on(manifold, level.linear) if level.dofs > _AFFORDABLE else None
        return (linear, FAIR_ERROR) if linear else (manifold, own_error)

    def _offer(self, solution: VerifiedSolution) -> bool:
        """Verify a solution and add it, unless it is known; False if its solve failed."""
        run, descent = self.run, solution.descent
        if not descent.outcome.converged:
            return False
        if solution.estimate is None and run.settings.verify:
            solution = estimate_error(run, self.ground.estimator, solution)
        if any(_look_alike(solution, member) for member in self.members):
            return True
        if run.may_collapse and descent.seeks_saddle:
            try:
                require_no_collapse(run, solution)
            except InputError:
                return False
        if run.settings.verify:
            solution = check_index(run, solution)
        run.progress.say(f"found a solution: E = {solution.energy:.7g}")
        self.members = sorted([*self.members, solution], key=lambda member: member.energy)
        return True

    def results(self) -> list[Result]:
        run, accurate = self.run, list[VerifiedSolution]()
        if run.settings.accuracy is None:
            chosen = self.members[: self.count]
            return [
                report(run, f if f is self.ground else check_singularities(run, f)) for f in chosen
            ]
        results: list[Result] = []
        for solution in self.members:
            # One that may still prove lower than the last is refined too.
            if (
                len(results) >= self.count
                and solution.energy - solution.error > results[self.count - 1].energy
            ):
                break
            with ExitStack() as keep:
                solution = adapt(run, Ranking(solution), keep).best
                result, _ = report(run, solution), solution.descent.signature  # while it is open
            self._inaccurate += not result.converged
            if result.converged and not any(_look_alike(solution, each) for each in accurate):
                accurate.append(solution)
                results = sorted([*results, result], key=lambda result: result.energy)
        return results[: self.count]

    def explain_shortfall(self, found: int) -> str | None:
        if found >= self.count:
            return None
        if not self.ground.descent.outcome.converged:
            reason = (
                f"the search for the ground state ended as {self.ground.descent.outcome.status}"
            )
        elif self._inaccurate:
            reason = f"{self._inaccurate} more did not reach the accuracy"
        elif (unknowns := self.ground.descent.level.free_dofs) < 4 * self.count:
            reason = f"the mesh has only {unknowns} unknown(s), and a finer one may hold more"
        elif self._lost:
            reason = (
                f"{self._lost} rough one(s) did not converge on the full mesh, "
                "which may be too coarse for them"
            )
        else:
            reason = (
                f"all {self._guesses} guesses led to these or to none; the problem may have no "
                "more, or the others may lie beyond this search"
            )
        return f"found only {found} of the {self.count} states asked for: {reason}"


def _look_alike(first: VerifiedSolution, second: VerifiedSolution) -> bool:
    signatures = first.descent.signature, second.descent.signature
    return look_alike(*signatures, min(first.blur() + second.blur(), _ROUGH_EXCESS / 2))


def _caption(result: Result) -> str:
    index = "" if result.morse_index is None else f", index {result.morse_index}"
    return f"E = {result.energy:.7g}{index}"
