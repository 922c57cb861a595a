"""Ground states along one parameter."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

from dolfinx import fem
from mpi4py import MPI

from nmom_fem import validation
from nmom_fem.errors import InputError
from nmom_fem.keywords import takes
from nmom_fem.plots.saving import new_axes, write_picture
from nmom_fem.problem.problem import Problem
from nmom_fem.runtime.parallel import on_root
from nmom_fem.runtime.progress import Progress
from nmom_fem.solver.pipeline import find_ground_state, require_problem
from nmom_fem.solver.result import Result, empty_record, load, summarise_dynamics
from nmom_fem.solver.result_store import ResultStore
from nmom_fem.solver.settings import Settings, SolveOptions, read_settings
from nmom_fem.solver.starts.schedule import StartSchedule
from nmom_fem.storage import folder
from nmom_fem.storage.journal import Folders, Journal, Layout, Record
from nmom_fem.storage.paraview import write_series
from nmom_fem.storage.tables import html_table, write_csv
from nmom_fem.studies.parameters import fingerprint, probe, still_holds, title_without

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LAYOUT = Layout("sweep", "results", r"point-\d{4,}")
_FINE_STEP = 0.0125  # of the range; with shorter steps the starts take turns
_COLUMNS = (
    *("converged", "status", "energy", "h_norm", "max_value", "min_value", "asymmetry"),
    *("morse_index", "nullity", "error_estimate", "iterations", "dofs"),
)
_LATER_COLUMNS = (
    "mass",
    "chemical_potential",
    "angular_momentum",
    "radial_morse_index",
    "axisymmetric_morse_index",
)


@dataclass(frozen=True)
class SweepPoint:
    """One value of a sweep. If its problem was refused, `result` is None and `error` says why."""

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


class Sweep(list[SweepPoint]):
    """The points, in the order of the values."""

    rank = 0

    def plot(self, ax: "Axes | None" = None, *, y: str = "energy") -> "Axes | None":
        """Draw one number against the parameter. Returns the Axes on rank 0, and None elsewhere.

        ax: Where to draw; else in a new figure of pyplot.
        y: Which number of the results.
        """
        records = _with_dynamics([point.record() for point in self])
        validation.one_of("y", y, (*_COLUMNS[2:], *_LATER_COLUMNS, "growth_rate", "frequency"))
        if self.rank:
            return None
        ax = ax or new_axes()
        from nmom_fem.plots.parameter_curves import draw_sweep

        draw_sweep(ax, self[0].parameter, records, y)
        return ax

    def _repr_html_(self) -> str:
        records = _with_dynamics([point.record() for point in self])
        keys = ["value", "status", "energy", "error_estimate", "morse_index"]
        keys += ["growth_rate"] * any(record["dynamics"] for record in records)
        rows = [[record.get(key) for key in keys] for record in records]
        return html_table("", [(self[0].parameter, *keys[1:]), *rows])


@takes(SolveOptions)
def sweep(
    problem_at: Callable[[float], Problem],
    values: Iterable[float],
    *,
    parameter: str = "parameter",
    **options: Unpack[SolveOptions],
) -> Sweep:
    """Solve for each value of a parameter. Collective.

    Each point starts from the last solution, and unless `initial` is given it also searches
    afresh, so the sweep changes branch when another is lower. With `out`, points are saved as
    they are done, and the same call resumes an unfinished sweep.

    problem_at: Makes the problem for a value.
    values: In the order in which they are solved.
    parameter: Its name in tables and pictures.
    """
    points, store = Sweep(), ResultStore()
    study = SweepStudy(problem_at, values, parameter, read_settings(options))
    study.run(
        lambda point: points.append(
            replace(point, result=point.result and store.keep(point.result))
        )
    )
    points.rank = study.comm.rank
    return points


class SweepStudy:
    """Runs a sweep. It holds the table of records, and no solution but the last."""

    def __init__(
        self,
        problem_at: Callable[[float], Problem],
        values: Iterable[float],
        parameter: str,
        settings: Settings,
    ) -> None:
        self.problem_at, self.parameter = problem_at, parameter
        self.values = [validation.finite(parameter, value) for value in values]
        example = require_problem(_first_problem(problem_at, self.values), settings)
        self.comm: MPI.Comm = example.mesh.comm
        definition = {"parameter": parameter, "values": self.values}
        definition |= fingerprint(example, settings)
        folders = Folders(settings.out, settings.restart, settings.force)
        self.journal = Journal(
            self.comm, _LAYOUT, definition, folders, partial(still_holds, problem_at)
        )
        self.records: list[Record] = []
        self._title = title_without(example, parameter)
        self._progress = Progress(self.comm, settings.quiet)
        self._settings = replace(settings, out=None, restart=None, quiet=True)
        longest = max((abs(b - a) for a, b in pairwise(self.values)), default=0.0)
        is_fine = longest < _FINE_STEP * (max(self.values) - min(self.values))
        self._schedule = StartSchedule() if is_fine and settings.starts is None else None

    def run(self, receive: Callable[[SweepPoint], None] | None = None) -> list[Record]:
        """Solve the points that are not saved; `receive` is given every point."""

        def draw() -> "Figure":
            from nmom_fem.plots.parameter_curves import sweep_figure

            return sweep_figure(self.parameter, _with_dynamics(self.records), self._title)

        self.journal.keep(self._visit_points(receive), self._snapshot)
        self.journal.write_picture(lambda path: write_picture(self.comm, path, draw))
        return self.records

    def _visit_points(self, receive: Callable[[SweepPoint], None] | None) -> Iterator[None]:
        """Yield after each point that is new to the output folder."""
        journal, warm, saved = self.journal, None, self.journal.earlier
        last_saved = max((i for i, record in enumerate(saved) if record["converged"]), default=-1)
        for index, value in enumerate(self.values):
            is_saved = index < len(saved)
            is_new = journal.out is not None and not (is_saved and journal.source == journal.out)
            if is_saved and not (receive or is_new or index == last_saved):
                self.records.append(empty_record("") | saved[index])
            else:
                point = self._restore(index) if is_saved else self._solve(value, warm)
                warm = point.result.u if point.result and point.converged else warm
                self._take(point, is_new)
                if receive:
                    receive(point)
            report = f"{_report(self.records[-1])}{' (saved)' * is_saved}"
            self._progress.say(f"[{index + 1}/{len(self.values)}] {report}")
            if is_new:
                yield
        if all(record["error"] for record in self.records):
            raise InputError(f"no point of the sweep could be solved: {self.records[0]['error']}")

    def _solve(self, value: float, warm: fem.Function | None) -> SweepPoint:
        settings = self._settings
        try:
            problem = require_problem(self.problem_at(value), settings)
            also_search = warm is not None and settings.initial is None
            # The zero solution is no start.
            warm = warm if warm is not None and self.comm.allreduce(warm.x.array.any()) else None
            schedule = self._schedule if warm is not None else None
            result = find_ground_state(problem, settings, warm, also_search, schedule)
            if self.journal.out is not None:
                height = max(result.max_value or 0, -(result.min_value or 0)) or 1
                self.journal.probes.append(probe(problem, [value], [height / 2, -height / 8]))
            return SweepPoint(self.parameter, value, result)
        except InputError as error:
            return SweepPoint(self.parameter, value, None, str(error))

    def _restore(self, index: int) -> SweepPoint:
        record, source = self.journal.earlier[index], self.journal.source
        assert source is not None
        result = None if record["error"] else load(_member(source, index), self.comm)
        return SweepPoint(record["parameter"], record["value"], result, record["error"])

    def _take(self, point: SweepPoint, is_new: bool) -> None:
        if is_new and (out := self.journal.out) and (result := point.result):
            member = _member(out, len(self.records))
            content = result.u, result.record(), result.history, result.attachments
            folder.write_result(member, *content, pictures=False)
        self.records.append(point.record())

    def _snapshot(self, out: Path) -> Record:
        on_root(self.comm, lambda: _write_tables(out, self.records))
        return {_LAYOUT.records: self.records}


def _first_problem(problem_at: Callable[[float], Problem], values: list[float]) -> Problem:
    refusals = []
    for value in values:
        try:
            return problem_at(value)
        except InputError as error:
            refusals.append(error)
    raise refusals[0] if refusals else InputError("a sweep needs at least one value")


def _with_dynamics(records: list[Record]) -> list[Record]:
    return [record | summarise_dynamics(record) for record in records]


def _member(out: Path, index: int) -> Path:
    return out / f"point-{index:04d}"


def _write_tables(out: Path, records: list[Record]) -> None:
    write_csv(out / "sweep.csv", list(map(_row, records)))
    # ParaView plays time upward, and shows one frame for each time.
    frames = {
        r["value"]: _member(out, i) / "solution.xdmf"
        for i, r in enumerate(records)
        if r["converged"]
    }
    if frames:
        write_series(out / "sweep.xdmf", sorted(frames.items()))


def _row(record: Record) -> Record:
    peak = {f"peak_{axis}": x for axis, x in zip("xyz", record["peak"] or [], strict=False)}
    columns = {name: record[name] for name in _COLUMNS}
    later = {name: record[name] for name in _LATER_COLUMNS if record.get(name) is not None}
    potentials = enumerate(record.get("chemical_potentials") or [])
    later |= {f"chemical_potential{number}": value for number, value in potentials}
    later |= {} if record["vortices"] is None else {"vortices": len(record["vortices"])}
    return {
        record["parameter"]: record["value"],
        **columns,
        **peak,
        "error": record["error"],
        **later,
        **summarise_dynamics(record),
    }


def _report(record: Record) -> str:
    where = f"{record['parameter']} = {record['value']:.10g}"
    if not record["converged"]:
        return f"{where}: failed: {record['error'] or record['status']}"
    return f"{where}: energy {record['energy']:.10g}"
