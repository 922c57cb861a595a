"""Whole figures, built on one rank from sampled views and from histories."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nmom_fem.errors import InputError
from nmom_fem.plots import panels
from nmom_fem.plots.panels import PLAIN_TEXT, new_figure, wrap_text
from nmom_fem.plots.sampling import Curve, View
from nmom_fem.runtime.parallel import Array

_COLOUR_BAR_INCHES = 0.9
_MOST_MARKERS = 60  # on a line; more would run together


def solution_figure(fields: dict[str, list[View]], record: dict[str, Any]) -> Figure:
    """Draw a row of views for each component; or, with one view, the components side by side."""
    views, names = next(iter(fields.values())), list(fields)
    across = 1 if len(views) > 1 else 2 if "phase0" in names else _columns(len(names))
    down = math.ceil(len(names) / across)
    widths, heights = np.array([panels.panel_size(view) for view in views]).T
    shrink = 1.0 if len(views) * len(names) == 1 else 0.8
    figure = new_figure(
        across * (shrink * widths.sum() + _COLOUR_BAR_INCHES),
        down * (shrink * heights.max() + 0.3) + 0.4,
    )
    grid = figure.add_gridspec(down, across * len(views))
    for component, name in enumerate(names):
        places = [grid[component * len(views) + index] for index in range(len(views))]
        panels.draw_field(figure, places, fields[name], _subscript(name))
    _add_title(figure, record)
    return figure


def draw_summary(axes: Axes, fields: dict[str, View], record: dict[str, Any]) -> None:
    """Draw one view of the solution into the user's own axes."""
    (name, view), *others = fields.items()
    if (axes.name == "3d") != (panels.projection_for(view) == "3d"):
        raise InputError(
            "a surface in space needs axes with projection='3d', and nothing else does"
        )
    if isinstance(view, Curve):
        for name, curve in fields.items():
            assert isinstance(curve, Curve)
            axes.plot(curve.x, curve.values, label=_subscript(name))
        panels.name_axes(axes, view.axis, "u")
    else:
        panels.fill_panels([axes], [view], name)
    if others:
        axes.legend()
    title = "\n".join(filter(None, [record["problem"].get("title"), axes.get_title()]))
    axes.set_title(wrap_text(title, 5.5), **PLAIN_TEXT)


def gallery_figure(functions: list[dict[str, list[View]]], titles: Sequence[str]) -> Figure:
    """Draw one panel for each component of each function."""
    fields = [
        (view, title, _subscript(name))
        for views, title in zip(functions, titles, strict=True)
        for name, (view,) in views.items()
    ]
    across = _columns(len(fields))
    down = math.ceil(len(fields) / across)
    width, height = 0.72 * np.max([panels.panel_size(view) for view, _, _ in fields], axis=0)
    figure = new_figure(across * (width + _COLOUR_BAR_INCHES), down * (height + 0.4))
    grid = figure.add_gridspec(down, across)
    for index, (view, title, name) in enumerate(fields):
        (axes,) = panels.draw_field(figure, [grid[index]], [view], name)
        text = "\n".join(filter(None, [title, axes.get_title()]))
        axes.set_title(wrap_text(text, width + 0.5), fontsize="medium", y=1.0, **PLAIN_TEXT)
    return figure


def history_figure(history: Sequence[Mapping[str, Any]], record: dict[str, Any]) -> Figure:
    iterations, energies, gradients = (
        np.array([row.get(key) for row in history], dtype=np.float64)
        for key in ("iteration", "energy", "gradient_norm")
    )
    figure = Figure(figsize=(8.6, 3.9))
    # Fixed margins: measuring the labels of logarithmic axes takes longer than drawing them.
    left, right = figure.subplots(
        1, 2, gridspec_kw={"left": 0.09, "right": 0.98, "bottom": 0.13, "top": 0.82, "wspace": 0.27}
    )
    with np.errstate(invalid="ignore"):
        _draw_semilog(left, iterations, energies - energies[-1:], "energy above the final one")
    _draw_semilog(right, iterations, gradients, "gradient norm")
    _add_title(figure, record)
    return figure


def _draw_semilog(axes: Axes, iterations: Array, values: Array, label: str) -> None:
    """Plot on a logarithmic axis, labelled without the formula parser, which is slow to start."""
    shown = np.isfinite(values) & (values > 0)
    exponents = np.log10(values, out=np.full(len(values), np.nan), where=shown)
    marker = "o" if len(values) <= _MOST_MARKERS else ""
    axes.plot(iterations, exponents, color=panels.LINE_COLOUR, marker=marker, markersize=3.5)
    panels.style_plot(axes)
    axes.set(xlabel="iteration", ylabel=label)
    if len(iterations):
        margin = max(0.02 * np.ptp(iterations), 0.5)
        axes.set_xlim(iterations.min() - margin, iterations.max() + margin)
    axes.xaxis.set_major_locator(MaxNLocator(7, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    if not shown.any():
        axes.set_yticks([])
        axes.text(
            0.5, 0.5, "nothing above zero", ha="center", color="0.4", transform=axes.transAxes
        )
        return
    axes.set_ylim(np.floor(np.nanmin(exponents) - 0.1), np.ceil(np.nanmax(exponents) + 0.1))
    axes.yaxis.set_major_locator(MaxNLocator(7, integer=True))
    superscripts = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
    axes.yaxis.set_major_formatter(
        lambda value, _: "10" + str(round(value)).translate(superscripts)
    )


def _add_title(figure: Figure, record: dict[str, Any]) -> None:
    title = wrap_text(str((record.get("problem") or {}).get("title", "")), figure.get_figwidth())
    energy = record.get("energy")
    facts = [] if energy is None else [f"energy {energy:.7g}"]
    failed = not record.get("converged", True)
    text = "\n".join(filter(None, [title, ", ".join(facts + ["not converged"] * failed)]))
    colour = panels.WARNING_COLOUR if failed else "black"
    figure.suptitle(text, color=colour, fontsize=11, linespacing=1.4, **PLAIN_TEXT)


def _subscript(name: str) -> str:
    return name.translate(str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉"))


def _columns(panels: int) -> int:
    return panels if panels <= 3 else math.ceil(math.sqrt(panels))
