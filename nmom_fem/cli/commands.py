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
from nmom_fem.cli.options import EQUATIONS
from nmom_fem.cli.setting_up import check_formulas, problem_maker
from nmom_fem.errors import InputError
from nmom_fem.runtime.progress import Progress
from nmom_fem.solver.settings import KEYWORDS, settings_from
from nmom_fem.storage import folder
from nmom_fem.storage.tables import plain
from nmom_fem.studies.solve import solved

SOLVED, NOT_CONVERGED = 0, 3


def run(options: Namespace) -> int:
    study = {"solve": _solve, "sweep": _sweep, "states": _states, "critical": _critical}
    with _standard_output_reserved() if options.json else nullcontext():
        document, text, succeeded = study[options.command](options)
    if MPI.COMM_WORLD.rank == 0:
        saved = f"\nwritten to {options.out}" if options.out else ""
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
    keywords = {name: value for name, value in vars(options).items() if name in KEYWORDS}
    settings_from(keywords)
    check_formulas(options)
    return keywords


def _remark(options: Namespace, text: str) -> None:
    """What the summary would have said, for those who asked for JSON."""
    Progress(MPI.COMM_WORLD, quiet=not options.json).say(f"nmom-fem: {text}")


def _solve(options: Namespace) -> tuple[object, str, bool]:
    settings, stored = settings_from(_keywords(options)), None
    if settings.restart is not None:
        stored = folder.read_state(settings.restart, MPI.COMM_WORLD, prefer_checkpoint=True)
    result = solved(problem_maker(options, stored)(), settings, stored)
    for warning in result.warnings:
        _remark(options, f"warning: {warning}")
    if not result.converged:
        _remark(options, summary.failure(result))
    return result.record(), summary.of_result(result), result.converged


def _sweep(options: Namespace) -> tuple[object, str, bool]:
    from nmom_fem.studies.sweep import sweep

    names = EQUATIONS[options.equation][1]
    ranged = [name for name in names if isinstance(getattr(options, name), list)]
    if len(ranged) != 1:
        raise InputError(
            f"sweep needs exactly one parameter as START:STOP:COUNT or as a list, not {len(ranged)}"
        )
    keywords, (name,) = _keywords(options), ranged
    make = problem_maker(options)
    points = sweep(lambda x: make(**{name: x}), getattr(options, name), parameter=name, **keywords)
    records = [point.record() for point in points]
    return {"results": records}, summary.of_sweep(records), all(p.converged for p in points)


def _states(options: Namespace) -> tuple[object, str, bool]:
    from nmom_fem.studies.states.collection import found_states, shortfall

    settings = settings_from(_keywords(options))
    results = found_states(problem_maker(options)(), options.count, settings)
    records, complete = [result.record() for result in results], len(results) == options.count
    text = summary.of_states(records)
    if not complete:
        _remark(options, shortfall(len(results), options.count))
        text += "\n" + shortfall(len(results), options.count)
    return {"results": records}, text, complete


def _critical(options: Namespace) -> tuple[object, str, bool]:
    from nmom_fem.studies.critical.curve import critical

    curve = critical(**{k: v for k, v in vars(options).items() if k not in ("command", "json")})
    complete = all(point["converged"] for point in curve.points)
    return curve.record(), summary.of_curve(curve.points, curve.fit), complete
