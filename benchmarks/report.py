"""Where a run's tables and pictures go."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

type Row = dict[str, Any]


@dataclass(frozen=True)
class Report:
    folder: Path
    rounds: int

    def table(self, name: str, rows: Sequence[Row]) -> None:
        """Print it in Markdown, and save it."""
        lines = [list(rows[0]), *([_text(value) for value in row.values()] for row in rows)]
        lines.insert(1, ["---"] * len(rows[0]))
        text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
        (self.folder / f"{name}.md").write_text(text, encoding="utf-8")
        print(f"\n{name}\n\n{text}", flush=True)

    def save(self, name: str, figure: Figure) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=90)


def log_axes(x_label: str, *y_labels: str) -> tuple[Figure, list[Axes]]:
    figure = Figure((1.5 + 4.5 * len(y_labels), 4), layout="constrained")
    panels = list(figure.subplots(1, len(y_labels), squeeze=False)[0])
    for axes, label in zip(panels, y_labels, strict=True):
        axes.set(xscale="log", yscale="log", xlabel=x_label, ylabel=label)
        axes.grid(alpha=0.3)
    return figure, panels


def figure_of(measure: str, value: float) -> Row:
    return {"measure": measure, "measured": value}


def _text(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)
