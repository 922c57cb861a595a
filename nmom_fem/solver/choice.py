"""From what a problem's parts answer, choose its metric, its manifold and its starts."""

from typing import Any

from nmom_fem.analysis.assumptions import (
    find_landscape,
    find_way_down,
    measure_growth,
    measure_repulsion,
)
from nmom_fem.analysis.definiteness import (
    Modes,
    count_modes,
    has_linear_force,
    has_linear_part,
    is_convex_near_zero,
    is_positive,
    is_smooth_at_zero,
    is_surely_positive,
    require_inner_product,
)
from nmom_fem.analysis.symmetry.symmetries import Symmetries
from nmom_fem.errors import InputError
from nmom_fem.levels.eigen import MOST_EIGENVALUES
from nmom_fem.levels.level import Level
from nmom_fem.manifolds.based import BasedNehari
from nmom_fem.manifolds.nehari import nehari_manifold
from nmom_fem.manifolds.nodal import NodalNehari
from nmom_fem.manifolds.pankov import Pankov
from nmom_fem.manifolds.protocol import Manifold
from nmom_fem.manifolds.sphere import feasible_set
from nmom_fem.manifolds.turns import Kind, find_turns, select
from nmom_fem.problem.metrics import ConvexMetric, Metric
from nmom_fem.problem.problem import Problem
from nmom_fem.solver.descent import Descent
from nmom_fem.solver.run import Run
from nmom_fem.solver.search import Search
from nmom_fem.solver.starts.arranged import ArrangedStarts
from nmom_fem.solver.starts.imprinted import ImprintedStarts
from nmom_fem.solver.starts.minima import MinimumStarts
from nmom_fem.solver.starts.proposed import NodalStarts, Starts
from nmom_fem.solver.starts.self_bound import SelfBoundStarts
from nmom_fem.solver.starts.stable import StableStart, find_stable
from nmom_fem.solver.starts.vortices import VortexStarts

_ZERO_MODE = (
    "the linear part has an eigenvalue of zero, as far as this mesh can tell, and it was counted "
    "with the negative ones; if it is in truth just above zero, the ground state is a tiny "
    "multiple of its eigenfunction instead"
)
_REPELLED = (
    "a nonlocal term may bend the energy up along the negative modes of the linear part, and then "
    "other solutions have a lower energy and index: `states` lists them"
)


def choose_search(run: Run, problem: Problem) -> Search:
    """Set up the search that suits a problem. Its level stays open as long as the run."""
    with run.phase("setup"):
        level, modes, has_wells = _prepare(run, problem, run.settings.stable)
        if (feasible := feasible_set(level)).is_bounded or run.settings.stable:
            return _search_minima(run, feasible, has_wells)
        return _search_saddles(run, level, modes)


def choose_every_search(run: Run, problem: Problem) -> list[Search]:
    """Set up the searches for the minima and for the lowest saddles, as far as each may succeed."""
    with run.phase("setup"):
        level, modes, has_wells = _prepare(run, problem, allows_minima=True)
        feasible, searches = feasible_set(level), list[Search]()
        if feasible.is_bounded or has_wells or level.functional.power is None:
            searches.append(_search_minima(run, feasible, has_wells=True))
        try:
            if not feasible.is_bounded and modes.negative < MOST_EIGENVALUES:
                searches.append(_search_saddles(run, level, modes))
        except InputError:
            if not searches:
                raise
        return searches


def choose_common_manifold(searches: list[Search], found: list[Descent]) -> Manifold:
    """Choose one that holds every solution: that of the saddles, if its rays have no valley."""
    manifold, level = searches[-1].manifold, searches[-1].manifold.level
    if manifold.morse_index == 0:
        return manifold
    rays = [find_turns(level, s * find_landscape(level)) for s in (1, -1) * (len(searches) > 1)]
    has_valley = any(select(turns, Kind.VALLEY, Kind.SHOULDER) for turns in rays)
    holds_all = not (has_valley or manifold.base) and all(d.manifold is manifold for d in found)
    return manifold if len(searches) == 1 or (found and holds_all) else searches[0].manifold


def choose_minimum_search(run: Run, problem: Problem) -> Search:
    """Set up the search for the lowest minima, whatever the energy is like near 0."""
    with run.phase("setup"):
        _aim_at(run, level := _open_level(run, problem, ConvexMetric))
        run.negative_modes = None
        return _search_minima(run, feasible_set(level), has_wells=True)


def _prepare(run: Run, problem: Problem, allows_minima: bool) -> tuple[Level, Modes, bool]:
    """Open the level, count the modes at 0, and tell whether minima may lie in several wells."""
    level, modes = _choose_metric(run, problem, allows_minima)
    is_free = allows_minima and not problem.constraints.count
    has_wells = is_free and not is_convex_near_zero(level, modes)
    if has_wells and not level.metric.can_follow:
        level = _open_level(run, problem, ConvexMetric)
    _aim_at(run, level)
    run.negative_modes = modes.negative if modes.negative < MOST_EIGENVALUES else None
    return level, modes, has_wells


def _search_saddles(run: Run, level: Level, modes: Modes) -> Search:
    _note_obstacles(run, level, seeks_summit=True)
    manifold, starts = _choose_manifold(run, level, modes)
    _judge_growth(run, manifold)
    return Search(run, manifold, ImprintedStarts if level.problem.gauge else starts)


def _search_minima(run: Run, feasible: Manifold, has_wells: bool) -> Search:
    _note_obstacles(run, level := feasible.level, seeks_summit=False)
    has_flow = level.problem.gauge is not None
    if not feasible.is_bounded:
        starts = VortexStarts if has_flow else MinimumStarts
        if has_wells:
            return Search(run, feasible, starts)
        listed = starts if level.functional.power is None else None
        return Search(run, feasible, StableStart, listed_starts=listed)
    has_lift, is_nodal = level.assembler.lift is not None, run.settings.sign_changing
    _refuse_with("a prescribed mass", sign_changing=is_nodal, boundary_value=has_lift)
    _judge_growth(run, feasible)
    if has_flow:
        return Search(run, feasible, VortexStarts)
    may_part = len(level.problem.groups) > 1 and not level.problem.has_one_minimum
    further = SelfBoundStarts if level.functional.may_focus() else None
    return Search(run, feasible, ArrangedStarts if may_part else Starts, further)


def _open_level(run: Run, problem: Problem, metric: type[Metric]) -> Level:
    level = run.resources.enter_context(Level(problem, run.choice, metric))
    if level.free_dofs == 0:
        raise InputError(
            f"the mesh has no interior node at degree {problem.degree}, so there are no "
            "interior unknowns; refine it or raise the degree"
        )
    return level


def _aim_at(run: Run, level: Level) -> None:
    run.progress.say(f"{level.problem.description['title']}: {level.dofs:,} unknowns")
    if level.with_user_metric is not None:
        require_inner_product(level.with_user_metric)
    run.aim_at(level)
    run.symmetries = Symmetries(level)


def _choose_metric(run: Run, problem: Problem, allows_minima: bool) -> tuple[Level, Modes]:
    """Open a level whose metric is positive, and count the modes of E″(0) that are not."""
    level, modes = _open_level(run, problem, Metric), Modes()
    # A multiplier shifts the linear part, so that its own modes mean nothing.
    is_shifted = problem.constraints.count > 0
    needs_state = is_shifted or problem.has_nonlinear_tail or problem.has_nonlocal_stiffness
    if not needs_state and is_surely_positive(level):
        return level, modes
    convex = _open_level(run, problem, ConvexMetric)
    if not is_shifted and has_linear_part(convex):
        try:
            modes = count_modes(convex, only_linear_part=not is_smooth_at_zero(convex))
        except InputError:
            if not allows_minima:  # a minimum needs none of them
                raise
            modes = Modes(MOST_EIGENVALUES)
        if modes == Modes() and not needs_state and is_positive(level):
            return level, modes
    return convex, modes


def _choose_manifold(run: Run, level: Level, modes: Modes) -> tuple[Manifold, type[Starts]]:
    settings = run.settings
    _require_focusing(level, modes)
    if find_way_down(level) is not None:
        cause = "a source, a boundary value or a sublinear term"
        _refuse_with(cause, sign_changing=settings.sign_changing)
        return BasedNehari(level, find_stable), Starts
    if has_linear_force(level):
        modes = count_modes(level)
        run.negative_modes = modes.negative
    if modes.negative and level.functional.power is None:
        _require_summits(level)
    if modes.zero and not modes.negative:
        _require_meant_boundary(level)
    if count := modes.negative + modes.zero:
        run.warn(
            *[_ZERO_MODE] * bool(modes.zero), *level.problem.geometry.extent.negative_mode_warnings
        )
        run.note_obstacles([_REPELLED] * any(t.may_repel for t in level.problem.nonlocal_terms))
        return Pankov(level, count), Starts
    if settings.sign_changing:
        return NodalNehari(level), NodalStarts
    return nehari_manifold(level), Starts


def _require_focusing(level: Level, modes: Modes) -> None:
    if not level.functional.may_focus():
        is_zero_alone = level.functional.power and not (modes.negative or modes.zero)
        hint = "u = 0 is the only solution" if is_zero_alone else "--stable finds the minimum"
        raise InputError(
            "g is nowhere positive: a defocusing term has no maximum along any ray (assumption "
            f"A1), so there is no Nehari manifold to search; {hint}"
        )


def _require_summits(level: Level) -> None:
    """Refuse a double well, whose energy falls from 0 and then rises for good."""
    level = level.cheapest
    rays = [find_turns(level, sign * find_landscape(level)) for sign in (1, -1)]
    last = [ray[-1].kind for ray in rays if ray and ray[-1].kind is not Kind.SHOULDER]
    if Kind.VALLEY in last and not any(select(ray, Kind.SUMMIT) for ray in rays):
        raise InputError(
            "the energy falls from u = 0 into a valley, and has no maximum along any ray that was "
            "tried (assumption A1): --stable finds the minimum, `barrier` the saddle between two, "
            "and `states` lists them all"
        )


def _require_meant_boundary(level: Level) -> None:
    """Refuse a mesh that holds only the skin of its domain, unless the user says it is meant."""
    if level.problem.description.get("dirichlet") == "all" and level.free_dofs == level.dofs:
        raise InputError(
            "the mesh is a closed surface or curve, with no boundary to hold u = 0, so the linear "
            "part is not positive definite. Give a > 0; or dirichlet none, if that is meant"
        )


def _refuse_with(kind: str, **options: bool) -> None:
    for name in filter(options.__getitem__, options):
        advice = "; `states` finds sign-changing solutions" * (name == "sign_changing")
        raise InputError(f"{name} cannot be combined with {kind}{advice}")


def _note_obstacles(run: Run, level: Level, seeks_summit: bool) -> None:
    """Let each nonlocal term say why there may be no ground state."""
    if terms := level.problem.nonlocal_terms:
        growth, terms = measure_growth(level), _list_unchecked(level, terms)
        run.note_obstacles(
            filter(None, (t.obstacle(level.problem, growth, seeks_summit) for t in terms))
        )


def _list_unchecked[T: Any](level: Level, terms: list[T]) -> list[T]:
    """Drop the attractions that a local repulsion outgrows as a state of given mass shrinks."""
    problem, critical = level.problem, level.problem.critical_power()
    repulsion = measure_repulsion(level) if terms and problem.constraints.count else 1.0
    return [t for t in terms if not 1 < t.focusing_power(problem, critical) < repulsion - 1e-6]


def _judge_growth(run: Run, manifold: Manifold) -> None:
    """Note a critical or higher power, at which shrinking a solution no longer costs energy."""
    problem, coordinates = manifold.level.problem, manifold.level.problem.geometry.coordinates
    if (critical := problem.critical_power()) == float("inf"):
        return
    terms = _list_unchecked(manifold.level, problem.nonlocal_terms)
    powers = [term.focusing_power(problem, critical) for term in terms]
    growth = max([measure_growth(manifold.level), *powers])
    run.may_collapse = growth > critical - 1e-6
    if growth > critical + 1e-6 and (manifold.is_bounded or coordinates.may_concentrate_anywhere):
        power = "faster than any power" if growth > 20 else f"like u^{growth:.3g}"
        run.warn(
            f"the nonlinearity grows {power}, which is not subcritical in "
            f"{coordinates.dimension}D: the result is a local minimum, and a state that shrinks "
            "to a point may lie lower"
        )
