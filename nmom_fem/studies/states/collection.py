"""The ground state and the solutions above it, in order of energy."""

import warnings
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Unpack

from nmom_fem import validation
from nmom_fem.discrete.level import Transfer
from nmom_fem.errors import InputError, NotConvergedWarning
from nmom_fem.keywords import takes
from nmom_fem.manifolds.protocol import Manifold
from nmom_fem.plots.saving import write_gallery
from nmom_fem.problem.problem import Problem
from nmom_fem.solver.accuracy.adaptation import adapt
from nmom_fem.solver.accuracy.findings import Finding, check_index, estimate_error
from nmom_fem.solver.accuracy.observation import check_singularities, require_no_collapse
from nmom_fem.solver.accuracy.rivals import Standings, verify
from nmom_fem.solver.descent import ROUGH, Descent
from nmom_fem.solver.evidence import report
from nmom_fem.solver.ladder import carry, manifold_on
from nmom_fem.solver.pipeline import require_problem
from nmom_fem.solver.result import Result
from nmom_fem.solver.run import Run
from nmom_fem.solver.search import find_minima
from nmom_fem.solver.settings import Settings, StatesOptions, read_settings
from nmom_fem.solver.setup.box import fit_box
from nmom_fem.solver.setup.choice import open_manifold
from nmom_fem.storage.journal import Folders, Journal
from nmom_fem.studies.states.exploration import Exploration, Signature, take_signature

_MOST_STATES = 50
_MOST_STEPS = 30  # of Newton's method on the full mesh
_ROUGH_EXCESS = 0.1  # of its scale: how far above its final energy a rough one may lie
_NODES_A_STATE = {1: 30, 2: 130, 3: 600}
_FAIR = 3e-3  # the ground state's relative error on a mesh that is fit for exploring
_AFFORDABLE = 8_000  # unknowns, for exploring a mesh that cannot be made smaller


@dataclass(frozen=True)
class States:
    results: list[Result]
    shortfall: str | None  # why there are fewer than were asked for


@takes(StatesOptions)
def states(problem: Problem, count: int, **options: Unpack[StatesOptions]) -> list[Result]:
    """Distinct solutions, lowest first. Collective.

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
    if (
        settings.sign_changing
        or settings.stable
        or settings.initial is not None
        or settings.restart is not None
    ):
        raise InputError(
            "states chooses its own starts: it takes no initial, restart, sign_changing or stable"
        )
    comm = require_problem(problem, settings).mesh.comm
    journal = Journal(comm, "states", {"count": count}, Folders(settings.out, force=settings.force))
    with Run(comm, replace(settings, out=None)) as run:
        problem = fit_box(run, problem.prepared(), widen=count)
        manifold = open_manifold(run, problem)
        minima = find_minima(run, manifold)
        collection = _Collection(run, verify(run, minima), count)
        collection.explore(manifold, minima)
        results = [replace(r, settings=r.settings | {"count": count}) for r in collection.results()]
    if journal.out is not None:
        for number, result in enumerate(results, 1):
            result.write(journal.out / f"state-{number}", force=settings.force)
        journal.save([result.record() for result in results], finished=True)
        functions, titles = [result.u for result in results], list(map(_caption, results))
        if results:
            journal.write_picture(
                "states.png",
                lambda path: write_gallery(
                    path, functions, titles, complex_valued=problem.is_complex
                ),
            )
    return States(results, collection.explain_shortfall(len(results)))


class _Collection:
    """Converged solutions, each once."""

    def __init__(self, run: Run, standings: Standings, count: int) -> None:
        self.run, self.ground, self.count = run, standings.best, count
        self.members: list[tuple[Signature, Finding]] = []
        self._guesses = self._lost = self._inaccurate = 0
        for finding in (standings.best, *standings.listed):
            self._offer(finding)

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
                last = self.members[self.count - 1][0]
                if descent.energy > last.energy + _ROUGH_EXCESS * last.scale:
                    break
            with self.run.phase("iteration"):
                finished = carry(self.run, descent, manifold, most_steps=_MOST_STEPS)
            self._lost += not (finished and self._offer(Finding(finished)))

    def _exploring_manifold(self, manifold: Manifold) -> tuple[Manifold, float]:
        """On the smallest mesh that gets the ground state nearly right, with its error there."""
        level, ground = manifold.level, self.ground
        own_error = ground.error / ground.descent.scale or 1e-4
        nodes = _NODES_A_STATE[level.dimension] * max(self.count, 8) * level.problem.fields
        while nodes < min(level.dofs / 1.5, 4 * _AFFORDABLE):
            small = manifold_on(
                manifold,
                level.shrunk(nodes // level.problem.fields, 4 if level.dimension < 3 else 2),
            )
            copy = small and carry(self.run, ground.descent, small, rough=ROUGH)
            if small and copy:
                error = own_error + abs(copy.energy - ground.energy) / copy.scale
                if error < own_error + _FAIR * (10 if level.dimension == 3 else 0.1):
                    return small, error
            nodes *= 2
        linear = manifold_on(manifold, level.linear) if level.dofs > _AFFORDABLE else None
        return (linear, _FAIR) if linear else (manifold, own_error)

    def _offer(self, finding: Finding) -> bool:
        """False if the solve failed."""
        run, descent = self.run, finding.descent
        if not descent.outcome.converged:
            return False
        if finding.estimate is None and run.settings.verify:
            finding = estimate_error(run, self.ground.estimator, finding)
        signature = take_signature(descent)
        if any(_are_copies((signature, finding), member) for member in self.members):
            return True
        if run.may_collapse and descent.seeks_saddle:
            try:
                require_no_collapse(run, finding)
            except InputError:
                return False
        if run.settings.verify and finding.spectrum is None:
            finding = check_index(run, finding)
        run.progress.say(f"found a solution: E = {finding.energy:.7g}")
        self.members = sorted(
            [*self.members, (signature, finding)], key=lambda member: member[0].energy
        )
        return True

    def results(self) -> list[Result]:
        run, accurate = self.run, list[tuple[Signature, Finding]]()
        if run.settings.accuracy is None:
            chosen = [finding for _, finding in self.members[: self.count]]
            return [
                report(run, f if f is self.ground else check_singularities(run, f)) for f in chosen
            ]
        results: list[Result] = []
        for _, finding in self.members:
            # One that may still prove lower than the last is refined too.
            if (
                len(results) >= self.count
                and finding.energy - finding.error > results[self.count - 1].energy
            ):
                break
            with ExitStack() as keep:
                finding = adapt(run, Standings(finding), keep).best
                member, result = (take_signature(finding.descent), finding), report(run, finding)
            self._inaccurate += not result.converged
            if result.converged and not any(_are_copies(member, each) for each in accurate):
                accurate.append(member)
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


def _are_copies(first: tuple[Signature, Finding], second: tuple[Signature, Finding]) -> bool:
    errors = [finding.error / signature.scale or 1e-3 for signature, finding in (first, second)]
    return first[0].matches(second[0], max(errors))


def _caption(result: Result) -> str:
    index = "" if result.morse_index is None else f", index {result.morse_index}"
    return f"E = {result.energy:.7g}{index}"
