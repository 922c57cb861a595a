"""A diagram's folder: written as it grows, and read to go on after a kill."""

import shutil
from collections.abc import Iterable, Iterator
from dataclasses import replace
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nmom_fem.optimize.objective import Objective
from nmom_fem.plots.sampling import sample_summary
from nmom_fem.plots.saving import write_picture
from nmom_fem.runtime.atomic import writing
from nmom_fem.runtime.parallel import on_root
from nmom_fem.solver.result import summarise_dynamics
from nmom_fem.storage import folder
from nmom_fem.storage.journal import Journal, Layout, Record
from nmom_fem.storage.paraview import write_series
from nmom_fem.storage.tables import write_csv
from nmom_fem.studies.branch.diagram import (
    Branch,
    BranchPoint,
    Curve,
    CurvePoint,
    Cusp,
    Diagram,
    Event,
    Solution,
)
from nmom_fem.studies.branch.facts import describe
from nmom_fem.studies.branch.recording import Recorder
from nmom_fem.studies.branch.remeshing import refine_in

if TYPE_CHECKING:
    from matplotlib.figure import Figure


LAYOUT = Layout("branches", "branches", r"branch-\d+(\.xdmf|/(point|event)-\d{4,})")
_MOST_PICTURES = 12
_FOR_RESUMING = ("after", "crossing", "is_explored")  # keys of an event that its table leaves out


class Archive:
    """Writes a recorder's diagram into a journal's folder, and reads it back."""

    def __init__(self, journal: Journal, recorder: Recorder) -> None:
        self.journal, self.recorder, self.run = journal, recorder, recorder.run
        self.diagram = recorder.diagram
        self._written: dict[Path, Solution] = {}

    def keep(self, steps: Iterable[object]) -> None:
        """Run the steps that make the diagram, and write each new point and event at once."""

        def written() -> Iterator[object]:
            for step in steps:
                self._write_members()
                yield step

        self.journal.keep(written(), self._snapshot)
        on_root(self.journal.comm, self._remove_withdrawn)

    def _remove_withdrawn(self) -> None:
        """Remove the folders of what a finer mesh did not bear out, once no table lists them."""
        kept = {path for path, _ in self._list_members()}
        for path in self.journal.list_members():
            if path not in kept and (path / "state.h5").exists():
                with writing(path):
                    shutil.rmtree(path)

    def _snapshot(self, out: Path) -> Record:
        self._write_members()
        on_root(self.journal.comm, lambda: _write_tables(out, self.diagram))
        return self.diagram.record()

    def _write_members(self) -> None:
        for path, member in self._list_members():
            if self._written.get(path) is not member:
                self._write(path, member)
        for point in (point for branch in self.diagram.branches for point in branch.points):
            point.mode_shapes.clear()  # each has a mesh of its own

    def _list_members(self) -> Iterator[tuple[Path, Solution]]:
        if (out := self.journal.out) is None:
            return
        for number, branch in enumerate(self.diagram.branches):
            for kind, members in (("point", branch.points), ("event", branch.events)):
                for index, member in enumerate(members):
                    yield _member(out, number, kind, index), member

    def draw(self) -> None:
        """Draw the diagram, with the highest solution of each of the first branches."""
        diagram, field = self.diagram, self.recorder.family.anchor.problem.field
        height = attrgetter("height")

        def write(path: Path) -> None:
            shown = [max(b.points[::-1], key=height) for b in diagram.branches[:_MOST_PICTURES]]
            samples = [(p.record(), sample_summary(p.u, field)) for p in shown]
            write_picture(self.journal.comm, path, lambda: figure(samples))

        def figure(samples: list) -> "Figure":
            from nmom_fem.plots.branch_diagrams import branches_figure

            return branches_figure(diagram.record(), diagram.title, diagram.measure_label, samples)

        self.journal.write_picture(write)

    def _write(self, path: Path, member: Solution) -> None:
        """Write a point or an event as a result of its own, for `load` and `--restart`."""
        manifold, point = self.recorder.family.pose(member.state)
        level = manifold.level
        row = {
            "iteration": 0,
            "energy": point.energy,
            "seconds": 0.0,
            "gradient_norm": Objective(manifold).gradient(point).norm,
        }
        facts = describe(self.recorder.family, member.state)
        value, facts["morse_index"] = facts.pop("value"), getattr(member, "morse_index", None)
        facts["dynamics"] = getattr(member, "dynamics", None)
        facts["mode_shapes"] = getattr(member, "mode_shapes", {})
        facts["potentials"] = level.functional.potentials(point.x)
        result = self.run.result(
            level, point, [row], converged=True, status="converged", negative_modes=None, **facts
        )
        folder.prepare_folder(level.comm, path, replace=True)
        folder.write_result(
            path,
            member.u,
            result.record() | {"value": value},
            [row],
            result.attachments,
            pictures=False,
        )
        self._written[path] = member

    def restore(self) -> None:
        source = self.journal.source
        for box in self.journal.stored.get("refinements", []):
            refine_in(self.recorder, box)

        def read(kind: Any, number: int, index: int, record: dict[str, Any]) -> Any:
            assert source is not None
            path = _member(source, number, "point" if kind is BranchPoint else "event", index)
            stored = folder.read_state(path, self.journal.comm, prefer_checkpoint=False)
            state = self.recorder.family.read(stored.u, stored.record["value"])
            known = {"signature": self.recorder.signature(state)} if kind is Event else {}
            member = kind(**record, **known, state=state, u=self.recorder.function(state))
            if source == self.journal.out:
                self._written[path] = member
            return member

        for number, record in enumerate(self.journal.earlier):
            points = [read(BranchPoint, number, *each) for each in enumerate(record["points"])]
            events = [read(Event, number, *each) for each in enumerate(record["events"])]
            self.diagram.branches.append(replace(Branch(**record), points=points, events=events))
        for record in self.journal.stored.get("curves", []):
            if record["ended"] is not None:  # any other begins again
                points = [CurvePoint(**each) for each in record["points"]]
                cusps = [Cusp(**each) for each in record["events"]]
                self.diagram.curves.append(replace(Curve(**record), points=points, events=cusps))


def _member(out: Path, branch: int, kind: str, index: int) -> Path:
    return out / f"branch-{branch}" / f"{kind}-{index:04d}"


def _write_tables(out: Path, diagram: Diagram) -> None:
    rows = []
    for number, branch in enumerate(diagram.branches):
        for index, point in enumerate(branch.points):
            row = {"branch": number, "kind": "point", "number": index} | point.record()
            row |= summarise_dynamics(row)
            rows.append({key: value for key, value in row.items() if key != "dynamics"})
            for count, event in enumerate(branch.events):
                shown = {k: v for k, v in event.record().items() if k not in _FOR_RESUMING}
                rows += [{"branch": number, "number": count} | shown] * (event.after == index)
        # The parameter turns back at a fold, so the time is the point's number.
        frames = [
            (i, _member(out, number, "point", i) / "solution.xdmf")
            for i in range(len(branch.points))
        ]
        write_series(out / f"branch-{number}.xdmf", frames)
    for number, curve in enumerate(diagram.curves):
        for members in (curve.points, curve.events):
            for index, member in enumerate(members):
                shown = {k: v for k, v in vars(member).items() if k not in _FOR_RESUMING}
                rows.append({"curve": number, "kind": curve.kind, "number": index} | shown)
    write_csv(out / "branches.csv", rows)
