"""From parsed options to a study, and from its outcome to standard output."""

import atexit
import json
import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from mpi4py import MPI

from nmom_fem.cli import summary
from nmom_fem.cli.posing import begin_followed, check_formulas, pose_problem, vary
from nmom_fem.runtime.progress import Progress
from nmom_fem.solver.result import Result
from nmom_fem.solver.settings import BRANCH_KEYWORDS, SolveOptions, read_settings
from nmom_fem.storage import folder
from nmom_fem.storage.state import Stored
from nmom_fem.storage.tables import plain
from nmom_fem.studies.solve import EARLIER_RESULT_KEPT, solve_with_files

SOLVED, NOT_CONVERGED = 0, 3


def run(options: Namespace) -> int:
    study = {
        "solve": _solve,
        "sweep": _sweep,
        "states": _states,
        "barrier": _barrier,
        "critical": _critical,
        "branch": _branch,
    }
    with _standard_output_reserved() if options.json else nullcontext():
        document, text, succeeded = study[options.command](options)
    if MPI.COMM_WORLD.rank == 0:
        is_written = options.out and EARLIER_RESULT_KEPT not in text
        saved = f"\nwritten to {options.out}" if is_written else ""
        print(json.dumps(plain(document), indent=2) if options.json else text + saved, flush=True)
    return SOLVED if succeeded else NOT_CONVERGED


@contextmanager
def _standard_output_reserved() -> Iterator[None]:
    """Send what PETSc prints, now and when it shuts down, to standard error."""
    original = os.dup(1)
    os.dup2(2, 1)
    atexit.register(os.dup2, 2, 1)
    try:
        yield
    finally:
        os.dup2(original, 1)
        os.close(original)


def _keywords(options: Namespace) -> dict[str, Any]:
    """Checked here, with the formulas, so that a slip is reported before a mesh is built."""
    keywords = {
        name: value for name, value in vars(options).items() if name in SolveOptions.__annotations__
    }
    read_settings(keywords)
    check_formulas(options)
    return keywords


def _remark(options: Namespace, text: str) -> None:
    """What the summary would have said, for those who asked for JSON."""
    Progress(MPI.COMM_WORLD, quiet=not options.json).say(f"nmom-fem: {text}")


def _solve(options: Namespace) -> tuple[object, str, bool]:
    settings, stored = read_settings(_keywords(options)), _read_restart(options)
    return _tell(options, solve_with_files(pose_problem(options, stored)(), settings, stored))


def _barrier(options: Namespace) -> tuple[object, str, bool]:
    from nmom_fem.studies.barrier.study import barrier_with_files

    keywords, stored = _keywords(options), _read_restart(options)
    problem = pose_problem(options, stored)()
    return _tell(options, barrier_with_files(problem, options.between, keywords, stored))


def _read_restart(options: Namespace) -> Stored | None:
    if options.restart is None:
        return None
    return folder.read_state(options.restart, MPI.COMM_WORLD, prefer_checkpoint=True)


def _tell(options: Namespace, result: Result) -> tuple[object, str, bool]:
    for warning in result.warnings:
        _remark(options, f"warning: {warning}")
    if not result.converged:
        _remark(options, summary.failure(result))
    return result.record(), summary.of_result(result), result.converged


def _sweep(options: Namespace) -> tuple[object, str, bool]:
    from nmom_fem.studies.sweep import SweepStudy

    settings = read_settings(_keywords(options))
    name, values, problem_at = vary(options, "START:STOP:COUNT or as a list")
    records = SweepStudy(problem_at, values, name, settings).run()
    return {"results": records}, summary.of_sweep(records), all(r["converged"] for r in records)


def _states(options: Namespace) -> tuple[object, str, bool]:
    from nmom_fem.studies.states.study import find_states

    settings = read_settings(_keywords(options))
    found = find_states(pose_problem(options)(), options.count, settings)
    records = [result.record() for result in found.results]
    text = summary.of_states(records)
    if found.shortfall:
        _remark(options, found.shortfall)
        text += "\n" + found.shortfall
    return {"results": records}, text, not found.shortfall


def _critical(options: Namespace) -> tuple[object, str, bool]:
    from nmom_fem.studies.critical.curve import critical

    curve = critical(**{k: v for k, v in vars(options).items() if k not in ("command", "json")})
    complete = all(point["converged"] for point in curve.points)
    return curve.record(), summary.of_curve(curve.points, curve.fit), complete


def _branch(options: Namespace) -> tuple[object, str, bool]:
    from nmom_fem.studies.branch.study import find_branches

    begin_followed(options)
    keywords = _keywords(options) | {name: vars(options)[name] for name in BRANCH_KEYWORDS}
    name, span, problem_at = vary(options, "START:STOP")
    diagram = find_branches(problem_at, span, name, keywords)
    for warning in diagram.warnings:
        _remark(options, f"warning: {warning}")
    return diagram.record(), summary.of_diagram(diagram.record()), diagram.converged
