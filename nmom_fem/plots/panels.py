"""Drawing sampled views with matplotlib. Importing this module is slow, so it is done late."""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import BoundaryNorm, Colormap, Normalize
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from nmom_fem.plots.sampling import Curve, Section, Shell, View
from nmom_fem.runtime.parallel import Array

# Titles and labels are the user's text: a dollar sign in them is a dollar sign.
PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
# Italics rather than formulas, whose parser takes as long to start as a picture to draw.
_SYMBOL: dict[str, Any] = {"style": "italic", "rotation": 0, "verticalalignment": "center"}
LINE_COLOUR, WARNING_COLOUR = "#1f4e8c", "#b2182b"

_SIGN_CHANGE_SHARE = 0.01  # of the height; less of the other sign is discretisation error
_FLAT = 1e-5  # of the height: a smaller variation is drawn as none


@dataclass(frozen=True)
class Scale:
    """The bands of colour for one field."""

    levels: Array
    colours: Colormap
    is_cyclic: bool = False

    @staticmethod
    def fitting(fields: list[Array]) -> "Scale":
        finite = np.concatenate([field[np.isfinite(field)] for field in fields])
        low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 1.0)
        size = max(-low, high) or 1.0
        if min(-low, high) > _SIGN_CHANGE_SHARE * size:
            return Scale(np.asarray(MaxNLocator(24).tick_values(-size, size)), colormaps["RdBu_r"])
        low, high = (0.0 if abs(end) < _SIGN_CHANGE_SHARE * size else end for end in (low, high))
        if high - low < _FLAT * size:
            low, high = low - 0.05 * size, high + 0.05 * size
        bands = MaxNLocator(24, steps=[1, 2, 2.5, 5, 10])
        return Scale(np.asarray(bands.tick_values(low, high)), colormaps["viridis"])

    @property
    def norm(self) -> Normalize:
        return BoundaryNorm(self.levels, self.colours.N, clip=True)

    @property
    def smooth_norm(self) -> Normalize:
        """A continuous norm, for flat-coloured triangles, on which bands would be jagged."""
        return Normalize(self.levels[0], self.levels[-1])


def new_figure(width: float, height: float) -> Figure:
    layout = ConstrainedLayoutEngine(h_pad=0.08, w_pad=0.1, compress=True)
    return Figure(figsize=(width, height), layout=layout)


def wrap_text(text: str, inches: float) -> str:
    """Wrap `text` to a width in inches, and blank out unprintable characters."""
    printable = "".join(c if c.isprintable() or c == "\n" else " " for c in text)
    lines = printable.split("\n")
    return "\n".join(textwrap.fill(line, int(10.5 * inches), max_lines=3) for line in lines)


def panel_size(view: View) -> tuple[float, float]:
    """The width and height of a view's panel in inches, with room for labels."""
    if isinstance(view, Section):
        width, height = (np.ptp(ticks) for ticks in view.ticks)
        stretch = float(np.clip(width / height, 0.6, 2.5))
        return 0.7 + 3.6 * stretch**0.5, 0.5 + 3.6 / stretch**0.5
    return (5.6, 3.6) if isinstance(view, Curve) else (5.2, 4.6)


def draw_field(
    figure: Figure, places: list[SubplotSpec], views: list[View], name: str
) -> list[Axes]:
    """Draw one component in each of its views, with one colour bar for them all."""
    pairs = zip(places, views, strict=True)
    panels = [figure.add_subplot(place, projection=projection_for(view)) for place, view in pairs]
    fill_panels(panels, views, name)
    return panels


def draw_thumbnail(figure: Figure, place: SubplotSpec, fields: dict[str, View]) -> Axes:
    """Draw the shape of a solution, with no scales: all its curves, or else its first field."""
    (name, view), *others = fields.items()
    axes = figure.add_subplot(place, projection=projection_for(view))
    fill_panels([axes], [view], name, with_scale=False)
    if not isinstance(view, Curve):
        axes.set_axis_off()
        return axes
    for number, (_, other) in enumerate(others, 1):
        assert isinstance(other, Curve)
        axes.plot(other.x, other.values, color=f"C{number}")
        axes.autoscale(axis="y")
    axes.set(xlabel="", ylabel="", xticks=[])
    axes.tick_params(labelsize="x-small")
    axes.locator_params(axis="y", nbins=3)
    return axes


def projection_for(view: View) -> str | None:
    return "3d" if isinstance(view, Shell) and not view.is_flat else None


def fill_panels(panels: list[Axes], views: list[View], name: str, with_scale: bool = True) -> None:
    scale = Scale.fitting([v.samples if isinstance(v, Section) else v.values for v in views])
    if name.startswith("phase"):
        scale = Scale(np.linspace(-np.pi, np.pi, 25), colormaps["twilight_shifted"], is_cyclic=True)
    for axes, view in zip(panels, views, strict=True):
        match view:
            case Curve():
                axes.plot(view.x, view.values, color=LINE_COLOUR)
                style_plot(axes)
                name_axes(axes, view.axis, name)
                if np.nanmax(view.values) - np.nanmin(view.values) < _FLAT * np.ptp(scale.levels):
                    axes.set_ylim(scale.levels[0], scale.levels[-1])  # or rounding would fill it
            case Section():
                _draw_section(axes, view, scale)
            case Shell():
                (_draw_graph if view.is_flat else _draw_shell)(axes, view, scale)
    if with_scale and not isinstance(views[0], Curve):
        _colour_bar(panels, scale, name, is_smooth=scale.is_cyclic or isinstance(views[0], Shell))


def name_axes(axes: Axes, across: str, up: str) -> None:
    axes.set_xlabel(across, labelpad=8, **_SYMBOL)
    axes.set_ylabel(up, labelpad=8, **_SYMBOL).set_rotation(90 if len(up) > 3 else 0)


def style_plot(axes: Axes) -> None:
    axes.margins(x=0)
    axes.grid(color="0.9", linewidth=0.6)
    axes.spines[["top", "right"]].set_visible(False)


def _colour_bar(panels: list[Axes], scale: Scale, name: str, is_smooth: bool) -> None:
    in_space = panels[0].name == "3d"
    levels = scale.levels
    first = int(np.argmin(np.abs(levels)))
    every = next(n for n in (2, 4, 5) if len(levels) <= 7 * n)
    room: dict[str, Any] = {"pad": 0.1, "shrink": 0.7} if in_space else {"pad": 0.04 / len(panels)}
    bar = panels[0].figure.colorbar(
        ScalarMappable(scale.smooth_norm if is_smooth else scale.norm, scale.colours),
        ax=panels,
        ticks=levels[first % every :: every],
        **room,
    )
    if scale.is_cyclic:
        bar.set_ticks([-np.pi, 0, np.pi], labels=["−π", "0", "π"])
    bar.minorticks_off()
    bar.ax.set_xlabel(name, labelpad=12, loc="left" if len(name) > 3 else "center", **_SYMBOL)


def _draw_section(axes: Axes, section: Section, scale: Scale) -> None:
    values = np.clip(section.values.T, scale.levels[0], scale.levels[-1])
    if scale.is_cyclic:  # contours would pile up where the phase wraps round
        values = np.where(section.is_inside.T, values, np.nan)
        axes.pcolormesh(*section.ticks, values, cmap=scale.colours, norm=scale.smooth_norm)
    elif np.isfinite(values).any() and section.outline:
        # A sample on the lowest level would be left blank by rounding.
        levels = scale.levels.copy()
        levels[[0, -1]] += 1e-6 * np.ptp(levels) * np.array([-1, 1])
        bands = axes.contourf(*section.ticks, values, levels, cmap=scale.colours, norm=scale.norm)
        inside = Path.make_compound_path(*map(Path, section.outline))
        bands.set_clip_path(inside, axes.transData)
    axes.add_collection(LineCollection(section.outline, colors="0.1", linewidths=0.9))
    margin = 0.02 * max(np.ptp(ticks) for ticks in section.ticks)
    x_range, y_range = ((ticks[0] - margin, ticks[-1] + margin) for ticks in section.ticks)
    axes.set(xlim=x_range, ylim=y_range, aspect="equal")
    name_axes(axes, section.axes[0], section.axes[1])
    # A fixed height spares matplotlib from measuring the axes again and again.
    axes.set_title(section.caption, fontsize="medium", y=1.0)
    axes.locator_params(nbins=5, steps=[1, 2, 5, 10])
    axes.spines[["top", "right"]].set_visible(False)


def _draw_graph(axes: Axes, graph: Shell, scale: Scale) -> None:
    colours = scale.colours(scale.smooth_norm(np.nan_to_num(graph.values)))
    lines = LineCollection(
        list(graph.simplices[..., :2]), colors=colours, linewidths=4, capstyle="round"
    )
    axes.add_collection(lines)
    axes.autoscale_view()
    axes.set_aspect("equal", adjustable="datalim")
    name_axes(axes, "x", "y")
    axes.spines[["top", "right"]].set_visible(False)


def _draw_shell(axes: Any, shell: Shell, scale: Scale) -> None:
    values, corners = np.nan_to_num(shell.values), shell.simplices
    colours = scale.colours(scale.smooth_norm(values))
    low, high = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
    sides = np.maximum(high - low, 0.2 * np.max(high - low))
    elevation, azimuth = _viewpoint(corners[np.argmax(np.abs(values)), 0] - (low + high) / 2)
    if corners.shape[1] == 2:
        axes.add_collection3d(Line3DCollection(corners, colors=colours, linewidths=3))
    else:
        colours[:, :3] *= _lighting(corners, elevation + 20, azimuth - 25)[:, None]
        axes.add_collection3d(Poly3DCollection(corners, facecolors=colours, antialiased=False))
    ranges = (low + high + np.outer([-1, 1], sides)).T / 2
    axes.set(xlim=ranges[0], ylim=ranges[1], zlim=ranges[2])
    for name, axis, side in zip("xyz", (axes.xaxis, axes.yaxis, axes.zaxis), sides, strict=True):
        axis.set_rotate_label(False)
        axis.set_label_text(name, **_SYMBOL)
        ticks = max(round(5 * side / sides.max()), 3)
        axis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10], prune="both"))
    axes.set_box_aspect(sides, zoom=0.8)
    axes.view_init(elevation, azimuth)


def _viewpoint(peak: Array) -> tuple[float, float]:
    """The elevation and azimuth, in degrees, of the diagonal that faces the peak."""
    below = peak[2] < -0.5 * np.linalg.norm(peak)
    quadrant = np.floor(np.arctan2(peak[1], peak[0]) / (np.pi / 2))
    return -28.0 if below else 28.0, float(90 * quadrant + 40)


def _lighting(triangles: Array, elevation: float, azimuth: float) -> Array:
    """Each triangle's brightness, lit from both sides since a mesh's triangles face either way."""
    up, around = np.radians([elevation, azimuth])
    light = [np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)]
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    lengths = np.maximum(np.linalg.norm(normals, axis=1), np.finfo(np.float64).tiny)
    return 0.7 + 0.3 * np.minimum(np.abs(normals @ light) / lengths, 1.0)
