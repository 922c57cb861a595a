"""What a finished diagram says against itself."""

from collections.abc import Iterator
from itertools import pairwise, product

from nmom_fem.solver.run import Run
from nmom_fem.studies.branch.diagram import Branch, Diagram


def audit(diagram: Diagram, run: Run) -> None:
    """Give the diagram its warnings, and say whether it has converged."""
    accuracy, faults, estimates = run.settings.accuracy, [], []
    if diagram.refinements:
        run.warn(
            "the mesh gave out on the way and was refined there, so later points lie on another"
        )
    for number, branch in enumerate(diagram.branches):
        faults += [f"branch {number} ends early: {branch.ended}"] * branch.failed
        run.warn(*(f"on branch {number}, {text}" for text in _check_indices(branch)))
        for event in branch.events:
            where = f"the {event.kind} at {event.value:.6g} on branch {number}"
            estimates.append((where, [event.error_estimate]))
    for number, curve in enumerate(diagram.curves):
        faults += [f"curve {number} ends early: {curve.ended}"] * curve.failed
        errors = [each.error_estimate for each in (*curve.points, *curve.events)]
        estimates.append((f"a point of curve {number}", errors))
    for where, errors in estimates:
        if None in errors:
            run.warn(f"{where} was not found again on a finer mesh, so it has no error estimate")
        if accuracy is not None and any((error or 1) > accuracy for error in errors):
            faults.append(f"{where} did not reach the accuracy {accuracy:g}")
    diagram.converged &= not faults
    diagram.warnings = [*run.warnings, *faults]


def _check_indices(branch: Branch) -> Iterator[str]:
    """Say where the Morse index changes by other than the multiplicities of the events."""
    for number, (old, new) in enumerate(pairwise(branch.points)):
        events = [event for event in branch.events if event.after == number]
        # A mode that vanishes at an end of the range may never be negative within it.
        is_outermost = number in (0, len(branch.points) - 2)
        signs = product((1, -1, 0) if is_outermost else (1, -1), repeat=len(events))
        changes = {
            sum(s * e.multiplicity for s, e in zip(each, events, strict=True)) for each in signs
        }
        if new.morse_index - old.morse_index not in changes:
            yield (
                f"the Morse index goes from {old.morse_index} to {new.morse_index} between "
                f"{old.value:.6g} and {new.value:.6g}, which the events there do not explain; give "
                "more cells or a higher degree"
            )
