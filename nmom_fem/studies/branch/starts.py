"""The first point of a branch that leaves no other: from `solve`, from `states`, or from a file."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from nmom_fem.analysis.symmetry.copies import look_alike
from nmom_fem.errors import InputError
from nmom_fem.solver.pipeline import find_ground_state
from nmom_fem.solver.result import Result
from nmom_fem.solver.run import Run
from nmom_fem.studies.branch.corrector import Corrector
from nmom_fem.studies.branch.events import ContinuationPoint
from nmom_fem.studies.branch.family import ExtendedState, Family
from nmom_fem.studies.branch.recording import ALIKE, Recorder
from nmom_fem.studies.branch.sizes import fit_corrector
from nmom_fem.studies.states.study import find_states

type Start = tuple[Corrector, ContinuationPoint]


def is_zero(initial: object) -> bool:
    if isinstance(initial, str):
        return not initial.strip().strip("0.+-")
    return isinstance(initial, int | float) and initial == 0


def start_from_solve(recorder: Recorder) -> Start:
    """Begin at the start of the range, with what `solve` returns there."""
    family, initial = recorder.family, recorder.run.settings.initial
    start, stop = family.span
    zero = ExtendedState(np.zeros(family.anchor.assembler.size), start)
    heading = zero.axis(0, stop - start)
    try:
        state = zero if is_zero(initial) else family.read(_solve(recorder.run, family), start)
    except InputError:
        with suppress(InputError):  # Newton's method needs none of the assumptions
            if initial is not None and not recorder.run.settings.stable:
                return settle(recorder, family.read(initial, start), heading)
        raise
    return settle(recorder, state, heading)


def _solve(run: Run, family: Family) -> Result:
    start, settings = (
        family.span[0],
        replace(run.settings, accuracy=None, dynamics=None, quiet=True),
    )
    result = find_ground_state(family.problem_at(start), settings, is_start=True)
    if not result.converged:
        raise InputError(f"the first solve, at {start:g}, ended as {result.status}")
    run.warn(*(f"at the start: {each}" for each in result.warnings if each not in run.warnings))
    return result


def start_from_states(recorder: Recorder, count: int) -> Iterator[Start]:
    """Yield the lowest solutions at both ends of the range that no branch has reached by then."""
    run, family, name = recorder.run, recorder.family, recorder.diagram.parameter
    settings = replace(run.settings, initial=None, stable=False, sign_changing=False)
    settings, refusals = (
        replace(settings, accuracy=None, dynamics=None, quiet=True),
        list[InputError](),
    )
    for end, other in (family.span, family.span[::-1]):
        try:
            with run.phase("search"):
                results = find_states(family.problem_at(end), count, settings).results
        except InputError as refusal:  # as beyond a fold
            refusals.append(refusal)
            run.progress.say(f"no solution was found at {name} = {end:g}")
            continue
        for result in results:
            state = family.read(result, end)
            try:
                start = settle(recorder, state, state.axis(0, other - end))
            except InputError:
                run.warn(f"no branch leads on from the energy {result.energy:.7g} at {end:g}")
                continue
            if not _is_reached(recorder, start[1]):
                yield start
    if not recorder.diagram.branches:
        raise (
            refusals[0]
            if refusals
            else InputError(f"no solution was found at either end of {name}")
        )


def settle(recorder: Recorder, state: ExtendedState, direction: ExtendedState) -> Start:
    """Find a solution's tangent and stability, and a measure of length for it."""
    recorder.family.move_anchor(state)
    if near := recorder.examine(state):
        corrector = fit_corrector(recorder.family, state, near.softest)
        found = corrector.correct(state, direction, near.orbit)
        if found and (stability := recorder.examine(found.state, near)):
            return corrector, ContinuationPoint(found.state, found.tangent, stability)
    raise InputError(
        f"no branch leads on from the point at {state.value:g}: it is no solution, or lies on "
        "a fold or a bifurcation; start at another value"
    )


def _is_reached(recorder: Recorder, point: ContinuationPoint) -> bool:
    """Tell whether a branch has this solution, or a copy of it."""
    own, spectrum = recorder.signature(point.state), point.stability.spectrum
    return any(
        0 <= other.morse_index - spectrum.index <= spectrum.nullity
        and look_alike(own, recorder.signature(other.state), ALIKE)
        for branch in recorder.diagram.branches
        for other in branch.points
        if other.value == point.state.value
    )
