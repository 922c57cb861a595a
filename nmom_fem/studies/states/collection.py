"""Gather the solutions that the searches and the exploration find, and verify each once."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain, islice, pairwise
from operator import attrgetter

from nmom_fem.analysis.morse import Spectrum
from nmom_fem.errors import InputError
from nmom_fem.levels.transfer import Transfer
from nmom_fem.optimize.loop import Status
from nmom_fem.solver.accuracy.adaptation import adapt
from nmom_fem.solver.accuracy.candidates import Ranking, verify
from nmom_fem.solver.accuracy.observation import check_singularities, require_no_collapse
from nmom_fem.solver.accuracy.verified import (
    VerifiedSolution,
    check_index,
    estimate_error,
    make_estimator,
)
from nmom_fem.solver.choice import (
    choose_common_manifold,
)
from nmom_fem.solver.coarse_to_fine import carry, manifold_on
from nmom_fem.solver.descent import Descent, Plan, descend_from
from nmom_fem.solver.evidence import describe_base, judge_status, report
from nmom_fem.solver.result import Result
from nmom_fem.solver.run import Run
from nmom_fem.solver.search import Search
from nmom_fem.studies.states.exploration import NEWTON_STEPS, Exploration, are_one
from nmom_fem.studies.states.meshes import list_exploring_levels

_ROUGH_EXCESS = 0.1  # of its scale: how far above its final energy a rough one may lie
_LEVEL = (
    "a state has the energy of the one before it, within their errors, and another shape: they are "
    "no copies, and a finer mesh may change their order"
)
_MOST_MESHES = 3  # that are explored


class Collection:
    """Converged solutions, each once, on a manifold that holds them all."""

    def __init__(self, run: Run, searches: list[Search], count: int) -> None:
        self.run, self.count, self.members = run, count, list[VerifiedSolution]()
        self._guesses = self._lost = self._inaccurate = 0
        self._lowest_lost = math.inf
        self._refusal: InputError | None = None
        self._status, self._seeds = Status.CONVERGED, list[Descent]()
        found = [solution for search in searches for solution in self._search(search)]
        self._has_room = not all(each.descent.leans_on_box for each in found)
        self._base = searches[-1].manifold.base
        self.manifold = choose_common_manifold(searches, [each.descent for each in found])
        self._estimator = next((each.estimator for each in found), None)
        if not found and run.settings.verify:
            self._estimator = make_estimator(run, self.manifold.level)
        for solution in found:
            # Signatures are comparable on one manifold only.
            if (descent := solution.descent).manifold is not self.manifold:
                plan = Plan(most_steps=NEWTON_STEPS, seeks_saddle=descent.manifold.morse_index > 0)
                moved = descend_from(run, self.manifold, descent.point.x, plan)
                solution = VerifiedSolution(moved or descent)
            self._offer(solution)

    def _search(self, search: Search) -> list[VerifiedSolution]:
        """List what a search finds but 0. If it is refused, other solutions may still exist."""
        earlier = list(self.run.warnings)
        try:
            minima = search.find_minima()
            ranking = verify(self.run, minima)
        except InputError as refusal:
            if self.run.may_collapse and not (search.manifold.holds_zero or self._seeds):
                raise
            self._refusal = refusal
            return []
        self._seeds += [each for each in minima if each.outcome.converged and not each.is_zero]
        if not ranking.best.descent.outcome.converged:
            self._status = ranking.best.descent.outcome.status
        found = [each for each in (ranking.best, *ranking.listed) if not each.descent.is_zero]
        if not found:  # they would be about u = 0
            self.run.warnings = earlier
        return [each for each in found if each.descent.outcome.converged]

    def explore(self) -> None:
        """Add what the exploration finds, on the cheapest mesh that is fit for it."""
        is_ground_state = self.count == 1 and self.members and not self.manifold.holds_zero
        if is_ground_state or self._status is Status.MAX_ITERATIONS:
            return
        known = [each.descent for each in self.members]
        known += [each for each in self._seeds if not each.leans_on_box]
        with self.run.phase("search"):
            for exploration in self._begin_explorations(known):
                if (is_done := exploration.go_on(may_give_up=True)) and self._finish(exploration):
                    break
            if not is_done:
                exploration.go_on(may_give_up=False)
                self._finish(exploration)
        if any(self._lowest_lost < each.energy for each in self.members[: self.count]):
            self.run.warn(
                f"a solution with energy about {self._lowest_lost:.5g} was seen on another mesh "
                "and did not converge on this one, so it may be missing; use more cells"
            )
        if not self.members and self._refusal:
            raise self._refusal

    def _begin_explorations(self, known: list[Descent]) -> Iterator[Exploration]:
        """Yield explorations with their guesses planned, each on a finer mesh than the last."""
        full, rough = self.manifold, list[Descent]()
        levels = list_exploring_levels(full.level, self.count)
        manifolds = filter(None, (manifold_on(full, level) for level in levels))
        for manifold in chain([next(manifolds, full)], islice(manifolds, _MOST_MESHES - 1)):
            exploration = Exploration(self.run, manifold, self.count)
            transfers = [(Transfer(d.level, manifold.level), d.point.x) for d in known + rough]
            exploration.guess([transfer.state(x) for transfer, x in transfers])
            yield exploration
            rough = [each.descent for each in exploration.found[: 2 * self.count]]

    def _finish(self, exploration: Exploration) -> bool:
        """Carry to the full mesh all that do not lie clearly too high.

        False if too few are left: the rough mesh has then held fronts, and so ended its search.
        """
        self._guesses, self._lost, self._lowest_lost = exploration.tried, 0, math.inf
        for rough in exploration.found:
            descent, last = rough.descent, self.members[self.count - 1 : self.count]
            doubt = 3 * rough.error or _ROUGH_EXCESS * descent.scale
            if last and rough.energy - doubt > last[0].energy + last[0].error:
                continue
            with self.run.phase("iteration"):
                finished = carry(self.run, descent, self.manifold, Plan(most_steps=NEWTON_STEPS))
            if not (finished and self._offer(VerifiedSolution(finished))):
                self._lost += 1
                self._lowest_lost = min(self._lowest_lost, rough.energy)
            elif member := next((m for m in self.members if m.descent is finished), None):
                self._compare_indices(member, rough, exploration.spectrum(rough))
        return len(self.members) >= self.count or len(exploration.found) < self.count

    def _compare_indices(
        self, member: VerifiedSolution, rough: VerifiedSolution, spectrum: Spectrum | None
    ) -> None:
        """Warn if a more accurate exploration saw another index, as where cells hold a front."""
        is_wanted = any(member is each for each in self.members[: self.count])
        is_better = rough.error < member.error and self.run.settings.accuracy is None
        counts = {each.index + each.nullity for each in (spectrum, member.spectrum) if each}
        if is_wanted and is_better and len(counts) > 1:
            self.run.warn(
                f"the state with energy {member.energy:.7g} has another Morse index on a finer "
                "mesh; use --accuracy, more cells or a higher degree"
            )

    def _offer(self, solution: VerifiedSolution) -> bool:
        """Verify a solution and add it, unless it is known; False if its solve failed."""
        run, descent = self.run, solution.descent
        if not descent.outcome.converged or descent.is_zero:
            return False
        if self._has_room and descent.leans_on_box:  # only the walls hold it
            return True
        if solution.estimate is None and run.settings.verify:
            solution = estimate_error(run, self._estimator, solution)
        if self._is_among(solution, self.members):
            return True
        if run.may_collapse and descent.seeks_saddle:
            try:
                require_no_collapse(run, solution)
            except InputError:
                return False
        if run.settings.verify:
            solution = check_index(run, solution)
            if self._is_among(solution, self.members):  # as only its spectrum shows
                return True
        run.progress.say(f"found a solution: E = {solution.energy:.7g}")
        self.members = sorted([*self.members, solution], key=lambda member: member.energy)
        return True

    def _is_among(self, solution: VerifiedSolution, others: list[VerifiedSolution]) -> bool:
        spectrum_of, most_error = attrgetter("spectrum"), _ROUGH_EXCESS / 2
        return any(are_one(self.run, solution, each, spectrum_of, most_error) for each in others)

    def results(self) -> list[Result]:
        run, chosen = self.run, self.members[: self.count]
        if run.settings.accuracy is None:
            results = [report(run, check_singularities(run, each)) for each in chosen]
        else:
            results = self._refine()
        for earlier, later in pairwise(results):
            error = (earlier.error_estimate or 0) + (later.error_estimate or 0)
            if abs(later.energy - earlier.energy) <= error * abs(later.energy):
                later.warnings.append(_LEVEL)
        base = self._base and describe_base(self._base)
        return [replace(result, base=base or result.base) for result in results]

    def _refine(self) -> list[Result]:
        run, accurate = self.run, list[VerifiedSolution]()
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
            is_accurate = judge_status(solution) is Status.CONVERGED
            self._inaccurate += not is_accurate
            if is_accurate and not self._is_among(solution, accurate):
                accurate.append(solution)
                results = sorted([*results, result], key=lambda result: result.energy)
        return results[: self.count]

    def explain_shortfall(self, found: int) -> str | None:
        if found >= self.count:
            return None
        if self._status is not Status.CONVERGED and not self.members:
            reason = f"the search for the ground state ended as {self._status}"
        elif self._inaccurate:
            reason = f"{self._inaccurate} more did not reach the accuracy"
        elif (unknowns := self.manifold.level.free_dofs) < 4 * self.count:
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
