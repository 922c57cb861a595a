"""Plots of a sweep and of a critical curve. Serial."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nmom_fem.plots.panels import PLAIN_TEXT, wrap_text
from nmom_fem.runtime.parallel import Array

_DOTS: dict[str, Any] = {"marker": "o", "markersize": 3.5, "linewidth": 1}
_LABELS = {"max_value": "peak, max u", "asymmetry": "asymmetry μ"}

type Fit = tuple[str, Callable[[Array], Array]] | None


def sweep_figure(parameter: str, rows: Sequence[dict[str, Any]], title: str) -> Figure:
    """Plot energy, peak, asymmetry or angular momentum, and any growth against the parameter."""
    known = [
        key
        for key in ("angular_momentum", "asymmetry")
        if any(r.get(key) is not None for r in rows)
    ]
    keys = ["energy", "max_value", *known[:1]]
    keys += ["growth_rate"] * any(row.get("dynamics") for row in rows)
    figure = Figure(figsize=(6.4, 2.3 * len(keys) + 0.6), layout="constrained")
    for axes, key in zip(figure.subplots(len(keys), sharex=True), keys, strict=True):
        draw_sweep(axes, parameter, rows, key)
        axes.label_outer()
    figure.suptitle(wrap_text(title, 6), **PLAIN_TEXT)
    return figure


def draw_sweep(axes: Axes, parameter: str, rows: Sequence[dict[str, Any]], key: str) -> None:
    """Plot `key` against the parameter, with a red line at each failed point."""
    rows = sorted(rows, key=lambda row: row["value"])
    values = np.array([row.get(key) if row["converged"] else None for row in rows], dtype=float)
    axes.plot([row["value"] for row in rows], values, **_DOTS)
    failed = [row["value"] for row in rows if not row["converged"]]
    lines = [axes.axvline(value, color="tab:red", linestyle=":") for value in failed]
    if lines:
        axes.legend(lines[:1], ["failed"])
    known = values[np.isfinite(values)]
    if key != "asymmetry" and len(known) and known.max() > 100 * known.min() > 0:
        axes.set_yscale("log")
    axes.set_xlabel(parameter, **PLAIN_TEXT)
    axes.set_ylabel(_LABELS.get(key, key.replace("_", " ")))
    axes.grid(alpha=0.3)


def critical_figure(p: Array, critical: Array, fit: Fit, title: str) -> Figure:
    """Plot l* against p, and beside it (p - 1) l*, in which the errors of the fit show."""
    figure = Figure(figsize=(9.6, 3.9), layout="constrained")
    plain, scaled = figure.subplots(1, 2)
    draw_critical(plain, p, critical, fit)
    draw_critical(scaled, p, critical, fit, is_scaled=True)
    if np.ptp(np.log((p - 1) * critical)) > 1:
        scaled.set_yscale("log")
    figure.legend(*plain.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.suptitle(title)
    return figure


def draw_critical(axes: Axes, p: Array, critical: Array, fit: Fit, is_scaled: bool = False) -> None:
    axes.plot(p, (p - 1) ** is_scaled * critical, label="computed", linestyle="none", **_DOTS)
    if fit is not None:
        dense = np.linspace(p.min(), p.max(), 300)
        axes.plot(dense, (dense - 1) ** is_scaled * fit[1](dense), label=fit[0], linewidth=1.2)
    axes.set(xlabel="p", ylabel="(p − 1) l*" if is_scaled else "l*")
    axes.grid(alpha=0.3)
