"""The one place that asks what kind of problem it is: it picks the metric and the manifold."""

from nmom_fem.analysis.assumptions import find_way_down, measure_growth
from nmom_fem.analysis.definiteness import (
    Modes,
    count_modes,
    is_smooth_at_zero,
    is_surely_positive,
    linear_part,
    linearisation,
    require_inner_product,
)
from nmom_fem.analysis.symmetry.invariance import Invariance
from nmom_fem.discrete.functional import LocalFunctional, PowerFunctional
from nmom_fem.discrete.level import Level
from nmom_fem.errors import InputError
from nmom_fem.manifolds.based import BasedNehari
from nmom_fem.manifolds.free import Free
from nmom_fem.manifolds.nehari import nehari_manifold
from nmom_fem.manifolds.nodal import NodalNehari
from nmom_fem.manifolds.pankov import Pankov
from nmom_fem.manifolds.protocol import Manifold
from nmom_fem.manifolds.sphere import Sphere
from nmom_fem.mesh.tagged import radial_dimension, true_dimension
from nmom_fem.problem.problem import Problem
from nmom_fem.solver.run import Run
from nmom_fem.solver.setup.stable import find_stable

_ZERO_MODE = (
    "the linear part has an eigenvalue of zero, as far as this mesh can tell, and it was counted "
    "with the negative ones; if it is in truth just above zero, the ground state is a tiny "
    "multiple of its eigenfunction instead"
)


def open_manifold(run: Run, problem: Problem) -> Manifold:
    """Its level stays open as long as the run."""
    level, modes = open_level(run, problem)
    manifold = _choose_manifold(run, level, modes)
    _judge_growth(run, manifold)
    return manifold


def open_level(run: Run, problem: Problem) -> tuple[Level, Modes]:
    """With a metric that is positive, and the modes of the linear part that are not."""
    level, modes = run.resources.enter_context(Level(problem, run.choice)), Modes()
    if level.free_dofs == 0:
        raise InputError(
            f"the mesh has no interior node at degree {problem.degree}, so there are no "
            "interior unknowns; refine it or raise the degree"
        )
    run.progress.say(f"{problem.description['title']}: {level.dofs:,} unknowns")
    if not (is_positive := is_surely_positive(level)) or problem.mass:
        convex = run.resources.enter_context(Level(problem.convexified(), run.choice))
        is_named = isinstance(convex.functional, LocalFunctional)
        if not is_positive and (is_named or _has_linear_part(convex)):
            modes = count_modes(convex, linear_part)
        level = level if is_named and modes == Modes() and not problem.mass else convex
    if level.steered is not None:
        require_inner_product(level.steered)
    run.aim_at(level)
    run.invariance, run.negative_modes = Invariance(level), modes.negative
    return level, modes


def _has_linear_part(level: Level) -> bool:
    return not level.problem.is_quasilinear and is_smooth_at_zero(level)


def _choose_manifold(run: Run, level: Level, modes: Modes) -> Manifold:
    settings, functional = run.settings, level.functional
    if level.problem.mass:
        _refuse_with(
            "a prescribed mass",
            sign_changing=settings.sign_changing,
            boundary_value=level.assembler.lift is not None,
        )
        return Sphere(level)
    if settings.stable:
        return Free(level)
    if isinstance(functional, PowerFunctional) and not functional.is_focusing():
        hint = (
            "; --stable finds the minimum"
            if modes.negative or functional.power is None
            else " but u = 0"
        )
        raise InputError(f"g is nowhere positive, so the equation has no unstable solution{hint}")
    if find_way_down(level) is not None:
        _refuse_with(
            "a source, a boundary value or a sublinear term", sign_changing=settings.sign_changing
        )
        return BasedNehari(level, find_stable)
    if isinstance(functional, LocalFunctional) and functional.has_linear_force():
        modes = count_modes(level, linearisation)
        run.negative_modes = modes.negative
    if modes.zero and not modes.negative:
        _require_meant_boundary(level)
    if count := modes.negative + modes.zero:
        run.warn(*[_ZERO_MODE] * bool(modes.zero))
        return Pankov(level, count)
    return NodalNehari(level) if settings.sign_changing else nehari_manifold(level)


def _require_meant_boundary(level: Level) -> None:
    """A mesh that holds only the skin of its domain would be solved on that."""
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
    """At and above a critical power, shrinking a solution no longer costs energy."""
    problem = manifold.level.problem
    dimension, is_radial = true_dimension(problem.mesh), radial_dimension(problem.mesh)
    if (run.settings.stable and not problem.mass) or not (problem.mass or dimension > 2):
        return
    critical = 1 + 4 / dimension if problem.mass else (dimension + 2) / (dimension - 2)
    growth = measure_growth(manifold.level)
    run.may_collapse = growth > critical - 1e-6
    if growth > critical + 1e-6 and (problem.mass or not is_radial):
        power = "faster than any power" if growth > 20 else f"like u^{growth:.3g}"
        run.warn(
            f"the nonlinearity grows {power}, which is not subcritical in {dimension}D: the "
            "result is a local minimum, and a state that shrinks to a point may lie lower"
        )
