"""From a problem to its verified ground state."""

from contextlib import ExitStack

from dolfinx import fem

from nmom_fem.errors import InputError
from nmom_fem.mesh.tagged import global_cells
from nmom_fem.problem.problem import Problem
from nmom_fem.runtime.memory import require_room
from nmom_fem.solver.accuracy.adaptation import adapt
from nmom_fem.solver.accuracy.rivals import verify
from nmom_fem.solver.evidence import conclude
from nmom_fem.solver.result import Result
from nmom_fem.solver.run import Run
from nmom_fem.solver.search import find_minima
from nmom_fem.solver.settings import Settings
from nmom_fem.solver.setup.box import fit_box
from nmom_fem.solver.setup.choice import open_manifold
from nmom_fem.solver.starts.rota import Rota


def find_ground_state(
    problem: Problem,
    settings: Settings,
    warm: fem.Function | None = None,
    also_search: bool = False,
    rota: Rota | None = None,
) -> Result:
    """From the `warm` start if there is one, and otherwise as the settings say."""
    with Run(problem.mesh.comm, settings) as run:
        run.rota = rota
        problem = fit_box(run, problem.prepared())
        manifold = open_manifold(run, problem)
        minima = find_minima(run, manifold, warm, also_search)
        standings = verify(run, minima)
        standings = adapt(run, standings, run.resources.enter_context(ExitStack()))
        return conclude(run, standings)


def require_problem(problem: Problem, settings: Settings) -> Problem:
    """Refuse what shows before anything is assembled."""
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, such as nm.henon(mesh, p=3), not {problem!r}")
    mesh, cells = problem.mesh, problem.fields * global_cells(problem.mesh)
    cell, limit = mesh.topology.cell_name(), settings.memory_limit
    require_room(mesh.comm, cell, cells, problem.degree, limit, verified=settings.verify)
    if settings.sign_changing and problem.fields > 1:
        raise InputError("sign_changing needs a scalar problem; for a system use states")
    return problem
