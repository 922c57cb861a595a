"""Writing and showing pictures. Only rank 0 draws, and only it pays for importing matplotlib."""

import io
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dolfinx import fem
from mpi4py import MPI

from nmom_fem.errors import InputError, NmomError, OutputError
from nmom_fem.plots.sampling import sample_fields, sample_summary
from nmom_fem.problem.fields import Field, field_of
from nmom_fem.runtime.advice import first_line
from nmom_fem.runtime.atomic import PathLike, write_bytes
from nmom_fem.runtime.parallel import on_root, shared_failure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DOTS_PER_INCH = 170
_MOST_MODES = 12  # whose shapes are drawn


def _import_matplotlib() -> Any:
    """Import matplotlib, even where Jupyter has named a backend that it lacks."""
    backend = None if "matplotlib" in sys.modules else os.environ.pop("MPLBACKEND", None)
    try:
        import matplotlib
    finally:
        os.environ.update({} if backend is None else {"MPLBACKEND": backend})
    if backend:
        with suppress(ValueError):
            matplotlib.rcParams["backend"] = backend
    return matplotlib


@contextmanager
def default_style() -> Iterator[None]:
    """Set aside the user's matplotlibrc, which may ask for LaTeX or for missing fonts."""
    matplotlib = _import_matplotlib()
    with matplotlib.rc_context(), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # a glyph that the font lacks, say
        matplotlib.rcdefaults()
        yield


def save_figure(figure: "Figure", path: PathLike) -> None:
    """Write a figure atomically, in the format that the suffix names. Serial."""
    kind = Path(path).suffix.lstrip(".").lower() or "png"
    if kind not in figure.canvas.get_supported_filetypes():
        raise InputError(f"cannot write the picture {path}: name it .png, .pdf or .svg")
    content = io.BytesIO()
    with default_style():
        figure.savefig(content, format=kind, dpi=_DOTS_PER_INCH)
    write_bytes(path, content.getvalue())


def write_picture(comm: MPI.Comm, path: PathLike, draw: Callable[[], "Figure"]) -> None:
    """Rank 0 draws; any failure of that is raised on every rank."""

    def write() -> None:
        try:
            with default_style():
                save_figure(draw(), path)
        except NmomError:
            raise
        except Exception as error:
            raise OutputError(f"cannot draw it: {first_line(error)}") from error

    on_root(comm, write)


@contextmanager
def sparing_the_numbers(comm: MPI.Comm, name: str, failures: list[str]) -> Iterator[None]:
    """Turn a picture's failure, if every rank has it, into a line of `failures`."""
    shared = NmomError if comm.size > 1 else Exception
    try:
        yield
    except shared as error:
        failures.append(f"{name} was not written: {first_line(error)}")


def write_solution(path: PathLike, u: fem.Function, record: dict[str, Any]) -> None:
    """Draw a curve, contours, cuts through the peak or a surface, for each field. Collective."""
    fields = sample_fields(u, field_of(record))

    def draw() -> "Figure":
        from nmom_fem.plots.solutions import solution_figure

        return solution_figure(fields, record)

    write_picture(u.function_space.mesh.comm, path, draw)


def write_history(
    path: PathLike,
    history: Sequence[Mapping[str, Any]],
    record: dict[str, Any],
    comm: MPI.Comm = MPI.COMM_SELF,
) -> None:
    """Draw the energy above the final one, and the gradient's norm, by iteration."""

    def draw() -> "Figure":
        from nmom_fem.plots.solutions import history_figure

        return history_figure(history, record)

    write_picture(comm, path, draw)


def write_gallery(
    path: PathLike, functions: Sequence[fem.Function], titles: Sequence[str], field: Field
) -> None:
    """Draw a grid of solutions on any meshes; a solid shows one cut. Collective."""
    sampled = [sample_fields(u, field, every_cut=False) for u in functions]

    def draw() -> "Figure":
        from nmom_fem.plots.solutions import gallery_figure

        return gallery_figure(sampled, titles)

    write_picture(functions[0].function_space.mesh.comm, path, draw)


def write_path(
    path: PathLike, distances: list[float], shown: Sequence[fem.Function], record: dict[str, Any]
) -> None:
    """Draw the energy along a path, over its first minimum, saddle and last. Collective."""
    sampled = [sample_summary(u, field_of(record)) for u in shown]

    def draw() -> "Figure":
        from nmom_fem.plots.paths import path_figure

        return path_figure(distances, sampled, record)

    write_picture(shown[0].function_space.mesh.comm, path, draw)


def write_spectrum(
    path: PathLike, shapes: Mapping[str, fem.Function], record: dict[str, Any], comm: MPI.Comm
) -> None:
    """Draw the rates of the dynamics, with the first function of each mode. Collective."""
    firsts = {name.partition("_")[0]: u for name, u in reversed(list(shapes.items())[1:])}
    sampled = [sample_summary(u, Field()) for u in [*firsts.values()][::-1][:_MOST_MODES]]

    def draw() -> "Figure":
        from nmom_fem.plots.spectra import spectrum_figure

        return spectrum_figure(record, sampled)

    write_picture(comm, path, draw)


def new_axes(projection: str | None = None) -> "Axes":
    """Make axes in a figure of pyplot, which a notebook or `plt.show` displays."""
    _import_matplotlib()
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained").add_subplot(projection=projection)


def show_solution(u: fem.Function, record: dict[str, Any], axes: "Axes | None") -> "Axes | None":
    """Draw a solution in one panel. Collective."""
    fields, comm = sample_summary(u, field_of(record)), u.function_space.mesh.comm
    with shared_failure(comm):
        if comm.rank == 0:
            _import_matplotlib()
            from nmom_fem.plots.panels import projection_for
            from nmom_fem.plots.solutions import draw_summary

            axes = axes or new_axes(projection_for(next(iter(fields.values()))))
            draw_summary(axes, fields, record)
    return axes if comm.rank == 0 else None
