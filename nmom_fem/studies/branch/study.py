"""The `branch` command: the first branch, then those that leave it, generation by generation."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Unpack

import numpy as np

from nmom_fem import validation
from nmom_fem.analysis.assumptions import find_landscape
from nmom_fem.analysis.symmetry.symmetries import Symmetries
from nmom_fem.errors import InputError, NotConvergedWarning
from nmom_fem.keywords import refuse_unknown, takes
from nmom_fem.levels.level import Level
from nmom_fem.mesh.change import Remeshing
from nmom_fem.problem.problem import Problem
from nmom_fem.solver.accuracy.refinement import Finer
from nmom_fem.solver.pipeline import find_ground_state, fit_extent, require_problem
from nmom_fem.solver.run import Run
from nmom_fem.solver.settings import BranchOptions, read_settings
from nmom_fem.solver.starts.given import read_start
from nmom_fem.storage.journal import Folders, Journal
from nmom_fem.studies.branch.archive import LAYOUT, Archive
from nmom_fem.studies.branch.corrector import Corrector
from nmom_fem.studies.branch.diagram import Branch, Diagram
from nmom_fem.studies.branch.events import ContinuationPoint
from nmom_fem.studies.branch.family import ExtendedState, Family
from nmom_fem.studies.branch.sizes import measure_size
from nmom_fem.studies.branch.switching import Switch
from nmom_fem.studies.branch.tracing import Tracer
from nmom_fem.studies.parameters import fingerprint, title_without

_MOST_BRANCHES = 100
_GENERIC = 0.381966  # of the range: a value at which the problem has no symmetry by chance


@takes(BranchOptions)
def branch(
    problem_at: Callable[[float], Problem],
    span: Iterable[float],
    *,
    parameter: str = "parameter",
    **options: Unpack[BranchOptions],
) -> Diagram:
    """Follow solutions along a parameter, through folds and onto other branches. Collective.

    The first point is what `solve` returns at the start with the same options; `initial=0` is the
    zero solution. Here `accuracy` is the relative error of each event's value. With `out`, the
    same call resumes an unfinished diagram.

    problem_at: Makes the problem for a value, always on the same mesh.
    span: (start, stop), between which the parameter stays.
    parameter: Its name in tables and pictures.
    """
    diagram = find_branches(problem_at, span, parameter, dict(options))
    if not diagram.converged and diagram.rank == 0:
        warnings.warn("; ".join(diagram.warnings), NotConvergedWarning, stacklevel=2)
    return diagram


def find_branches(
    problem_at: Callable[[float], Problem], span: Iterable[float], parameter: str, options: dict
) -> Diagram:
    refuse_unknown(options, BranchOptions)
    depth, max_value = options.pop("depth", None), options.pop("max_value", None)
    depth = validation.whole("depth", 1 if depth is None else depth, 0)
    max_value = None if max_value is None else validation.positive("max_value", max_value)
    settings, ends = read_settings(options), _check_span(span, parameter)
    if not settings.verify:
        raise InputError("branch finds its events by the Morse index, which no-verify skips")
    first = require_problem(problem_at(ends[0]), settings)
    problem_at(ends[1])  # so that a value that it refuses is named now
    comm = first.mesh.comm
    definition = {"parameter": parameter, "span": ends, "depth": depth, "max_value": max_value}
    definition |= fingerprint(problem_at(ends[0]), settings)
    folders = Folders(settings.out, settings.restart, settings.force)
    journal = Journal(comm, LAYOUT, definition, folders)
    diagram = Diagram(parameter, title_without(first, parameter), rank=comm.rank)
    with Run(comm, replace(settings, out=None, restart=None)) as run:
        tracer = Tracer(run, _open_family(run, problem_at, ends), diagram, max_value)
        archive = Archive(journal, tracer.recorder)
        archive.restore()
        archive.keep(_trace_all(tracer, depth))
        archive.draw()
    return diagram


def _check_span(span: Iterable[float], parameter: str) -> tuple[float, float]:
    ends = [validation.finite(parameter, end) for end in span] if isinstance(span, Iterable) else []
    if len(ends) != 2 or ends[0] == ends[1]:
        raise InputError(f"branch needs two different values of {parameter}, a start and a stop")
    return ends[0], ends[1]


def _open_family(
    run: Run, problem_at: Callable[[float], Problem], span: tuple[float, float]
) -> Family:
    first = problem_at(span[0]).prepared()
    fitted = first if _is_zero(run.settings.initial) else fit_extent(run, first)
    changes = () if fitted is first else (Finer(Remeshing(first.mesh, fitted.mesh), first.degree),)
    family = run.resources.enter_context(Family(problem_at, span, run.choice, changes))
    generic = family.problem(span[0] + _GENERIC * (span[1] - span[0]))
    run.symmetries = Symmetries(run.resources.enter_context(Level(generic)))
    run.symmetries.find_now()
    family.anchor_at(family.problem(span[0]))
    run.warn(*first.mesh.labels.notes)
    return family


def _is_zero(initial: object) -> bool:
    if isinstance(initial, str):
        return not initial.strip().strip("0.+-")
    return isinstance(initial, int | float) and initial == 0


def _trace_all(tracer: Tracer, depth: int) -> Iterator[None]:
    """Trace what the diagram still lacks, and judge it."""
    branches = tracer.diagram.branches
    if not branches:
        yield from _begin(tracer)
    elif branches[-1].ended is None:
        yield from _go_on(tracer, branches[-1])
    for number, parent in enumerate(branches):  # the list grows on the way
        for origin, event in enumerate(parent.events):
            is_open = event.kind == "bifurcation" and not event.is_explored
            if is_open and _generation(branches, parent) < depth:
                yield from _switch(tracer, number, origin)
    _judge(tracer.diagram, tracer.run)


def _switch(tracer: Tracer, number: int, origin: int) -> Iterator[None]:
    """Trace the new branches at one event."""
    branches, event = tracer.diagram.branches, tracer.diagram.branches[number].events[origin]
    switch = Switch(tracer.recorder, branches[number], event)
    for corrector, first in switch:
        if len(branches) == _MOST_BRANCHES:
            tracer.run.warn(f"only the first {_MOST_BRANCHES} branches were traced")
            return
        yield from _add_branch(tracer, Branch(number, origin), corrector, first)
    if not switch.reached:
        tracer.run.warn(
            f"no other branch was found at the bifurcation at {event.value:.6g} on branch {number}"
        )
    event.is_explored = True


def _add_branch(
    tracer: Tracer, branch: Branch, corrector: Corrector, first: ContinuationPoint
) -> Iterator[None]:
    tracer.diagram.branches.append(branch)
    tracer.recorder.add_point(branch, first)
    return tracer.trace(branch, corrector, first)


def _generation(branches: list[Branch], branch: Branch) -> int:
    return 0 if branch.parent is None else 1 + _generation(branches, branches[branch.parent])


def _begin(tracer: Tracer) -> Iterator[None]:
    run, family = tracer.run, tracer.family
    (start, stop), x = family.span, np.zeros(family.anchor.assembler.size)
    if not _is_zero(run.settings.initial):
        settings = replace(run.settings, accuracy=None, quiet=True)
        result = find_ground_state(family.problem_at(start), settings)
        if not result.converged:
            raise InputError(f"the first solve, at {start:g}, ended as {result.status}")
        run.warn(*(f"at the start: {each}" for each in result.warnings if each not in run.warnings))
        manifold = family.at(start)
        x = read_start(manifold, manifold.level, result)
    first = _settle(tracer, ExtendedState(x, start), ExtendedState(0 * x, stop - start))
    return _add_branch(tracer, Branch(None), *first)


def _go_on(tracer: Tracer, branch: Branch) -> Iterator[None]:
    (start, stop), last = tracer.family.span, branch.points[-1].state
    # Events beyond the last point that was saved will be met again.
    branch.events = [event for event in branch.events if event.after < len(branch.points) - 1]
    direction = ExtendedState(0 * last.x, stop - start)
    if len(branch.points) > 1:
        direction = last.plus(-1, branch.points[-2].state)
    elif branch.parent is not None and branch.origin is not None:
        direction = last.plus(
            -1, tracer.diagram.branches[branch.parent].events[branch.origin].state
        )
    return tracer.trace(branch, *_settle(tracer, last, direction))


def _settle(
    tracer: Tracer, state: ExtendedState, direction: ExtendedState
) -> tuple[Corrector, ContinuationPoint]:
    """Find a solution's tangent and stability, and a measure of length for it."""
    family = tracer.family
    family.move_anchor(state)
    corrector = Corrector(family, measure_size(family, state, find_landscape(family.anchor)))
    near = tracer.recorder.examine(state)
    found = corrector.correct(state, direction, near.orbit) if near else None
    if found is None or (stability := tracer.recorder.examine(found.state, near or 1)) is None:
        raise InputError(
            f"no branch leads on from the point at {state.value:g}: it is no solution, or lies on "
            "a fold or a bifurcation; start at another value"
        )
    return corrector, ContinuationPoint(found.state, found.tangent, stability)


def _judge(diagram: Diagram, run: Run) -> None:
    accuracy, faults = run.settings.accuracy, []
    for number, branch in enumerate(diagram.branches):
        faults += [f"branch {number} ends early: {branch.ended}"] * branch.failed
        for event in branch.events:
            where = f"the {event.kind} at {event.value:.6g} on branch {number}"
            if event.error_estimate is None:
                run.warn(
                    f"{where} was not found again on a finer mesh, so it has no error estimate"
                )
            if accuracy is not None and not (event.error_estimate or 1) <= accuracy:
                faults.append(f"{where} did not reach the accuracy {accuracy:g}")
    diagram.converged = not faults
    diagram.warnings = [*run.warnings, *faults]
