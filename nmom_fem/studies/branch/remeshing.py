"""Refine a diagram's mesh where it has given out. The boxes of refinement can be replayed."""

from dataclasses import replace

import numpy as np

from nmom_fem.analysis.error.estimate import Estimator
from nmom_fem.errors import TooLargeError
from nmom_fem.levels.level import Level
from nmom_fem.levels.transfer import Transfer
from nmom_fem.mesh.cellwise import physical_points
from nmom_fem.mesh.change import NotPortableError
from nmom_fem.mesh.reference import midpoint
from nmom_fem.mesh.refinement import refines_locally
from nmom_fem.mesh.tagged import owned_cells
from nmom_fem.runtime.parallel import Array, largest, smallest
from nmom_fem.solver.accuracy.refinement import mark_largest, split_cells
from nmom_fem.studies.branch.family import ExtendedState
from nmom_fem.studies.branch.recording import Recorder

type Box = list[list[float]]  # the lowest and the highest corner

_HALVINGS = {1: 3, 2: 2, 3: 1}  # of the cells in a box, by the mesh's dimension
_MOST_BOXES = 2  # as a peak that collapses would take any number
_SPARED = 1e-3  # of the error, outside the box
_MARGIN = 4  # cells, whose errors would lead next
_MOST_GROWTH, _FEW = 2, 5_000  # of the unknowns by one box, beyond so many


def choose_box(recorder: Recorder, state: ExtendedState) -> Box | None:
    """Enclose the cells that hold a solution's error; None if refining them is too dear."""
    manifold, point = recorder.family.pose(state)
    level, comm = manifold.level, manifold.comm
    if len(recorder.diagram.refinements) >= _MOST_BOXES or not refines_locally(level.problem.mesh):
        return None
    try:
        estimator = Estimator(level)
    except (NotPortableError, TooLargeError):
        return None
    marked = mark_largest(level, estimator.indicators(estimator(manifold, point)), _SPARED)
    middles = _find_middles(level)[marked]
    low, high = (np.array([end(comm, x) for x in middles.T]) for end in (smallest, largest))
    mesh = level.problem.mesh
    margin = _MARGIN * largest(comm, mesh.h(mesh.topology.dim, marked))
    box = [(low - margin).tolist(), (high + margin).tolist()]
    share = comm.allreduce(len(_find_cells(level, box))) / comm.allreduce(len(_find_middles(level)))
    added = share * level.dofs * 2 ** (level.dimension * _HALVINGS[level.dimension])
    return box if 0 < added < _MOST_GROWTH * level.dofs + _FEW else None


def refine_in(recorder: Recorder, box: Box) -> None:
    """Go on with a mesh whose cells are split in a box, and take every state there."""
    run, diagram, family = recorder.run, recorder.diagram, recorder.family
    members = [each for branch in diagram.branches for each in (*branch.points, *branch.events)]
    for _ in range(_HALVINGS[family.anchor.dimension]):
        old, finer = family, split_cells(run, family.anchor, _find_cells(family.anchor, box))
        first = ExtendedState(np.zeros(0), old.span[0])
        family = run.resources.enter_context(old.changed(finer, first))
        for member in members:
            levels = old.at(member.state).level, family.at(member.state).level
            x = Transfer(*levels, finer.change).state(member.state.x)
            member.state = replace(member.state, x=x)
    diagram.refinements.append(box)
    recorder.use(family)


def _find_cells(level: Level, box: Box) -> np.ndarray:
    middles, slack = _find_middles(level), 1e-9 * np.abs(box).max()
    is_inside = (np.array(box[0]) - slack <= middles) & (middles <= np.array(box[1]) + slack)
    return np.flatnonzero(is_inside.all(axis=1)).astype(np.int32)


def _find_middles(level: Level) -> Array:
    mesh = level.problem.mesh
    return physical_points(mesh, midpoint(mesh.basix_cell())[None])[: owned_cells(mesh), 0]
