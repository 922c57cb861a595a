"""The critical l of the Hénon equation for many p, shared among the ranks, with its fit."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from functools import partial
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI
from scipy.optimize import least_squares

from nmom_fem import validation
from nmom_fem.discrete.spaces import HIGHEST_DEGREE
from nmom_fem.errors import InputError, Stopped
from nmom_fem.plots.saving import new_axes, write_picture
from nmom_fem.problem.named.equations import check_p
from nmom_fem.runtime import signals
from nmom_fem.runtime.atomic import PathLike
from nmom_fem.runtime.parallel import Array, on_root, shared_failure
from nmom_fem.runtime.progress import Progress
from nmom_fem.storage.journal import Folders, Journal, Layout, Record
from nmom_fem.storage.tables import write_csv
from nmom_fem.studies.critical.reduced import DIMENSIONS
from nmom_fem.studies.critical.threshold import (
    ByBisection,
    ByEigenvalue,
    MeshSize,
    NotFoundError,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Cells and degree: along the reduced domain for the eigenvalue, across the whole for bisection.
_DEFAULTS = {
    "eigenvalue": {"interval": (96, 4), "disk": (96, 4), "ball": (96, 4), "square": (24, 4)},
    "bisection": {"interval": (128, 4), "disk": (24, 4), "ball": (12, 3), "square": (24, 4)},
}


@dataclass(frozen=True)
class CriticalCurve:
    """l* against p. A point has `p`, `l`, `error_estimate` (relative), `converged` and `status`."""

    points: list[Record]
    fit: Record | None
    rank: int = field(default=0, repr=False, compare=False)

    def record(self) -> Record:
        return {"points": self.points, "fit": self.fit}

    def plot(self, ax: "Axes | None" = None) -> "Axes | None":
        """Draw l* against p. Returns the Axes on rank 0, and None elsewhere.

        ax: Where to draw; else in a new figure of pyplot.
        """
        if self.rank:
            return None
        ax = ax or new_axes()
        from nmom_fem.plots.parameter_curves import draw_critical

        p, values = _list_found(self.points)
        draw_critical(ax, p, values, _fitted_line(self.fit))
        ax.legend()
        return ax


def critical(
    domain: str,
    p: float | Iterable[float],
    *,
    method: str = "eigenvalue",
    cells: int | None = None,
    degree: int | None = None,
    resolution: float = 1e-4,
    out: PathLike | None = None,
    restart: PathLike | None = None,
    force: bool = False,
    quiet: bool = True,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> CriticalCurve:
    """Find the l beyond which the ground state of -Δu = |x|^l u^p is not symmetric. Collective.

    domain: "interval", "disk", "ball" or "square".
    p: One power, or several.
    method: "eigenvalue", or the paper's "bisection".
    cells: Of the finer of the two meshes that are compared.
    degree: Of the Lagrange elements.
    resolution: The relative width at which bisection stops.
    out: Save points there as they are done; the same call resumes an unfinished curve.
    restart: Take the points that are saved there.
    force: Replace an earlier curve in `out`.
    quiet: Show no progress.
    comm: The ranks, which take a point each.
    """
    mesh = _discretisation(domain, method, cells, degree)
    given: Iterable[Any] = [p] if isinstance(p, Real | str) else p  # type: ignore[assignment]
    powers = [check_p(value, DIMENSIONS[domain]) for value in given]
    if not powers or not 1e-8 <= validation.finite("resolution", resolution) < 1:
        raise InputError("critical needs at least one p, and a resolution from 1e-8 to below 1")
    definition = asdict(mesh) | {"method": method, "p": powers, "resolution": resolution}
    journal = Journal(comm, Layout("critical", "points"), definition, Folders(out, restart, force))
    points = list(journal.earlier)

    def snapshot(folder: Path) -> Record:
        on_root(comm, lambda: write_csv(folder / "critical.csv", points))
        return {
            "points": points,
            "fit": _fit(domain, points) if len(points) == len(powers) else None,
        }

    with ExitStack() as stack:
        with shared_failure(comm):
            is_bisection = method == "bisection"
            locate = ByBisection(mesh, resolution) if is_bisection else ByEigenvalue(mesh, stack)
        journal.keep(_add_points(comm, points, locate, powers, Progress(comm, quiet)), snapshot)
    curve = CriticalCurve(points, _fit(domain, points), comm.rank)
    if any(point["converged"] for point in points):
        journal.write_picture(lambda path: write_picture(comm, path, partial(_draw, domain, curve)))
    return curve


def _discretisation(domain: str, method: str, cells: int | None, degree: int | None) -> MeshSize:
    defaults = _DEFAULTS[validation.one_of("the method of critical", method, _DEFAULTS)]
    usual_cells, usual_degree = defaults[
        validation.one_of("the domain of critical", domain, defaults)
    ]
    return MeshSize(
        domain,
        validation.whole("cells", usual_cells if cells is None else cells, 4, 2000),
        validation.whole("degree", usual_degree if degree is None else degree, 1, HIGHEST_DEGREE),
    )


def _add_points(
    comm: MPI.Comm,
    points: list[Record],
    locate: Callable[[float], tuple[float, float]],
    powers: list[float],
    progress: Progress,
) -> Iterator[None]:
    """Add the missing points, one for each rank at a time, and yield after each round."""
    while len(points) < len(powers):
        with shared_failure(comm):
            if stop := signals.pending():
                raise Stopped("stopped; the points that are done are saved", stop)
            mine = [_point(locate, p) for p in powers[len(points) + comm.rank :][:1]]
        for point in (point for part in comm.allgather(mine) for point in part):
            points.append(point)
            found = f"l = {point['l']:.10g}" if point["converged"] else f"failed: {point['status']}"
            progress.say(f"[{len(points)}/{len(powers)}] p = {point['p']:.10g}: {found}")
        yield


def _point(locate: Callable[[float], tuple[float, float]], p: float) -> Record:
    try:
        value, error = locate(p)
    except (NotFoundError, InputError) as reason:
        return {
            "p": p,
            "l": None,
            "error_estimate": None,
            "converged": False,
            "status": str(reason),
        }
    found = {"l": float(value), "error_estimate": float(error / value)}
    return {"p": p, **found, "converged": True, "status": "converged"}


def _list_found(points: list[Record]) -> Array:
    return (
        np.array([(point["p"], point["l"]) for point in points if point["converged"]])
        .reshape(-1, 2)
        .T
    )


def _evaluate_fit(fit: Record, p: Array) -> Array:
    return fit["k0"] / (p - 1) if "k0" in fit else fit["k1"] * fit["k2"] ** -p / (p - 1)


def _fit(domain: str, points: list[Record]) -> Record | None:
    """Fit the paper's formula by least squares: the interval's, or elsewhere the disk's."""
    if len({point["p"] for point in points if point["converged"]}) < 2:
        return None
    p, values = _list_found(points)
    if domain == "interval":
        k0 = (values / (p - 1)).sum() / ((p - 1) ** -2.0).sum()
        fit: Record = {"formula": "k0 / (p - 1)", "k0": float(k0)}
    else:
        slope, offset = np.polyfit(p, np.log((p - 1) * values), 1)
        logarithms = least_squares(  # which keep both constants positive
            lambda k: _evaluate_fit({"k1": np.exp(k[0]), "k2": np.exp(k[1])}, p) - values,
            [offset, -slope],
            xtol=1e-13,
            ftol=1e-13,
        ).x
        k1, k2 = np.exp(logarithms)
        fit = {"formula": "k1 * k2^(-p) / (p - 1)", "k1": float(k1), "k2": float(k2)}
    return fit | {"mse": float(np.mean((_evaluate_fit(fit, p) - values) ** 2))}


def _fitted_line(fit: Record | None) -> tuple[str, Callable[[Array], Array]] | None:
    if fit is None:
        return None
    constants = ", ".join(f"{k} = {fit[k]:.5g}" for k in ("k0", "k1", "k2") if k in fit)
    return f"{fit['formula']}, {constants}", partial(_evaluate_fit, fit)


def _draw(domain: str, curve: CriticalCurve) -> "Figure":
    from nmom_fem.plots.parameter_curves import critical_figure

    p, values = _list_found(curve.points)
    title = f"Hénon on the {domain}: the ground state is symmetric below l*"
    return critical_figure(p, values, _fitted_line(curve.fit), title)
