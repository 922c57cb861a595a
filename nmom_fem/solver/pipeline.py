"""From a problem to its verified ground state."""

from contextlib import ExitStack
from dataclasses import replace

from dolfinx import fem

from nmom_fem.analysis.error.estimate import estimate_work_beyond
from nmom_fem.errors import InputError
from nmom_fem.mesh.change import NotPortableError
from nmom_fem.mesh.tagged import global_cells, is_spectral
from nmom_fem.optimize.stopping import Stopping
from nmom_fem.problem.geometry.whole_space.fitting import Fitting
from nmom_fem.problem.geometry.whole_space.survey import RoughMinimum
from nmom_fem.problem.problem import Problem
from nmom_fem.runtime.installation.stack import require_slepc
from nmom_fem.runtime.memory import require_room
from nmom_fem.solver.accuracy.adaptation import adapt
from nmom_fem.solver.accuracy.candidates import verify
from nmom_fem.solver.choice import choose_search
from nmom_fem.solver.descent import Descent
from nmom_fem.solver.evidence import conclude
from nmom_fem.solver.result import Result
from nmom_fem.solver.run import Run
from nmom_fem.solver.settings import Settings
from nmom_fem.solver.starts.given import read_lazily
from nmom_fem.solver.starts.schedule import StartSchedule

_SURVEY = Settings(stopping=Stopping(1e-6, max_iterations=100), starts=4, verify=False)


def find_ground_state(
    problem: Problem,
    settings: Settings,
    warm: fem.Function | None = None,
    also_search: bool = False,
    schedule: StartSchedule | None = None,
    is_start: bool = False,
) -> Result:
    """Solve from the `warm` start if there is one, and otherwise as the settings say."""
    with Run(problem.mesh.comm, settings) as run:
        run.schedule, run.is_start = schedule, is_start
        is_plain = not (is_start or settings.dynamics or settings.sign_changing or settings.stable)
        is_adapted = settings.accuracy is not None and not settings.follows_paper
        may_choose_cells = is_plain and is_adapted and run.choice.is_default
        problem = fit_extent(run, problem.prepared(), warm=warm, may_choose_cells=may_choose_cells)
        search = choose_search(run, problem)
        ranking = verify(run, search.find_minima(warm, also_search))
        has_searched = also_search or (warm is None and settings.initial is None)
        if has_searched and not is_start and (others := search.find_others(ranking.best.descent)):
            ranking = replace(ranking, listed=verify(run, others).listed)
        ranking = adapt(run, ranking, run.resources.enter_context(ExitStack()))
        return conclude(run, ranking)


def fit_extent(
    run: Run,
    problem: Problem,
    states: int = 1,
    warm: fem.Function | None = None,
    stable: bool = False,
    may_choose_cells: bool = False,
) -> Problem:
    """Let the geometry make room for the lowest few states, by rough solves if it needs them."""
    stable = stable or run.settings.stable
    survey = replace(_SURVEY, stable=stable, sign_changing=run.settings.sign_changing)

    def solve_roughly(trial: Problem) -> list[RoughMinimum]:
        with run.phase("box"), Run(run.comm, survey) as inner:
            inner.may_outgrow = True
            search = choose_search(inner, trial)
            run.obstacles = inner.obstacles
            return [_sketch(descent, inner.may_collapse) for descent in search.try_starts([])]

    def note_far_energy(energy: float) -> None:
        run.far_energy = energy

    try:
        starts = read_lazily(problem, run.settings.initial if warm is None else warm)
        accuracy = run.settings.accuracy
        fitting = Fitting(
            solve_roughly, run.warn, note_far_energy, states, accuracy, starts, may_choose_cells
        )
        return problem.geometry.extent.fit(problem, fitting)
    except NotPortableError as reason:
        run.warn(f"the box was not fitted to the solution, because {reason}")
        return problem


def _sketch(descent: Descent, may_collapse: bool) -> RoughMinimum:
    point, is_near_rest = descent.point, descent.outcome.is_near_rest
    work = estimate_work_beyond(descent.level, point) / point.norm**2
    far, square = descent.level.functional.far_error(point.x), point.norm**2
    is_collapsing = may_collapse and descent.manifold.is_bounded and not descent.is_resolved
    multiplier = max(point.multipliers)
    facts = point.energy, descent.is_resolved, is_near_rest, multiplier, is_collapsing, work
    return RoughMinimum(point.u, *facts, lambda radius: far(radius) / square)


def require_problem(problem: Problem, settings: Settings) -> Problem:
    """Refuse what shows before anything is assembled."""
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, such as nm.henon(mesh, p=3), not {problem!r}")
    mesh, cells = problem.mesh, problem.components * global_cells(problem.mesh)
    cell, limit = mesh.topology.cell_name(), settings.memory_limit
    require_room(
        mesh.comm,
        cell,
        cells,
        problem.degree,
        limit,
        verified=settings.verify,
        has_matrix=not is_spectral(mesh),
    )
    if settings.sign_changing and problem.components > 1:
        raise InputError(
            "sign_changing needs a real scalar problem; for a system or a complex field use states"
        )
    if settings.dynamics == "schrodinger":
        require_slepc()
    return problem
