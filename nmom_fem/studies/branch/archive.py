"""A diagram's folder: written as it grows, and read to go on after a kill."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nmom_fem.optimize.objective import Objective
from nmom_fem.plots.saving import write_picture
from nmom_fem.runtime.parallel import on_root
from nmom_fem.solver.starts.given import read_start
from nmom_fem.storage import folder
from nmom_fem.storage.journal import Journal, Layout, Record
from nmom_fem.storage.paraview import write_series
from nmom_fem.storage.tables import write_csv
from nmom_fem.studies.branch.diagram import Branch, BranchPoint, Diagram, Event, Solution
from nmom_fem.studies.branch.family import ExtendedState
from nmom_fem.studies.branch.recording import Recorder
from nmom_fem.studies.branch.sizes import describe

if TYPE_CHECKING:
    from matplotlib.figure import Figure


LAYOUT = Layout("branches", "branches", r"branch-\d+(\.xdmf|/(point|event)-\d{4,})")


_FOR_RESUMING = ("after", "crossing", "is_explored")  # keys of an event that its table leaves out


class Archive:
    """Writes a recorder's diagram into a journal's folder, and reads it back."""

    def __init__(self, journal: Journal, recorder: Recorder) -> None:
        self.journal, self.recorder, self.run = journal, recorder, recorder.run
        self.diagram, self.family = recorder.diagram, recorder.family
        self._written: set[Path] = set()

    def keep(self, steps: Iterable[None]) -> None:
        """Run the steps that make the diagram, and write each new point and event at once."""

        def written() -> Iterator[None]:
            for _ in steps:
                self._write_members()
                yield

        self.journal.keep(written(), self._snapshot)

    def _snapshot(self, out: Path) -> Record:
        self._write_members()
        on_root(self.journal.comm, lambda: _write_tables(out, self.diagram))
        return self.diagram.record()

    def _write_members(self) -> None:
        if (out := self.journal.out) is None:
            return
        for number, branch in enumerate(self.diagram.branches):
            for kind, members in (("point", branch.points), ("event", branch.events)):
                for index, member in enumerate(members):
                    if (path := _member(out, number, kind, index)) not in self._written:
                        self._write(path, member)

    def draw(self) -> None:
        def figure() -> "Figure":
            from nmom_fem.plots.branch_diagrams import branches_figure

            return branches_figure(self.diagram.record(), self.diagram.title)

        self.journal.write_picture(lambda path: write_picture(self.journal.comm, path, figure))

    def _write(self, path: Path, member: Solution) -> None:
        """Write a point or an event as a result of its own, for `load` and `--restart`."""
        manifold = self.family.at(member.state.value)
        point, level = manifold.point(member.state.x), manifold.level
        assert point is not None
        row = {
            "iteration": 0,
            "energy": point.energy,
            "seconds": 0.0,
            "gradient_norm": Objective(manifold).gradient(point).norm,
        }
        facts = describe(self.family, member.state)
        value, facts["morse_index"] = facts.pop("value"), getattr(member, "morse_index", None)
        result = self.run.result(
            level, point, [row], converged=True, status="converged", negative_modes=None, **facts
        )
        folder.prepare_folder(level.comm, path, replace=True)
        folder.write_result(
            path, member.u, result.record() | {"value": value}, [row], pictures=False
        )
        self._written.add(path)

    def restore(self) -> None:
        source = self.journal.source

        def read(kind: Any, number: int, index: int, record: dict[str, Any]) -> Any:
            assert source is not None
            path = _member(source, number, "point" if kind is BranchPoint else "event", index)
            stored = folder.read_state(path, self.journal.comm, prefer_checkpoint=False)
            manifold = self.family.at(stored.record["value"])
            state = ExtendedState(
                read_start(manifold, manifold.level, stored.u), stored.record["value"]
            )
            self._written.add(path)
            known = {"signature": self.recorder.signature(state)} if kind is Event else {}
            return kind(**record, **known, state=state, u=self.recorder.function(state))

        for number, record in enumerate(self.journal.earlier):
            points = [read(BranchPoint, number, *each) for each in enumerate(record["points"])]
            events = [read(Event, number, *each) for each in enumerate(record["events"])]
            self.diagram.branches.append(replace(Branch(**record), points=points, events=events))


def _member(out: Path, branch: int, kind: str, index: int) -> Path:
    return out / f"branch-{branch}" / f"{kind}-{index:04d}"


def _write_tables(out: Path, diagram: Diagram) -> None:
    rows = []
    for number, branch in enumerate(diagram.branches):
        for index, point in enumerate(branch.points):
            rows.append({"branch": number, "kind": "point", "number": index} | point.record())
            for count, event in enumerate(branch.events):
                shown = {k: v for k, v in event.record().items() if k not in _FOR_RESUMING}
                rows += [{"branch": number, "number": count} | shown] * (event.after == index)
        # The parameter turns back at a fold, so the time is the point's number.
        frames = [
            (i, _member(out, number, "point", i) / "solution.xdmf")
            for i in range(len(branch.points))
        ]
        write_series(out / f"branch-{number}.xdmf", frames)
    write_csv(out / "branches.csv", rows)
