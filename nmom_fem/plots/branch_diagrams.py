"""A bifurcation diagram, from the record of its branches. Serial."""

from itertools import groupby, pairwise
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from nmom_fem.plots.panels import PLAIN_TEXT, wrap_text

_MARKERS: dict[str, dict[str, Any]] = {
    "fold": {"marker": "o", "markerfacecolor": "black"},
    "bifurcation": {"marker": "s", "markerfacecolor": "white"},
}
_EVENT: dict[str, Any] = {
    "linestyle": "none",
    "markeredgecolor": "black",
    "markersize": 5.5,
    "zorder": 3,
}
_STYLES: Any = (
    ("solid", 2.2, "stable"),
    ("dashed", 1.5, "index 1"),
    ("dotted", 1.5, "higher index"),
)

type Record = dict[str, Any]


def branches_figure(record: Record, title: str) -> Figure:
    figure = Figure(figsize=(10.4, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    draw_branches(left, record, "height")
    draw_branches(right, record, "energy", legend=False)
    figure.suptitle(wrap_text(title, 10), **PLAIN_TEXT)
    return figure


def draw_branches(axes: Axes, record: Record, key: str, legend: bool = True) -> None:
    """Draw `key` against the parameter: a colour for each branch, a line style for stability."""

    def place(entry: Record) -> tuple[float, float]:
        height = max(entry["max_value"], -entry["min_value"])
        return entry["value"], height if key == "height" else entry[key]

    for number, branch in enumerate(record["branches"]):
        segments = list(pairwise(_path(record, branch)))
        for style, run in groupby(segments, lambda ends: min(_index_between(*ends), 2)):
            ends = list(run)
            xs, ys = zip(*map(place, [ends[0][0], *(end for _, end in ends)]), strict=True)
            axes.plot(
                xs,
                ys,
                color=f"C{number % 10}",
                linestyle=_STYLES[style][0],
                linewidth=_STYLES[style][1],
            )
        for event in branch["events"]:
            axes.plot(*place(event), **_MARKERS[event["kind"]], **_EVENT)
        if segments and len(record["branches"]) > 1:
            axes.annotate(
                str(number),
                place(segments[len(segments) * 3 // 4][1]),
                (3, 3),
                textcoords="offset points",
                color=f"C{number % 10}",
            )
    axes.set_xlabel(record["parameter"], **PLAIN_TEXT)
    axes.set_ylabel("max |u|" if key == "height" else key.replace("_", " "))
    axes.grid(alpha=0.3)
    if legend:
        lines = [
            Line2D([], [], color="0.3", linestyle=s, linewidth=w, label=name)
            for s, w, name in _STYLES
        ]
        marks = [
            Line2D([], [], label=kind, **marker, **_EVENT) for kind, marker in _MARKERS.items()
        ]
        axes.legend(handles=lines + marks, fontsize="small")


def _path(record: Record, branch: Record) -> list[Record]:
    """A branch's points and events in order, from the event at which it begins."""
    path = []
    if branch["parent"] is not None:
        path.append(record["branches"][branch["parent"]]["events"][branch["origin"]])
    for number, point in enumerate(branch["points"]):
        path += [point, *(event for event in branch["events"] if event["after"] == number)]
    return path


def _index_between(first: Record, second: Record) -> int:
    known = [end["morse_index"] for end in (first, second) if "morse_index" in end]
    return max(known) if known else max(first["crossing"], second["crossing"])
