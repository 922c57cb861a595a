"""The `branch` command: a first branch, those that leave it, and the curves of its events."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Unpack

from nmom_fem.analysis.symmetry.symmetries import Symmetries
from nmom_fem.errors import InputError, NotConvergedWarning
from nmom_fem.keywords import refuse_unknown, takes
from nmom_fem.levels.level import Level
from nmom_fem.mesh.change import Remeshing
from nmom_fem.problem.problem import Problem
from nmom_fem.solver.accuracy.refinement import Finer
from nmom_fem.solver.pipeline import fit_extent, require_problem
from nmom_fem.solver.run import Run
from nmom_fem.solver.settings import BRANCH_KEYWORDS, BranchOptions, read_settings
from nmom_fem.storage.journal import SAVE_NOW, Folders, Journal
from nmom_fem.studies.branch.archive import LAYOUT, Archive
from nmom_fem.studies.branch.audit import audit
from nmom_fem.studies.branch.diagram import Branch, Diagram
from nmom_fem.studies.branch.family import Family, Span
from nmom_fem.studies.branch.following import Follower
from nmom_fem.studies.branch.recording import Recorder
from nmom_fem.studies.branch.remeshing import refine_in
from nmom_fem.studies.branch.request import Request, read_request
from nmom_fem.studies.branch.starts import (
    Start,
    is_zero,
    settle,
    start_from_solve,
    start_from_states,
)
from nmom_fem.studies.branch.switching import Switch
from nmom_fem.studies.branch.tracing import Refine, Tracer
from nmom_fem.studies.parameters import fingerprint, probe, still_holds, title_without

_MOST_BRANCHES = 100
_GENERIC = 0.381966  # of the range: a value at which the problem has no symmetry by chance


@takes(BranchOptions)
def branch(
    problem_at: Callable[..., Problem],
    span: Iterable[float],
    *,
    parameter: str = "parameter",
    **options: Unpack[BranchOptions],
) -> Diagram:
    """Follow solutions along a parameter, through folds and onto other branches. Collective.

    The first point is what `solve` returns at the start with the same options; `initial=0` is the
    zero solution. Here `accuracy` is the relative error of each event's value. With `out`, the
    same call resumes an unfinished diagram.

    problem_at: Makes the problem for a value, always on the same mesh. With `follow` it takes
        the second value too.
    span: (start, stop), between which the parameter stays.
    parameter: Its name in tables and pictures.
    """
    diagram = find_branches(problem_at, span, parameter, dict(options))
    if not diagram.converged and diagram.rank == 0:
        warnings.warn("; ".join(diagram.warnings), NotConvergedWarning, stacklevel=2)
    return diagram


def find_branches(
    problem_at: Callable[..., Problem], span: Iterable[float], parameter: str, options: dict
) -> Diagram:
    refuse_unknown(options, BranchOptions)
    request = read_request(parameter, span, **{k: options.pop(k, None) for k in BRANCH_KEYWORDS})
    if not (settings := read_settings(options)).verify:
        raise InputError("branch finds its events by the Morse index, which no-verify skips")
    starts, stops = zip(*request.spans, strict=True)
    first = require_problem(problem_at(*starts), settings)
    problem_at(*stops)  # so that a value that it refuses is named now
    comm, measure = first.mesh.comm, request.measure
    if measure is not None:
        measure.read(first)
    definition = request.record() | fingerprint(problem_at(*starts), settings)
    folders = Folders(settings.out, settings.restart, settings.force)
    journal = Journal(comm, LAYOUT, definition, folders, partial(still_holds, problem_at))
    if journal.out is not None and not journal.probes:
        places = stops, _pick_generic(request.spans), starts
        journal.probes = [probe(problem_at(*values), values) for values in places]
    diagram = Diagram(parameter, title_without(first, parameter), rank=comm.rank)
    diagram.second, diagram.measure_label = request.second, measure.label if measure else None
    with Run(comm, replace(settings, out=None, restart=None)) as run:
        family = _open_first_family(run, lambda value: problem_at(value, *starts[1:]), request)
        recorder = Recorder(run, family, diagram, request.at or (), measure)
        archive = Archive(journal, recorder)
        archive.restore()
        archive.keep(_trace_all(Tracer(recorder, request.max_value), problem_at, request))
        archive.draw()
    return diagram


def _open_first_family(run: Run, problem_at: Callable[..., Problem], request: Request) -> Family:
    first = problem_at(request.spans[0][0]).prepared()
    is_at_zero, count = is_zero(run.settings.initial), request.count or 1
    fitted = first if is_at_zero else fit_extent(run, first, count)
    changes = () if fitted is first else (Finer(Remeshing(first.mesh, fitted.mesh), first.degree),)
    run.warn(*first.mesh.labels.notes)
    return _open_family(run, problem_at, request.spans[:1], changes)


def _open_family(
    run: Run,
    problem_at: Callable[..., Problem],
    spans: tuple[Span, ...],
    changes: tuple[Finer, ...],
) -> Family:
    family = run.resources.enter_context(Family(problem_at, spans, run.choice, changes))
    generic = family.problem(*_pick_generic(spans))
    run.symmetries = Symmetries(run.resources.enter_context(Level(generic)))
    run.symmetries.find_now()
    family.anchor_at(family.problem(*(start for start, _ in spans)))
    return family


def _pick_generic(spans: tuple[Span, ...]) -> list[float]:
    return [start + _GENERIC * (stop - start) for start, stop in spans]


def _trace_all(
    tracer: Tracer, problem_at: Callable[..., Problem], request: Request
) -> Iterator[object]:
    """Trace what the diagram still lacks, and judge it."""
    run, diagram = tracer.run, tracer.diagram
    while True:
        try:
            yield from _trace_branches(tracer, request)
            break
        except Refine as wanted:
            yield SAVE_NOW  # before new points take the folders of those that were withdrawn
            refine_in(tracer.recorder, wanted.box)
    if request.second and not diagram.branches[0].events:
        run.warn(f"the first branch has no event to follow in {request.second}")
    elif request.second:
        family = _open_family(run, problem_at, request.spans, tracer.family.changes)
        yield from Follower(run, family, diagram, request.max_value).follow(diagram.branches[0])
    audit(diagram, run)


def _trace_branches(tracer: Tracer, request: Request) -> Iterator[None]:
    branches, settings = tracer.diagram.branches, tracer.run.settings
    names_start = settings.initial is not None or settings.stable or settings.sign_changing
    if branches and branches[-1].ended is None:
        yield from _go_on(tracer, branches[-1])
    elif not branches and (names_start or request.count is None):
        yield from _add_branch(tracer, Branch(None), start_from_solve(tracer.recorder))
    yield from _switch_all(tracer, request.depth)
    for start in start_from_states(tracer.recorder, request.count) if request.count else ():
        yield from _add_branch(tracer, Branch(None), start)
        yield from _switch_all(tracer, request.depth)


def _switch_all(tracer: Tracer, depth: int) -> Iterator[None]:
    branches = tracer.diagram.branches
    for number, parent in enumerate(branches):  # the list grows on the way
        for origin, event in enumerate(parent.events):
            is_open = event.kind == "bifurcation" and not event.is_explored
            if is_open and _generation(branches, parent) < depth:
                yield from _switch(tracer, number, origin)


def _switch(tracer: Tracer, number: int, origin: int) -> Iterator[None]:
    """Trace the new branches at one event."""
    branches, event = tracer.diagram.branches, tracer.diagram.branches[number].events[origin]
    switch = Switch(tracer.recorder, branches[number], event)
    for start in switch:
        if len(branches) >= _MOST_BRANCHES:
            tracer.run.warn(f"only the first {_MOST_BRANCHES} branches were traced")
            return
        yield from _add_branch(tracer, Branch(number, origin), start)
    if switch.fault:
        tracer.run.warn(
            f"the bifurcation at {event.value:.6g} on branch {number} may lack a branch: "
            f"{switch.fault}"
        )
    event.is_explored = True


def _add_branch(tracer: Tracer, branch: Branch, start: Start) -> Iterator[None]:
    tracer.diagram.branches.append(branch)
    tracer.recorder.add_point(branch, start[1])
    return tracer.trace(branch, *start)


def _generation(branches: list[Branch], branch: Branch) -> int:
    return 0 if branch.parent is None else 1 + _generation(branches, branches[branch.parent])


def _go_on(tracer: Tracer, branch: Branch) -> Iterator[None]:
    last = branch.points[-1].state
    # Events beyond the last point that was saved will be met again.
    branch.events = [event for event in branch.events if event.after < len(branch.points) - 1]
    direction = tracer.family.inward(last, 0, 1)
    if len(branch.points) > 1:
        direction = last.plus(-1, branch.points[-2].state)
    elif origin := tracer.diagram.find_origin(branch):
        direction = last.plus(-1, origin.state)
    return tracer.trace(branch, *settle(tracer.recorder, last, direction))
