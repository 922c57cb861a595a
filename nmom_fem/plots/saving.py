"""Writing pictures. Only rank 0 draws, and only it pays for importing matplotlib."""

import io
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from dolfinx import fem

from nmom_fem.errors import InputError
from nmom_fem.plots.sampling import Curve, View, views
from nmom_fem.runtime.atomic import PathLike, write_bytes
from nmom_fem.runtime.parallel import on_root

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOTS_PER_INCH = 170


def save_figure(figure: "Figure", path: PathLike) -> None:
    """Write a figure atomically, in the format that the suffix names. Serial."""
    kind = Path(path).suffix.lstrip(".").lower() or "png"
    if kind not in figure.canvas.get_supported_filetypes():
        raise InputError(f"cannot write the picture {path}: name it .png, .pdf or .svg")
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # a glyph that the font lacks, say
        figure.savefig(content, format=kind, dpi=_DOTS_PER_INCH)
    write_bytes(path, content.getvalue())


def write_solution(path: PathLike, u: fem.Function, record: dict[str, Any]) -> None:
    """A curve, contours, cuts through the peak or a surface, for each component. Collective."""
    sampled = views(u)

    def draw() -> None:
        from nmom_fem.plots.solutions import solution_figure

        save_figure(solution_figure(sampled, record), path)

    on_root(u.function_space.mesh.comm, draw)


def write_history(
    path: PathLike, history: Sequence[Mapping[str, Any]], record: dict[str, Any]
) -> None:
    """The energy above the final one, and the gradient's norm, by iteration. Serial."""
    from nmom_fem.plots.solutions import history_figure

    save_figure(history_figure(history, record), path)


def write_gallery(
    path: PathLike,
    functions: Sequence[fem.Function],
    titles: Sequence[str],
    *,
    columns: int | None = None,
) -> None:
    """A grid of solutions on any meshes of the same ranks; a solid shows one cut. Collective."""
    if columns is not None and columns < 1:
        raise InputError(f"a gallery needs at least one column, not {columns}")
    sampled = _one_view_each(functions, titles)

    def draw() -> None:
        from nmom_fem.plots.solutions import gallery_figure

        save_figure(gallery_figure(sampled, titles, columns), path)

    on_root(functions[0].function_space.mesh.comm, draw)


def write_profiles(
    path: PathLike, functions: Sequence[fem.Function], labels: Sequence[str], title: str
) -> None:
    """Several functions of one variable in one plot. Collective."""
    if any(u.function_space.mesh.geometry.dim != 1 for u in functions):
        raise InputError("profiles can be drawn only of functions on an interval")
    curves = cast("list[list[Curve]]", _one_view_each(functions, labels))

    def draw() -> None:
        from nmom_fem.plots.solutions import profiles_figure

        save_figure(profiles_figure(curves, labels, title), path)

    on_root(functions[0].function_space.mesh.comm, draw)


def _one_view_each(functions: Sequence[fem.Function], names: Sequence[str]) -> list[list[View]]:
    """For each function, one view of each component."""
    if not functions or len(functions) != len(names):
        raise InputError(f"cannot draw {len(functions)} functions under {len(names)} names")
    return [[view for (view,) in views(u, every_cut=False)] for u in functions]
