"""Plots of a sweep and of a critical curve. Serial."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from nmom_fem.plots.saving import save_figure
from nmom_fem.runtime.atomic import PathLike
from nmom_fem.runtime.parallel import Array

_DOTS: dict[str, Any] = {"marker": "o", "markersize": 3.5, "linewidth": 1}


def write_bifurcation_diagram(
    path: PathLike, parameter: str, rows: Sequence[dict[str, Any]], title: str
) -> None:
    """Energy, peak and asymmetry against the parameter; failed points are red lines."""
    panels = {"energy": "energy", "max_value": "peak, max u", "asymmetry": "asymmetry μ"}
    if all(row["asymmetry"] is None for row in rows):
        del panels["asymmetry"]
    rows = sorted(rows, key=lambda row: row[parameter])
    figure = Figure(figsize=(6.4, 2.3 * len(panels) + 0.6), layout="constrained")
    for axes, (key, label) in zip(
        figure.subplots(len(panels), sharex=True), panels.items(), strict=True
    ):
        values = np.array([row[key] if row["converged"] else None for row in rows], dtype=float)
        axes.plot([row[parameter] for row in rows], values, **_DOTS)
        for row in rows:
            if not row["converged"]:
                axes.axvline(row[parameter], color="tab:red", linestyle=":", label="failed")
        known = values[np.isfinite(values)]
        if key != "asymmetry" and len(known) and known.max() > 100 * known.min() > 0:
            axes.set_yscale("log")
        axes.set_ylabel(label)
        axes.grid(alpha=0.3)
    handles, labels = axes.get_legend_handles_labels()
    if handles:
        axes.legend(handles[:1], labels[:1])
    axes.set_xlabel(parameter, parse_math=False)
    figure.suptitle(title, parse_math=False, wrap=True)
    save_figure(figure, path)


def write_critical_curve(
    path: PathLike,
    p: Array,
    critical: Array,
    fit: tuple[str, Callable[[Array], Array]] | None,
    title: str,
) -> None:
    """l* against p, and (p - 1) l*, in which the fit's faults show."""
    figure = Figure(figsize=(9.6, 3.9), layout="constrained")
    plain, scaled = figure.subplots(1, 2)
    dense = np.linspace(p.min(), p.max(), 300)
    for axes, label, factor in (
        (plain, "l*", np.ones_like),
        (scaled, "(p − 1) l*", lambda q: q - 1),
    ):
        axes.plot(p, factor(p) * critical, label="computed", linestyle="none", **_DOTS)
        if fit is not None:
            axes.plot(dense, factor(dense) * fit[1](dense), label=fit[0], linewidth=1.2)
        axes.set(xlabel="p", ylabel=label)
        axes.grid(alpha=0.3)
    if np.ptp(np.log((p - 1) * critical)) > 1:
        scaled.set_yscale("log")
    figure.legend(*plain.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.suptitle(title)
    save_figure(figure, path)
