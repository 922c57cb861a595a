"""Ground states along one parameter."""

from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from nmom_fem import validation
from nmom_fem.errors import InputError
from nmom_fem.mesh.measures import measure
from nmom_fem.mesh.tagged import global_cells
from nmom_fem.problem.problem import Problem
from nmom_fem.runtime import signals
from nmom_fem.runtime.parallel import on_root
from nmom_fem.runtime.progress import Progress
from nmom_fem.solver.result import Result, empty_record, load
from nmom_fem.solver.settings import Settings, settings_from
from nmom_fem.storage import folder
from nmom_fem.storage.journal import Folders, Journal, Record
from nmom_fem.storage.paraview import write_series
from nmom_fem.storage.tables import write_csv
from nmom_fem.studies.solve import ground_state, require_problem

_COLUMNS = (
    *("converged", "status", "energy", "h_norm", "max_value", "min_value", "asymmetry"),
    *("morse_index", "nullity", "error_estimate", "iterations", "dofs"),
)


@dataclass(frozen=True)
class SweepPoint:
    """`result` is None, and `error` says why, where the problem was refused."""

    parameter: str
    value: float
    result: Result | None
    error: str | None = None

    @property
    def converged(self) -> bool:
        return self.result is not None and self.result.converged

    def record(self) -> Record:
        known = self.result.record() if self.result else empty_record("failed")
        if self.result is None:
            known["problem"] = {self.parameter: self.value}
        return known | {"parameter": self.parameter, "value": self.value, "error": self.error}


def sweep(
    problem_at: Callable[[float], Problem],
    values: Iterable[float],
    *,
    parameter: str = "parameter",
    **options: Any,
) -> list[SweepPoint]:
    """Solve `problem_at(value)` for each value, with the options of `solve`. Collective.

    Each point starts from the last solution, and unless `initial` is given it also searches
    afresh, so the sweep changes branch when another is lower. With `out`, each point is saved
    as it is done, and the same call resumes an unfinished sweep.
    """
    settings, values = settings_from(options), [validation.finite(parameter, v) for v in values]
    example = require_problem(_first_problem(problem_at, values), settings)
    comm, progress = example.mesh.comm, Progress(example.mesh.comm, settings.quiet)
    folders = Folders(settings.out, settings.restart, settings.force)
    definition = {"parameter": parameter, "values": values} | _fingerprint(example, settings)
    journal = Journal(comm, "sweep", definition, folders)
    each = replace(settings, out=None, restart=None, quiet=True)
    points: list[SweepPoint] = []
    warm: fem.Function | None = None
    with signals.deferred() if journal.out else nullcontext():
        for index, value in enumerate(values):
            if resumed := index < len(journal.earlier):
                point = _restored(journal, index)
            else:
                point = _solved(problem_at, SweepPoint(parameter, value, None), each, warm)
            points.append(point)
            warm = point.result.u if point.result and point.converged else warm
            if not resumed or journal.source != journal.out:
                _save(journal, points)
            progress.say(f"[{index + 1}/{len(values)}] {_report(point)}{' (saved)' * resumed}")
        _finish(journal, points, example)
    return points


def _first_problem(problem_at: Callable[[float], Problem], values: list[float]) -> Problem:
    refusals = []
    for value in values:
        try:
            return problem_at(value)
        except InputError as error:
            refusals.append(error)
    raise refusals[0] if refusals else InputError("a sweep needs at least one value")


def _fingerprint(problem: Problem, settings: Settings) -> Record:
    """What must be unchanged for a sweep to be resumed."""
    energy, mesh = problem.energy_form(), problem.mesh
    constants = [np.asarray(constant.value).tolist() for constant in energy.constants()]
    return {
        "problem": [problem.description, problem.degree, constants],
        "mesh": [mesh.labels.source, global_cells(mesh), f"{measure(mesh):.9g}"],
        "settings": settings.as_record() | {"restart": None, "memory_limit": None},
    }


def _solved(
    problem_at: Callable[[float], Problem],
    point: SweepPoint,
    settings: Settings,
    warm: fem.Function | None,
) -> SweepPoint:
    also_search = warm is not None and settings.initial is None
    try:
        problem = require_problem(problem_at(point.value), settings)
        return replace(point, result=ground_state(problem, settings, warm, also_search))
    except InputError as error:
        return replace(point, error=str(error))


def _restored(journal: Journal, index: int) -> SweepPoint:
    record = journal.earlier[index]
    assert journal.source is not None
    result = None if record["error"] else load(_member(journal.source, index), journal.comm)
    return SweepPoint(record["parameter"], record["value"], result, record["error"])


def _member(out: Path, index: int) -> Path:
    return out / f"point-{index:04d}"


def _save(journal: Journal, points: list[SweepPoint]) -> None:
    if (out := journal.out) is None:
        return
    if (result := points[-1].result) is not None:
        member = _member(out, len(points) - 1)
        folder.prepare_folder(journal.comm, member, replace=True)
        folder.write_result(member, result.u, result.record(), result.history, pictures=False)
    journal.save([point.record() for point in points])
    on_root(journal.comm, lambda: _write_tables(out, points))


def _write_tables(out: Path, points: list[SweepPoint]) -> None:
    write_csv(out / "sweep.csv", [_row(point) for point in points])
    # ParaView plays time upward, and shows one frame for each time.
    frames = {
        p.value: _member(out, i) / "solution.xdmf" for i, p in enumerate(points) if p.converged
    }
    if frames:
        write_series(out / "sweep.xdmf", sorted(frames.items()))


def _finish(journal: Journal, points: list[SweepPoint], example: Problem) -> None:
    if all(point.result is None for point in points):
        raise InputError(f"no point of the sweep could be solved: {points[0].error}")
    if (out := journal.out) is None:
        return
    parameter = points[0].parameter
    parts = example.description["title"].split(", ")
    title = ", ".join(part for part in parts if not part.startswith(f"{parameter} = "))

    def draw() -> None:
        from nmom_fem.plots.parameter_curves import write_bifurcation_diagram

        _write_tables(out, points)
        write_bifurcation_diagram(out / "sweep.png", parameter, [*map(_row, points)], title)

    on_root(journal.comm, draw)
    journal.save([point.record() for point in points], finished=True)


def _row(point: SweepPoint) -> Record:
    record = point.record()
    peak = {f"peak_{axis}": x for axis, x in zip("xyz", record["peak"] or [], strict=False)}
    columns = {name: record[name] for name in _COLUMNS}
    return {point.parameter: point.value, **columns, **peak, "error": point.error}


def _report(point: SweepPoint) -> str:
    where = f"{point.parameter} = {point.value:.10g}"
    if point.result is None or not point.converged:
        return f"{where}: failed: {point.result.status if point.result else point.error}"
    return f"{where}: energy {point.result.energy:.10g}"
