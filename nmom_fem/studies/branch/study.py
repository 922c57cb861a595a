"""The `branch` command: the first branch, then those that leave it, generation by generation."""

import warnings
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import replace
from typing import Unpack

import numpy as np

from nmom_fem import validation
from nmom_fem.analysis.assumptions import find_landscape
from nmom_fem.analysis.symmetry.invariance import Invariance
from nmom_fem.discrete.level import Level
from nmom_fem.errors import InputError, NotConvergedWarning, Stopped
from nmom_fem.keywords import refuse_unknown, takes
from nmom_fem.mesh.change import Remeshing
from nmom_fem.mesh.tagged import is_whole_space
from nmom_fem.problem.problem import Problem
from nmom_fem.runtime import signals
from nmom_fem.solver.pipeline import find_ground_state, require_problem
from nmom_fem.solver.run import Run
from nmom_fem.solver.settings import BranchOptions, read_settings
from nmom_fem.solver.setup.box import fit_box
from nmom_fem.solver.starts.given import read_start
from nmom_fem.storage.journal import Folders, Journal
from nmom_fem.studies.branch.archive import Archive
from nmom_fem.studies.branch.corrector import Corrector
from nmom_fem.studies.branch.diagram import Branch, Diagram
from nmom_fem.studies.branch.events import Station
from nmom_fem.studies.branch.family import Family, Node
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
    journal = Journal(
        comm, "branches", definition, Folders(settings.out, settings.restart, settings.force)
    )
    diagram = Diagram(parameter, title_without(first, parameter), rank=comm.rank)
    with (
        signals.deferred() if journal.out else nullcontext(),
        Run(comm, replace(settings, out=None, restart=None)) as run,
    ):
        family = _open_family(run, problem_at, ends)
        archive = Archive(journal, diagram, family, run)
        tracer = Tracer(run, family, diagram, max_value, archive.save)
        archive.restore(tracer)
        try:
            _trace_all(tracer, depth)
        except Stopped:
            archive.save(now=True)
            raise
        _judge(diagram, run)
        archive.save(finished=True)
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
    family, first = Family(problem_at, span, run.choice), problem_at(span[0]).prepared()
    if is_whole_space(first.mesh) and not _is_zero(run.settings.initial):
        fitted = fit_box(run, first)
        family = (
            family
            if fitted is first
            else family.changed(Remeshing(first.mesh, fitted.mesh), first.degree)
        )
    run.resources.enter_context(family)
    generic = run.resources.enter_context(
        Level(family.problem(span[0] + _GENERIC * (span[1] - span[0])))
    )
    run.invariance = Invariance(generic)
    # Now, as `problem_at` may reuse its Constants for other values.
    run.invariance.rotations, run.invariance.free_axes  # noqa: B018
    family.move_anchor(span[0])
    run.warn(*first.mesh.labels.notes)
    return family


def _is_zero(initial: object) -> bool:
    if isinstance(initial, str):
        return not initial.strip().strip("0.+-")
    return isinstance(initial, int | float) and initial == 0


def _trace_all(tracer: Tracer, depth: int) -> None:
    branches = tracer.diagram.branches
    if not branches:
        _begin(tracer)
    elif branches[-1].ended is None:
        _go_on(tracer, branches[-1])
    for number, parent in enumerate(branches):  # the list grows on the way
        for origin, event in enumerate(
            parent.events if _generation(branches, parent) < depth else []
        ):
            if event.kind == "bifurcation" and not event.is_explored:
                switch = Switch(tracer, parent, event)
                for corrector, station in switch:
                    if len(branches) == _MOST_BRANCHES:
                        tracer.run.warn(f"only the first {_MOST_BRANCHES} branches were traced")
                        return
                    branches.append(Branch(number, origin))
                    tracer.recorder.add_point(branches[-1], station)
                    tracer.trace(branches[-1], corrector, station)
                if not switch.reached:
                    tracer.run.warn(
                        f"no other branch was found at the bifurcation at {event.value:.6g} "
                        f"on branch {number}"
                    )
                event.is_explored = True


def _generation(branches: list[Branch], branch: Branch) -> int:
    return 0 if branch.parent is None else 1 + _generation(branches, branches[branch.parent])


def _begin(tracer: Tracer) -> None:
    run, family = tracer.run, tracer.family
    (start, stop), x = family.span, np.zeros(family.anchor.assembler.size)
    if not _is_zero(run.settings.initial):
        result = find_ground_state(
            family.problem_at(start), replace(run.settings, accuracy=None, quiet=True)
        )
        if not result.converged:
            raise InputError(f"the first solve, at {start:g}, ended as {result.status}")
        run.warn(
            *(
                f"at the start: {warning}"
                for warning in result.warnings
                if warning not in run.warnings
            )
        )
        manifold = family.at(start)
        x = read_start(manifold, manifold.level, result)
    branch = Branch(None)
    corrector, station = _settle(tracer, Node(x, start), Node(0 * x, stop - start))
    tracer.diagram.branches.append(branch)
    tracer.recorder.add_point(branch, station)
    tracer.trace(branch, corrector, station)


def _go_on(tracer: Tracer, branch: Branch) -> None:
    (start, stop), last = tracer.family.span, branch.points[-1].node
    # Events beyond the last point that was saved will be met again.
    branch.events = [event for event in branch.events if event.after < len(branch.points) - 1]
    direction = Node(0 * last.x, stop - start)
    if len(branch.points) > 1:
        direction = last.plus(-1, branch.points[-2].node)
    elif branch.parent is not None and branch.origin is not None:
        direction = last.plus(-1, tracer.diagram.branches[branch.parent].events[branch.origin].node)
    tracer.trace(branch, *_settle(tracer, last, direction))


def _settle(tracer: Tracer, node: Node, direction: Node) -> tuple[Corrector, Station]:
    """A solution's tangent and stability, and a measure of length that suits it."""
    family = tracer.family
    family.move_anchor(node)
    corrector = Corrector(family, measure_size(family, node, find_landscape(family.anchor)))
    near = tracer.recorder.examine(node)
    found = corrector.correct(node, direction, near.orbit) if near else None
    if found is None or (stability := tracer.recorder.examine(found.node, near)) is None:
        raise InputError(
            f"no branch leads on from the point at {node.value:g}: it is no solution, or lies on a "
            "fold or a bifurcation; start at another value"
        )
    return corrector, Station(found.node, found.tangent, stability)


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
