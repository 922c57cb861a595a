"""From what a problem's parts answer, choose its metric, its manifold and its starts."""

from nmom_fem.analysis.assumptions import find_way_down, measure_growth
from nmom_fem.analysis.definiteness import (
    Modes,
    count_modes,
    has_linear_force,
    has_linear_part,
    is_positive,
    is_smooth_at_zero,
    is_surely_positive,
    require_inner_product,
)
from nmom_fem.analysis.symmetry.symmetries import Symmetries
from nmom_fem.errors import InputError
from nmom_fem.levels.level import Level
from nmom_fem.manifolds.based import BasedNehari
from nmom_fem.manifolds.nehari import nehari_manifold
from nmom_fem.manifolds.nodal import NodalNehari
from nmom_fem.manifolds.pankov import Pankov
from nmom_fem.manifolds.protocol import Manifold
from nmom_fem.manifolds.sphere import feasible_set
from nmom_fem.problem.metrics import ConvexMetric
from nmom_fem.problem.problem import Problem
from nmom_fem.solver.run import Run
from nmom_fem.solver.search import Search
from nmom_fem.solver.starts.imprinted import ImprintedStarts
from nmom_fem.solver.starts.proposed import NodalStarts, Starts
from nmom_fem.solver.starts.self_bound import SelfBoundStarts
from nmom_fem.solver.starts.stable import StableStart, find_stable

_ZERO_MODE = (
    "the linear part has an eigenvalue of zero, as far as this mesh can tell, and it was counted "
    "with the negative ones; if it is in truth just above zero, the ground state is a tiny "
    "multiple of its eigenfunction instead"
)


def choose_search(run: Run, problem: Problem) -> Search:
    """Set up the search that suits a problem. Its level stays open as long as the run."""
    with run.phase("setup"):
        level, modes = _choose_metric(run, problem)
        if level.with_user_metric is not None:
            require_inner_product(level.with_user_metric)
        run.aim_at(level)
        run.symmetries, run.negative_modes = Symmetries(level), modes.negative
        manifold, starts = _choose_manifold(run, level, modes)
    if manifold.is_bounded or not run.settings.stable:
        _judge_growth(run, manifold)
    may_bind_itself = manifold.is_bounded and starts is Starts and level.functional.may_focus()
    return Search(run, manifold, starts, SelfBoundStarts if may_bind_itself else None)


def _choose_metric(run: Run, problem: Problem) -> tuple[Level, Modes]:
    """Open a level whose metric is positive, and count the modes of E″(0) that are not."""
    level, modes = run.resources.enter_context(Level(problem, run.choice)), Modes()
    if level.free_dofs == 0:
        raise InputError(
            f"the mesh has no interior node at degree {problem.degree}, so there are no "
            "interior unknowns; refine it or raise the degree"
        )
    run.progress.say(f"{problem.description['title']}: {level.dofs:,} unknowns")
    # A multiplier shifts the linear part, so that its own modes mean nothing.
    is_shifted = problem.constraints.count > 0
    needs_state = is_shifted or problem.has_nonlinear_tail
    if not needs_state and is_surely_positive(level):
        return level, modes
    convex = run.resources.enter_context(Level(problem, run.choice, ConvexMetric))
    if not is_shifted and has_linear_part(convex):
        modes = count_modes(convex, only_linear_part=not is_smooth_at_zero(convex))
        if modes == Modes() and not needs_state and is_positive(level):
            return level, modes
    return convex, modes


def _choose_manifold(run: Run, level: Level, modes: Modes) -> tuple[Manifold, type[Starts]]:
    settings, feasible = run.settings, feasible_set(level)
    if feasible.is_bounded:  # so the energy itself may have a minimum
        has_lift = level.assembler.lift is not None
        _refuse_with(
            "a prescribed mass", sign_changing=settings.sign_changing, boundary_value=has_lift
        )
        return feasible, ImprintedStarts if level.problem.vorticity else Starts
    if settings.stable:
        return feasible, StableStart
    _require_focusing(level, modes)
    if find_way_down(level) is not None:
        cause = "a source, a boundary value or a sublinear term"
        _refuse_with(cause, sign_changing=settings.sign_changing)
        return BasedNehari(level, find_stable), Starts
    if has_linear_force(level):
        modes = count_modes(level)
        run.negative_modes = modes.negative
    if modes.zero and not modes.negative:
        _require_meant_boundary(level)
    if count := modes.negative + modes.zero:
        run.warn(
            *[_ZERO_MODE] * bool(modes.zero), *level.problem.geometry.extent.negative_mode_warnings
        )
        return Pankov(level, count), Starts
    if settings.sign_changing:
        return NodalNehari(level), NodalStarts
    return nehari_manifold(level), Starts


def _require_focusing(level: Level, modes: Modes) -> None:
    if not level.functional.may_focus():
        has_minimum = modes.negative or level.assembler.lift is not None
        hint = "--stable finds the minimum" if has_minimum else "u = 0 is the only solution"
        raise InputError(
            "g is nowhere positive: a defocusing term has no maximum along any ray (assumption "
            f"A1), so there is no Nehari manifold to search; {hint}"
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


def _judge_growth(run: Run, manifold: Manifold) -> None:
    """Note a critical or higher power, at which shrinking a solution no longer costs energy."""
    problem, coordinates = manifold.level.problem, manifold.level.problem.geometry.coordinates
    if (critical := problem.constraints.critical_power(coordinates.dimension)) == float("inf"):
        return
    growth = measure_growth(manifold.level)
    run.may_collapse = growth > critical - 1e-6
    if growth > critical + 1e-6 and (manifold.is_bounded or coordinates.may_concentrate_anywhere):
        power = "faster than any power" if growth > 20 else f"like u^{growth:.3g}"
        run.warn(
            f"the nonlinearity grows {power}, which is not subcritical in "
            f"{coordinates.dimension}D: the result is a local minimum, and a state that shrinks "
            "to a point may lie lower"
        )
