"""What a solve returns, and its way to and from a folder."""

import os
import platform
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import basix
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from numpy.typing import ArrayLike
from petsc4py import PETSc

import nmom_fem
from nmom_fem.mesh.points.evaluation import evaluate_at
from nmom_fem.plots.saving import show_solution
from nmom_fem.problem.fields import field_of
from nmom_fem.runtime.parallel import Array
from nmom_fem.storage import folder
from nmom_fem.storage.paraview import Frame
from nmom_fem.storage.tables import html_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMAT = 1


@dataclass(frozen=True, kw_only=True)
class Result:
    """A solution and the evidence for it; docs/result-files.md explains each field.

    Everything but `u` is the same on every rank. What was not computed is None.
    """

    u: fem.Function = field(repr=False)
    converged: bool
    status: str
    energy: float
    h_norm: float
    gradient_norm: float
    max_value: float | None = None
    min_value: float | None = None
    peak: list[float] | None = None
    iterations: int
    dofs: int
    cells: int
    measure: float | None = None
    ranks: int
    morse_index: int | None = None
    nullity: int | None = None
    eigenvalues: list[float] | None = None
    eigenvalue_errors: list[float] | None = None
    error_estimate: float | None = None
    asymmetry: float | None = None
    radial_morse_index: int | None = None
    axisymmetric_morse_index: int | None = None
    mass: float | None = None
    masses: list[float] | None = None
    chemical_potential: float | None = None
    chemical_potentials: list[float] | None = None
    angular_momentum: float | None = None
    vortices: list[dict[str, Any]] | None = None
    base: dict[str, float] | None = None
    negative_modes: int | None = None
    barrier: float | None = None
    ends: list[dict[str, float]] | None = None
    path: list[float] | None = field(default=None, repr=False)
    saddles: list[dict[str, Any]] | None = None
    dynamics: dict[str, Any] | None = None
    local_minima: list[float] = field(default_factory=list)
    local_minima_errors: list[float | None] | None = None
    warnings: list[str] = field(default_factory=list)
    adaptation: list[dict[str, Any]] = field(default_factory=list, repr=False)
    problem: dict[str, Any] = field(repr=False)
    settings: dict[str, Any] = field(repr=False)
    versions: dict[str, str] = field(repr=False)
    seconds: dict[str, float] = field(repr=False)
    history: list[dict[str, Any]] = field(repr=False)
    frames: Sequence[Frame] = field(default=(), repr=False)
    potentials: dict[str, fem.Function] = field(default_factory=dict, repr=False)
    mode_shapes: dict[str, fem.Function] = field(default_factory=dict, repr=False)

    @property
    def attachments(self) -> folder.Attachments:
        return folder.Attachments(self.frames, self.potentials, self.mode_shapes)

    def record(self) -> dict[str, Any]:
        """Give the content of result.json."""
        return {"format": FORMAT, **{name: getattr(self, name) for name in _RECORDED}}

    def write(self, directory: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write the result folder. Collective.

        directory: Where; it is created if need be.
        force: Replace an earlier result there.
        """
        comm = self.u.function_space.mesh.comm
        folder.prepare_folder(comm, directory, replace=force)
        content = self.u, self.record(), self.history, self.attachments
        for failure in folder.write_result(directory, *content):
            if comm.rank == 0:
                warnings.warn(failure, RuntimeWarning, stacklevel=2)

    def __call__(self, points: ArrayLike) -> Array:
        """Evaluate u at points shaped (n, d); NaN outside the domain. Collective.

        The values are (n,), or (n, components) for a system; those of a complex field are complex.
        A reduced solution takes points of its mesh, or of the domain that this stands for.
        """
        own, (columns, angles) = field_of(self.record()), evaluate_at(self.u, points)
        if angles is not None:
            own, parts = own.turned(list(columns.T), angles)
            columns = np.column_stack(parts)
        return own.values(columns)

    def plot(self, ax: "Axes | None" = None) -> "Axes | None":
        """Draw the solution. Collective; returns the Axes on rank 0, and None elsewhere.

        ax: Where to draw; else in a new figure of pyplot.
        """
        return show_solution(self.u, self.record(), ax)

    def _repr_html_(self) -> str:
        facts = {name: getattr(self, name) for name in _SHOWN} | summarise_dynamics(self.record())
        rows = [(name, value) for name, value in facts.items() if value is not None]
        return html_table(
            self.problem.get("title", ""), rows + [("warning", w) for w in self.warnings]
        )


_SHOWN = (
    *("status", "energy", "error_estimate", "morse_index", "nullity", "max_value", "peak"),
    *("barrier", "mass", "chemical_potential", "chemical_potentials", "angular_momentum", "dofs"),
)
_IN_OTHER_FILES = ("u", "history", "frames", "potentials", "mode_shapes")
_RECORDED = [entry.name for entry in fields(Result) if entry.name not in _IN_OTHER_FILES]


def load(directory: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> Result:
    """Read the result in a folder, or else its checkpoint, on any number of ranks. Collective.

    directory: One that a run wrote with `out`, or `Result.write`.
    comm: The ranks that share the solution.
    """
    stored = folder.read_state(directory, comm, prefer_checkpoint=False)
    known = {name: value for name, value in stored.record.items() if name in _RECORDED}
    return Result(u=stored.u, history=list(stored.history), **known)


def summarise_dynamics(record: dict[str, Any]) -> dict[str, Any]:
    """Give the columns that a table shows of a record's dynamics, if it has them."""
    if not (dynamics := record.get("dynamics")):
        return {}
    frequencies = [
        m["frequency"] for m in dynamics["modes"] if m["growth"] >= dynamics["growth_rate"]
    ]
    columns = {name: dynamics[name] for name in ("growth_rate", "stable")}
    return columns | {"frequency": frequencies[0] if frequencies else None}


def versions() -> dict[str, str]:
    vendor, release = MPI.get_vendor()
    return {
        "nmom_fem": nmom_fem.__version__,
        "python": platform.python_version(),
        **{module.__name__: module.__version__ for module in (dolfinx, ufl, basix, np)},
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": f"{vendor} {'.'.join(map(str, release))}",
    }


def empty_record(status: str) -> dict[str, Any]:
    """Make the record of a solve that gave no function at all."""
    return {"format": FORMAT, **dict.fromkeys(_RECORDED), "converged": False, "status": status}
