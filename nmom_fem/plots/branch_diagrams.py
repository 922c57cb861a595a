"""A bifurcation diagram, from the record of its branches. Serial."""

import math
from collections.abc import Sequence
from itertools import groupby, pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from nmom_fem.plots import panels
from nmom_fem.plots.labels import Labels
from nmom_fem.plots.panels import PLAIN_TEXT, wrap_text
from nmom_fem.plots.sampling import View

_MARKERS: dict[str, dict[str, Any]] = {
    "fold": {"marker": "o", "markerfacecolor": "black"},
    "bifurcation": {"marker": "s", "markerfacecolor": "white"},
    "cusp": {"marker": "^", "markerfacecolor": "black"},
}
_EVENT: dict[str, Any] = {
    "linestyle": "none",
    "markeredgecolor": "black",
    "markersize": 5.5,
    "zorder": 3,
}
_STABLE: dict[str, Any] = {"linestyle": "solid", "linewidth": 2.2}
_UNSTABLE: dict[str, Any] = {"linestyle": "dashed", "linewidth": 1.4}
_NAMES = {"height": "max |u|", "signed": "u where |u| is largest"}
_ACROSS = 6  # small pictures in a row
_TIE = 0.05  # of the height, within which neither sign is the larger

type Record = dict[str, Any]
type Sample = tuple[Record, dict[str, View]]  # a point of a branch, and its fields


def branches_figure(
    record: Record, title: str, measure: str | None = None, samples: Sequence[Sample] = ()
) -> Figure:
    """Draw the diagram, the energy and any curves in two parameters, over the sampled solutions."""
    keys = [None, "energy", *["growth_rate"] * _has_dynamics(record)]
    keys += ["second"] * bool(record.get("curves"))
    rows = math.ceil(len(samples) / _ACROSS)
    figure = Figure(figsize=(3.2 + 4 * len(keys), 4.8 + 1.7 * rows), layout="constrained")
    grid = figure.add_gridspec(2, 1, height_ratios=(4.8, 1.7 * rows + 1e-3))
    upper = grid[0].subgridspec(1, len(keys))
    for column, key in enumerate(keys):
        draw_diagram(figure.add_subplot(upper[column]), record, key, measure, legend=key is None)
    places = grid[1].subgridspec(max(rows, 1), _ACROSS)
    for number, (point, fields) in enumerate(samples):
        caption = f"branch {number}, {record['parameter']} = {point['value']:.4g}"
        axes = panels.draw_thumbnail(figure, places[number], fields)
        axes.set_title(caption, fontsize="small", color=_colour(number), y=1.0, **PLAIN_TEXT)
    figure.suptitle(wrap_text(title, figure.get_figwidth()), **PLAIN_TEXT)
    return figure


def draw_diagram(
    axes: Axes, record: Record, key: str | None, measure: str | None, legend: bool = True
) -> None:
    """Draw `key` against the parameter. By default that is the measure, or else the height."""
    key = key or ("measure" if measure else "signed" if _needs_sign(record) else "height")
    labels = Labels(axes)
    if key == "second":
        _draw_curves(axes, record, labels)
    else:
        for number in range(len(record["branches"])):
            if key == "growth_rate":
                _draw_growth(axes, record["branches"][number]["points"], _colour(number))
            else:
                _draw_branch(axes, record, number, key, labels)
        name = measure if key == "measure" else _NAMES.get(key, key.replace("_", " "))
        axes.set_xlabel(record["parameter"], **PLAIN_TEXT)
        axes.set_ylabel(wrap_text(name or key, 4), **PLAIN_TEXT)
    axes.grid(alpha=0.3)
    axes.margins(0.07)
    if legend and key not in ("second", "growth_rate"):
        lines = [Line2D([], [], color="0.3", label="stable", **_STABLE)]
        lines += [Line2D([], [], color="0.3", label="unstable, with its index", **_UNSTABLE)]
        lines += [Line2D([], [], label=k, **_MARKERS[k], **_EVENT) for k in ("fold", "bifurcation")]
        place: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 4}
        axes.legend(handles=lines, fontsize="small", frameon=False, columnspacing=1, **place)
    labels.place()


def _draw_branch(axes: Axes, record: Record, number: int, key: str, labels: Labels) -> None:
    branch, colour = record["branches"][number], _colour(number)
    path = _path(record, branch)
    places = np.column_stack([_read(path, "value"), _read(path, key)])
    kinds, first = [_judge_between(*ends) for ends in pairwise(path)], 0
    for (index, is_stable), run in groupby(kinds):
        stretch = places[first : (first := first + len(list(run))) + 1]
        axes.plot(*stretch.T, color=colour, **(_STABLE if is_stable else _UNSTABLE))
        if not is_stable:
            labels.add(str(index), stretch, color=colour, fontsize="small")
    for event in branch["events"]:
        place = places[[path.index(event)]]
        axes.plot(*place.T, **_MARKERS[event["kind"]], **_EVENT)
        if event["multiplicity"] > 1:
            labels.add(f"×{event['multiplicity']}", place, fontsize="small")
    if len(record["branches"]) > 1:
        labels.add(f"branch {number}", places, 0.85, color=colour, fontweight="bold", fontsize=8)


def _draw_growth(axes: Axes, points: list[Record], colour: str) -> None:
    rates = [(point.get("dynamics") or {}).get("growth_rate", np.nan) for point in points]
    axes.plot(_read(points, "value"), rates, color=colour, marker="o", markersize=3, linewidth=1)


def _has_dynamics(record: Record) -> bool:
    return any(point.get("dynamics") for b in record["branches"] for point in b["points"])


def _draw_curves(axes: Axes, record: Record, labels: Labels) -> None:
    for curve in record["curves"]:
        path = _merge(curve["points"], curve["events"])
        places = np.reshape([(entry["second"], entry["value"]) for entry in path], (-1, 2))
        axes.plot(*places.T, color="0.15", **(_STABLE if curve["kind"] == "fold" else _UNSTABLE))
        labels.add(curve["kind"], places, 0.25)
        for cusp in curve["events"]:
            place = np.array([[cusp["second"], cusp["value"]]])
            axes.plot(*place.T, **_MARKERS["cusp"], **_EVENT)
            labels.add("cusp", place)
    axes.set_xlabel(record["second"], **PLAIN_TEXT)
    axes.set_ylabel(record["parameter"], **PLAIN_TEXT)


def _colour(number: int) -> str:
    return f"C{number % 10}"


def _read(entries: list[Record], key: str) -> np.ndarray:
    """List a quantity along a branch. Where both signs are as high, the next point's holds."""
    if key not in _NAMES:
        return np.array([entry[key] for entry in entries])
    signed, sign = [], 1
    for entry in entries[::-1]:
        height = max(entry["max_value"], -entry["min_value"])
        lead = entry["max_value"] + entry["min_value"]
        sign = np.sign(lead) if key == "signed" and abs(lead) > _TIE * height else sign
        signed.append(sign * height)
    return np.array(signed[::-1])


def _needs_sign(record: Record) -> bool:
    """Tell whether some solutions are negative, and no branch would jump from sign to sign."""
    signed = [_read(b["points"], "signed") for b in record["branches"]]
    has_jump = any(
        first * second < 0 and abs(first - second) > np.abs(values).max() / 2
        for values in signed
        for first, second in pairwise(values)
    )
    return any((values < 0).any() for values in signed) and not has_jump


def _path(record: Record, branch: Record) -> list[Record]:
    """List a branch's points and events in order, from the event at which it begins."""
    path = _merge(branch["points"], branch["events"])
    if branch["parent"] is None:
        return path
    return [record["branches"][branch["parent"]]["events"][branch["origin"]], *path]


def _merge(points: list[Record], events: list[Record]) -> list[Record]:
    path = []
    for number, point in enumerate(points):
        path += [point, *(event for event in events if event["after"] == number)]
    return path


def _judge_between(first: Record, second: Record) -> tuple[int, bool]:
    """Give the Morse index of a stretch, and tell whether it is stable: by its dynamics, if any."""
    known = [end["morse_index"] for end in (first, second) if "morse_index" in end]
    index = max(known) if known else max(first["crossing"], second["crossing"])
    verdicts = [end["dynamics"]["stable"] for end in (first, second) if end.get("dynamics")]
    return index, all(verdicts) if verdicts else not index
