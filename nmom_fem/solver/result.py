"""What a solve returns, and its way to and from a folder."""

import os
import platform
from dataclasses import dataclass, field, fields
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from petsc4py import PETSc

import nmom_fem
from nmom_fem.storage import folder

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
    error_estimate: float | None = None
    asymmetry: float | None = None
    local_minima: list[float] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    adaptation: list[dict[str, Any]] = field(default_factory=list, repr=False)
    problem: dict[str, Any] = field(repr=False)
    settings: dict[str, Any] = field(repr=False)
    versions: dict[str, str] = field(repr=False)
    seconds: dict[str, float] = field(repr=False)
    history: list[dict[str, Any]] = field(repr=False)

    def record(self) -> dict[str, Any]:
        """The content of result.json."""
        return {"format": FORMAT, **{name: getattr(self, name) for name in _RECORDED}}

    def write(self, directory: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write the result folder; `force` replaces an earlier result there. Collective."""
        folder.prepare_folder(self.u.function_space.mesh.comm, directory, replace=force)
        folder.write_result(directory, self.u, self.record(), self.history)


_RECORDED = [entry.name for entry in fields(Result) if entry.name not in ("u", "history")]


def load(directory: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> Result:
    """The result in a folder, or else its checkpoint, on any number of ranks. Collective."""
    stored = folder.read_state(directory, comm, prefer_checkpoint=False)
    known = {name: value for name, value in stored.record.items() if name in _RECORDED}
    return Result(u=stored.u, history=list(stored.history), **known)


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
    """In place of the record of a solve that gave no function at all."""
    return {"format": FORMAT, **dict.fromkeys(_RECORDED), "converged": False, "status": status}
