"""The picture of a solution's dynamics: its rates, and the shapes of its modes. Serial."""

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nmom_fem.plots import panels
from nmom_fem.plots.panels import LINE_COLOUR, PLAIN_TEXT, WARNING_COLOUR, wrap_text
from nmom_fem.plots.sampling import View

_ACROSS = 3  # small pictures in a row


def spectrum_figure(record: dict[str, Any], shapes: Sequence[dict[str, View]]) -> Figure:
    """Draw the rates in the complex plane, beside one shape for each of the first modes."""
    dynamics, rows = record["dynamics"], math.ceil(len(shapes) / _ACROSS)
    figure = Figure(figsize=(5 + 6 * bool(shapes), max(4.4, 2.1 * rows)), layout="constrained")
    grid = figure.add_gridspec(1, 2, width_ratios=(5, 6 * bool(shapes) + 1e-3))
    _draw_rates(figure.add_subplot(grid[0]), dynamics)
    places = grid[1].subgridspec(max(rows, 2), _ACROSS)
    for number, (mode, fields) in enumerate(zip(dynamics["modes"], shapes, strict=False)):
        axes = panels.draw_thumbnail(figure, places[number], fields)
        axes.set_title(_caption(number + 1, mode), fontsize="small", y=1.0, color=_colour(mode))
    verdict = "stable" if dynamics["stable"] else f"growth rate {dynamics['growth_rate']:.6g}"
    title = wrap_text(str(record["problem"].get("title", "")), figure.get_figwidth())
    figure.suptitle(f"{title}\n{dynamics['kind']}: {verdict}", fontsize=11, **PLAIN_TEXT)
    return figure


def _draw_rates(axes: Axes, dynamics: dict[str, Any]) -> None:
    """Draw each rate, and hollow those that its symmetry implies."""
    modes, signs = dynamics["modes"], (1,) if dynamics["kind"] == "heat" else (1, -1)
    axes.axvline(0, color="0.5", linewidth=0.8)
    for number, mode in enumerate(modes, 1):
        growth, frequency, colour = mode["growth"], mode["frequency"], _colour(mode)
        for place in {(s * growth, t * frequency) for s in signs for t in signs}:
            axes.plot(*place, "o", color=colour, markerfacecolor="white", markersize=5)
        axes.plot(growth, frequency, "o", color=colour, markersize=5, zorder=3)
        offset = ((7, -3), (-14, -3)) if frequency else ((-3, 7), (-3, -13))
        axes.annotate(
            str(number),
            (growth, frequency),
            offset[1 - number % 2],
            textcoords="offset points",
            size=8,
        )
    if not modes:
        note = "no mode but those of symmetries\nand of the continuum"
        axes.text(0.5, 0.6, note, ha="center", backgroundcolor="w", transform=axes.transAxes)
    if not any(mode["growth"] for mode in modes):
        axes.set(xlim=(-1, 1), xticks=[0])
    if not any(mode["frequency"] for mode in modes):
        axes.set(ylim=(-1, 1), yticks=[0])
    panels.style_plot(axes)
    axes.margins(0.1)
    axes.set(xlabel="growth", ylabel="frequency")


def _caption(number: int, mode: dict[str, Any]) -> str:
    numbers = [f"{key} {mode[key]:.5g}" for key in ("growth", "frequency") if mode[key]]
    notes = [f"×{mode['multiplicity']}"] * (mode["multiplicity"] > 1)
    notes += [f"angular {mode['angular_mode']}"] if "angular_mode" in mode else []
    return "\n".join([", ".join([f"mode {number}", *notes]), *numbers])


def _colour(mode: dict[str, Any]) -> str:
    return WARNING_COLOUR if mode["growth"] > 0 else LINE_COLOUR
