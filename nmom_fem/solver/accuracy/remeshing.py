"""The first round of adaptation on a default mesh: twice the degree on cells twice as wide.

That has the unknowns of before, where the same cells would have four or eight times as many.
"""

import math
from contextlib import ExitStack, suppress
from dataclasses import replace

from nmom_fem.analysis.error.jumps import has_comparisons
from nmom_fem.errors import TooLargeError
from nmom_fem.mesh.change import NotPortableError, Remeshing
from nmom_fem.mesh.domains.builtin import build, require_room_for
from nmom_fem.mesh.domains.catalogue import default_cells
from nmom_fem.mesh.refinement import is_lattice
from nmom_fem.problem.problem import Problem
from nmom_fem.solver.accuracy.refinement import Finer
from nmom_fem.solver.accuracy.verified import VerifiedSolution, solve_again
from nmom_fem.solver.run import Run

_FINE_AIM = 1e-7  # below it, one degree more pays in 2D
_CLEAR_GAIN = 30  # a smaller fall of the estimate between unrelated meshes confirms nothing


def remesh(
    run: Run, solutions: list[VerifiedSolution], aim: float, keep: ExitStack
) -> list[VerifiedSolution]:
    """Solve again on wider cells; empty if the mesh must stay, or they lose what it had shown."""
    problem = solutions[0].descent.level.problem
    if not _may_remesh(problem):
        return []
    mesh, degree = problem.mesh, 5 if problem.mesh.topology.dim == 2 and aim < _FINE_AIM else 4
    source = mesh.labels.source | {"cells": 2 * math.ceil(mesh.labels.source["cells"] / 4)}
    with ExitStack() as trial, suppress(NotPortableError, TooLargeError):
        require_room_for(mesh.comm, source, degree + 1, run.settings.memory_limit)
        change = Remeshing(mesh, build(mesh.comm, source, degree))
        moved = solve_again(run, solutions, Finer(change, degree), trial)
        if len(moved) == len(solutions) and all(map(_agree, solutions, moved)):
            keep.enter_context(trial.pop_all())
            return [_trim_trail(solution) for solution in moved]
    return []


def _may_remesh(problem: Problem) -> bool:
    """Tell whether the mesh is the default, and no coefficient may jump on its cells' sides."""
    mesh, source = problem.mesh, problem.mesh.labels.source
    if not is_lattice(mesh) or mesh.topology.dim == 1 or problem.degree > 2:
        return False
    default = default_cells(source) + source.get("added_cells", 0)
    is_default = source["cells"] == default
    return is_default and not (problem.functions() or has_comparisons(problem))


def _agree(old: VerifiedSolution, new: VerifiedSolution) -> bool:
    return new.error < 2 * old.error and abs(new.energy - old.energy) < old.error + new.error


def _trim_trail(solution: VerifiedSolution) -> VerifiedSolution:
    (_, before), (_, after) = solution.trail[-2:]
    return (
        solution if before > _CLEAR_GAIN * after else replace(solution, trail=solution.trail[-1:])
    )
