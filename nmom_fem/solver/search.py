"""The search for the lowest minimum: many starts on a cheap level, the best on the full one."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

from dolfinx import fem
from mpi4py import MPI

from nmom_fem.analysis.resolution import count_nodes_across
from nmom_fem.analysis.symmetry.copies import are_copies, look_alike, take_signature
from nmom_fem.errors import InputError
from nmom_fem.levels.level import Level
from nmom_fem.levels.transfer import Transfer
from nmom_fem.manifolds.protocol import Manifold, Point
from nmom_fem.optimize.preconditioner import metric_follows
from nmom_fem.problem.narrow_features import may_hide_well
from nmom_fem.runtime.parallel import Array, dot
from nmom_fem.solver.caveats import LOWER_AT_INFINITY
from nmom_fem.solver.coarse_to_fine import carry_up, descend_below, manifold_on
from nmom_fem.solver.descent import FAIR, ROUGH, Descent, Plan, descend_from, resume
from nmom_fem.solver.edge import leave_edge, leave_edges
from nmom_fem.solver.run import Run
from nmom_fem.solver.starts.given import paper_start, read_start
from nmom_fem.solver.starts.proposed import Starts, to_first_summit

_LARGE = 150_000  # unknowns: only minima that might be the lowest are carried
_MOST_BLUR = 3e-3  # of the energy: with a larger error, distinct minima might pass for images
_AMPLE_NODES_ACROSS = 3.5
_FINALISTS = 6  # where starts have a trial run
_FURTHER = 10_000  # the number of the first of the further starts
_RUNNER_UP_STEPS = 100
_ALIKE = 3e-6  # of the energy, within which a finalist may be a turned copy of an earlier one
_ARRIVED = 0.03  # of ‖u‖_H; minima this close differ in energy by about its fourth power


@dataclass(frozen=True)
class Search:
    """Finds the minima on a manifold, from one kind of starts."""

    run: Run
    manifold: Manifold
    starts: type[Starts]
    further_starts: type[Starts] | None = None  # whose minima a cheap level may not have
    listed_starts: type[Starts] | None = None  # whose minima are no answer, however low they lie

    def find_others(self, known: Descent) -> list[Descent]:
        """List the minima that are only named beside the answer, with it; none if it is alone."""
        if self.listed_starts is None or not known.outcome.converged:
            return []
        search = replace(self, starts=self.listed_starts)
        with self.run.phase("search"):
            rough, _ = search._explore_cheaply([])
            first = next((descent for descent in rough if descent.number == 0), None)
            rough = [each for each in rough if each is not first and not each.leans_on_box]
            found = search._rank([known, *search._finish(rough, 0, is_first=False)])
        return [each for each in found if each.outcome.converged] if len(found) > 1 else []

    def find_minima(
        self, warm: fem.Function | None = None, also_search: bool = False
    ) -> list[Descent]:
        """List what is reached, lowest first: from `warm` if given, or else as the settings say."""
        if (start_on := self._single_start(warm)) is None:
            return self.try_starts([])
        self.run.searching = also_search
        first = self._descend_from(start_on, is_warm=warm is not None)
        if also_search:
            return self.try_starts([first] if first else [])
        if first and first.outcome.has_run_off and self.manifold.holds_zero:
            self.run.warn("the energy falls without bound from the start, so u = 0 took its place")
            return self.try_starts([])
        if first is None:
            raise InputError(f"the start has no point on the manifold: {self.manifold.unreachable}")
        return [first]

    def try_starts(self, known: list[Descent]) -> list[Descent]:
        """List the minima that the proposed starts reach, lowest first. `known` ones win ties."""
        run = self.run
        run.searching = True
        with run.phase("search"):
            rough, well_starts = self._explore_cheaply(known)
            rough = self._rank(rough + self._explore_further())
        if run.schedule is not None:
            run.schedule.move_on(descent.number for descent in rough)
        with run.phase("iteration"):
            found = self._rank(known + self._finish(rough, well_starts, is_first=not known))
            if found and not found[0].outcome.converged:
                found[0] = leave_edge(run, resume(run, found[0], Plan()), Plan())
        run.searching = False
        if not found:
            raise InputError(self.starts.explain_failure(self.manifold))
        return found[:1] + [descent for descent in found[1:] if descent.outcome.converged]

    def _single_start(self, warm: fem.Function | None) -> Callable[[Level], Array] | None:
        settings, manifold = self.run.settings, self.manifold
        initial = settings.initial if warm is None else warm
        wants_paper = settings.starts == 1 or (settings.starts is None and settings.follows_paper)
        if initial is None and wants_paper and manifold.is_cone and manifold.morse_index == 1:
            initial = paper_start(manifold.level)
        if initial is None:
            return None
        if isinstance(initial, str):
            return lambda lower: read_start(manifold, lower, initial)
        x = read_start(manifold, manifold.level, initial)
        return lambda lower: Transfer(manifold.level, lower).state(x)

    def _descend_from(self, start_on: Callable[[Level], Array], is_warm: bool) -> Descent | None:
        run, manifold = self.run, self.manifold
        below = None if is_warm else descend_below(run, manifold, start_on)
        with run.phase("iteration"):
            if below is not None:
                descent = carry_up(run, below, manifold, Plan())
            else:
                x, origin = start_on(manifold.level), manifold.base.x if manifold.base else 0
                x = x if is_warm else origin + to_first_summit(manifold, x - origin)
                descent = descend_from(run, manifold, x, Plan())
            return descent and leave_edge(run, descent, Plan())

    def _explore_cheaply(self, known: list[Descent]) -> tuple[list[Descent], int]:
        manifold, level, count = self.manifold, self.manifold.level, self.run.settings.starts
        cheap = manifold_on(manifold, self.starts.exploring_level(level)) or manifold
        is_small = cheap.level is level.coarse
        is_futile = partial(_count_resolving_nodes, level) if is_small else None
        rough, well_starts = self._explore(cheap, count, known * (cheap is manifold), is_futile)
        if is_small:
            # The small mesh may miss a narrow well, or fail to resolve any peak.
            nodes = _count_resolving_nodes(level, rough[0]) if rough else 0
            if nodes and (finer := manifold_on(manifold, level.shrunk(nodes))):
                rough, well_starts = self._explore(finer, count)
            is_resolved = bool(rough and rough[0].is_resolved)
            if not is_resolved or may_hide_well(level.problem, cheap.level.problem):
                finer = manifold_on(manifold, level.linear) or manifold
                if not is_resolved:
                    return self._explore(finer, count)
                rough = self._rank(self._explore(finer, 1)[0] + rough)
        if not rough and cheap is not manifold:
            return self._explore(manifold, count)
        return rough, well_starts

    def _explore_further(self) -> list[Descent]:
        if self.further_starts is None:
            return []
        level, search = self.manifold.level, replace(self, starts=self.further_starts)
        lower = manifold_on(self.manifold, level.middle) if level.dofs > _LARGE else None
        found, _ = search._explore(lower or self.manifold, self.run.settings.starts)
        return [replace(descent, number=_FURTHER + descent.number) for descent in found]

    def _explore(
        self,
        manifold: Manifold,
        count: int | None,
        known: Sequence[Descent] = (),
        is_futile: Callable[[Descent], object] | None = None,
    ) -> tuple[list[Descent], int]:
        """Find the rough minima but for the `known`, and count the starts from wells.

        It ends early if the lowest so far shows that the level `is_futile`.
        """
        starts, found = self.starts(self.run, manifold, count), list[Descent]()
        reached = [descent.point for descent in known if descent.outcome.converged]
        watch = None if metric_follows(manifold) else partial(_stop_beside, manifold.comm, reached)
        plan = Plan(ROUGH, starts.trial_steps, watch=watch)

        def later_starts() -> Iterator[Array]:
            while more := starts.from_minima([each.point for each in found]):
                yield from more

        for number, x in enumerate(chain(starts, later_starts())):
            with suppress(_Arrived):
                descent = None if x is None else descend_from(self.run, manifold, x, plan)
                if descent and not (manifold.holds_zero and descent.outcome.has_run_off):
                    found = _sort_distinct([*found, replace(descent, number=number)])
                    reached += [descent.point] * descent.outcome.converged
                    if is_futile and is_futile(found[0]):
                        return found, starts.well_starts
        found = leave_edges(self.run, found, Plan(ROUGH), starts.well_starts)
        if starts.trial_steps:
            close = [d for d in found if d.energy < found[0].energy + 15 * starts.trust * d.scale]
            found = []
            for descent in close[:_FINALISTS]:
                with suppress(_Arrived):
                    plan = Plan(FAIR, watch=partial(_stop_at_copy, found))
                    found.append(resume(self.run, descent, plan))
        return self._rank(found), starts.well_starts

    def _rank(self, descents: list[Descent]) -> list[Descent]:
        """Sort the distinct descents, but for any that only the cells or a box hold up."""
        if self.run.may_collapse:
            descents = [descent for descent in descents if descent.is_resolved] or descents
        descents = _sort_distinct(descents)
        if len(descents) < 2 or self.run.may_outgrow:
            return descents
        free = [descent for descent in descents if not descent.leans_on_box] or descents
        is_lower = descents[0].energy < free[0].energy - self.starts.trust * free[0].scale
        if is_lower and not free[0].level.problem.geometry.extent.walls_bind_states:
            self.run.warn(LOWER_AT_INFINITY)
        return free

    def _finish(self, rough: list[Descent], well_starts: int, is_first: bool) -> list[Descent]:
        """Carry up the best, and all that the cheap level cannot tell from it."""
        if not rough:
            return []
        run, manifold = self.run, self.manifold
        brief = Plan(most_steps=_RUNNER_UP_STEPS)
        best = carry_up(run, rough[0], manifold, Plan() if is_first else brief)
        # What the best one gained shows how far the cheap level can be trusted.
        gain = abs(rough[0].energy - best.energy) if best else rough[0].scale
        ceiling = rough[0].energy + max(self.starts.trust * rough[0].scale, 2 * gain)
        if manifold.level.dofs > _LARGE:
            rough = self._one_of_each_orbit(rough, min(2 * gain / rough[0].scale, _MOST_BLUR))
        usual, finished = self._best_few(rough), [best]
        for descent in rough[1:]:
            is_well = descent.number < well_starts
            is_promising = is_well and (descent.energy < ceiling or not descent.is_resolved)
            if is_promising or any(descent is each for each in usual):
                finished.append(carry_up(run, descent, manifold, brief))
        ordered = sorted(filter(None, finished), key=lambda descent: descent.number > 0)
        return leave_edges(run, ordered, brief, well_starts)

    def _one_of_each_orbit(self, rough: list[Descent], error: float) -> list[Descent]:
        """Drop the images of a lower one, to which only the mesh gives energies of their own."""
        kept, symmetries = list[Descent](), self.run.symmetries
        for descent in rough:
            own, blur = descent.signature, error + descent.iteration_error
            if not any(are_copies(symmetries, each.signature, own, blur, []) for each in kept):
                kept.append(descent)
        return kept

    def _best_few(self, rough: list[Descent]) -> list[Descent]:
        trust, distant = self.starts.trust, list[Descent]()
        lists_distant = self.starts.lists_distant and self.manifold.level.dofs <= _LARGE
        close = [each for each in rough if each.energy <= rough[0].energy + trust * rough[0].scale]
        for descent in rough[len(close) :]:
            is_new = not distant or descent.energy > distant[-1].energy + trust * distant[-1].scale
            # The energy of a peak that is not resolved may fall a long way yet.
            if is_new and (lists_distant or not descent.is_resolved):
                distant.append(descent)
        return close[: self.starts.most_close] + distant[: self.starts.most_distant]


def _count_resolving_nodes(level: Level, descent: Descent) -> int:
    """Size a mesh that should resolve a peak; 0 if its own does, or if that would not be small."""
    if descent.is_resolved:
        return 0
    lack = _AMPLE_NODES_ACROSS / count_nodes_across(descent.manifold, descent.point)
    nodes = descent.level.dofs // level.problem.components * lack**level.dimension
    return round(nodes) * (3 * nodes < level.problem.mesh.topology.index_map(0).size_global)


def _sort_distinct(descents: list[Descent]) -> list[Descent]:
    """Sort by energy. Of those that look alike the earliest stays, whatever the rounding."""
    distinct: list[Descent] = []
    for descent in descents:
        if not any(descent.looks_like(kept, descent.iteration_error) for kept in distinct):
            distinct.append(descent)
    return sorted(distinct, key=lambda descent: descent.energy)


class _Arrived(Exception):
    """A descent is about to end at a minimum that is known."""


def _stop_beside(comm: MPI.Comm, reached: list[Point], point: Point) -> None:
    for other in reached:
        if 0 <= point.energy - other.energy < (_ARRIVED * other.norm) ** 2:
            square = dot(comm, point.x - other.x, point.image - other.image)
            if square < (_ARRIVED * other.norm) ** 2:
                raise _Arrived


def _stop_at_copy(reached: list[Descent], point: Point) -> None:
    for other in reached:
        if other.outcome.converged and abs(point.energy - other.energy) < _ALIKE * other.scale:
            own = take_signature(other.level, point.x, point.energy, other.scale)
            if look_alike(own, other.signature, _ALIKE):
                raise _Arrived
