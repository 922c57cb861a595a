"""The picture of a barrier: the energy along its path, with the saddle and the two minima."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nmom_fem.plots import panels
from nmom_fem.plots.panels import LINE_COLOUR, PLAIN_TEXT, WARNING_COLOUR
from nmom_fem.plots.sampling import Curve, View
from nmom_fem.runtime.parallel import Array

_DEEPEST = 3  # barriers below the summit; a longer fall would make it too small to see


def path_figure(
    distances: list[float], states: list[dict[str, View]], record: dict[str, Any]
) -> Figure:
    """Draw the energy, and below it a row of the three states for each field."""
    names, (first, last) = list(states[0]), record["ends"]
    figure = Figure(figsize=(10.5, 3.8 + 3 * len(names)), layout="constrained")
    grid = figure.add_gridspec(1 + len(names), 3)
    energy = figure.add_subplot(grid[0, :])
    _draw_energy(energy, np.array(distances), np.array(record["path"]) - first["energy"])
    title = panels.wrap_text(str(record["problem"].get("title", "")), figure.get_figwidth())
    energy.set_title(f"{title}\nbarrier {record['barrier']:.7g}", fontsize=11, **PLAIN_TEXT)
    captions = {"first minimum": first, "saddle": record, "second minimum": last}
    for row, name in enumerate(names, 1):
        views = [state[name] for state in states]
        drawn = panels.draw_field(figure, [grid[row, k] for k in range(3)], views, name)
        for axes, (caption, facts) in zip(drawn, captions.items(), strict=True):
            axes.set_title(f"{caption}, E = {facts['energy']:.7g}", fontsize="medium")
        if isinstance(views[0], Curve):
            limits = np.array([axes.get_ylim() for axes in drawn])
            for axes in drawn:
                axes.set_ylim(limits.min(), limits.max())
    return figure


def _draw_energy(axes: Axes, distances: Array, energies: Array) -> None:
    axes.plot(distances, energies, color=LINE_COLOUR, marker="o", markersize=3)
    top, summits = int(energies.argmax()), 1 + np.flatnonzero(np.diff(np.diff(energies) > 0))[::2]
    axes.plot(distances[summits], energies[summits], "o", color=WARNING_COLOUR, label="saddle")
    panels.style_plot(axes)
    axes.margins(x=0.01)
    axes.set(xlabel="distance along the path, in L²", ylabel="energy above the first minimum")
    floor = (1 - _DEEPEST) * energies[top]
    if energies[-1] < 2 * floor:
        last = np.flatnonzero(energies > floor)[-1] + 1
        axes.set(xlim=(-0.01 * distances[last], distances[last]), ylim=(floor, 1.2 * energies[top]))
        note = f"it falls on to {energies[-1]:.6g}, at the distance 1"
        axes.text(0.01, 0.04, note, transform=axes.transAxes, color="0.3")
    axes.legend(loc="upper right", frameon=False)
