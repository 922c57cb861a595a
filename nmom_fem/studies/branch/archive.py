"""A diagram's folder: written as it grows, and read to go on after a kill."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nmom_fem.plots.saving import write_picture
from nmom_fem.runtime.parallel import on_root
from nmom_fem.solver.run import Run
from nmom_fem.solver.starts.given import read_start
from nmom_fem.storage import folder
from nmom_fem.storage.journal import Journal
from nmom_fem.storage.paraview import write_series
from nmom_fem.storage.tables import write_csv
from nmom_fem.studies.branch.diagram import Branch, BranchPoint, Diagram, Event, Solution
from nmom_fem.studies.branch.family import Family, Node
from nmom_fem.studies.branch.sizes import describe
from nmom_fem.studies.branch.tracing import Tracer

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Archive:
    def __init__(self, journal: Journal, diagram: Diagram, family: Family, run: Run) -> None:
        self.journal, self.diagram, self.family, self.run = journal, diagram, family, run
        self._written: set[Path] = set()

    def save(self, finished: bool = False, now: bool = False) -> None:
        journal, diagram = self.journal, self.diagram
        if (out := journal.out) is None:
            return
        for number, branch in enumerate(diagram.branches):
            for kind, members in (("point", branch.points), ("event", branch.events)):
                for index, member in enumerate(members):
                    if (path := _member(out, number, kind, index)) not in self._written:
                        self._write(path, member)
        if finished or now or journal.is_due():
            with journal.saving():
                on_root(journal.comm, lambda: _write_tables(out, diagram))
                record = diagram.record()
                journal.save(record.pop("branches"), finished=finished, **record)

    def draw(self) -> None:
        def figure() -> "Figure":
            from nmom_fem.plots.branch_diagrams import branches_figure

            return branches_figure(self.diagram.record(), self.diagram.title)

        self.journal.write_picture(
            "branches.png", lambda path: write_picture(self.journal.comm, path, figure)
        )

    def _write(self, path: Path, member: Solution) -> None:
        """As a result of its own, for `load` and `--restart`."""
        manifold = self.family.at(member.node.value)
        point, level = manifold.point(member.node.x), manifold.level
        assert point is not None
        row = {
            "iteration": 0,
            "energy": point.energy,
            "seconds": 0.0,
            "gradient_norm": manifold.preconditioned_gradient(point).norm,
        }
        facts = describe(self.family, member.node) | {
            "morse_index": getattr(member, "morse_index", None)
        }
        value = facts.pop("value")
        result = self.run.result(
            level, point, [row], converged=True, status="converged", negative_modes=None, **facts
        )
        folder.prepare_folder(level.comm, path, replace=True)
        folder.write_result(
            path, member.u, result.record() | {"value": value}, [row], pictures=False
        )
        self._written.add(path)

    def restore(self, tracer: Tracer) -> None:
        source = self.journal.source

        def read(kind: Any, number: int, index: int, record: dict[str, Any]) -> Any:
            assert source is not None
            path = _member(source, number, "point" if kind is BranchPoint else "event", index)
            stored = folder.read_state(path, self.journal.comm, prefer_checkpoint=False)
            manifold = self.family.at(stored.record["value"])
            node = Node(read_start(manifold, manifold.level, stored.u), stored.record["value"])
            self._written.add(path)
            return kind(**record, node=node, u=tracer.recorder.function(node))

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
                shown = {
                    k: v
                    for k, v in event.record().items()
                    if k not in ("after", "crossing", "is_explored")
                }
                rows += [{"branch": number, "number": count} | shown] * (event.after == index)
        # The parameter turns back at a fold, so the time is the point's number.
        frames = [
            (i, _member(out, number, "point", i) / "solution.xdmf")
            for i in range(len(branch.points))
        ]
        write_series(out / f"branch-{number}.xdmf", frames)
    write_csv(out / "branches.csv", rows)
