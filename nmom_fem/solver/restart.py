"""What a restart changes from the stored run, and whether it may replace it."""

from pathlib import Path
from typing import Any

from mpi4py import MPI

from nmom_fem.errors import InputError
from nmom_fem.problem.problem import Problem
from nmom_fem.runtime.parallel import on_root
from nmom_fem.solver.settings import Settings
from nmom_fem.storage import folder
from nmom_fem.storage.state import Stored

_DESCENDS = (
    "the stored solution is an excited state, and this run descends from it to a ground state"
)


_EASILY_LEFT_OUT = (
    "boundary_value",
    "mass",
    "kirchhoff",
    "coulomb",
    "dipolar",
    "vector_potential",
    "winding",
)


def list_changes(record: dict[str, Any], problem: Problem, settings: Settings) -> list[str]:
    """Warn of what is easily changed by leaving an option out."""
    found = [_DESCENDS] if _leaves_excited_state(record, settings) else []
    old, new = record["problem"].get("dirichlet"), problem.description.get("dirichlet")
    if old and new and _names(old) != _names(new):
        found.append(f"the stored solution has u = 0 on {old}, and this run on {new}")
    if record["settings"].get("stable") and not settings.stable:
        found.append(
            "the stored solution is the stable one, and this run seeks the saddle above it"
        )
    for name in _EASILY_LEFT_OUT:
        old, new = record["problem"].get(name), problem.description.get(name)
        if old is not None and new is None:
            found.append(f"the stored solution has the {name} {old}, and this run has none")
    return found


def prepare_output(comm: MPI.Comm, settings: Settings, stored: Stored | None) -> None:
    """Prepare the output folder; a run may replace the result that it continues."""
    out, restart = settings.out, settings.restart
    assert out is not None
    continues = restart is not None and on_root(
        comm, lambda: Path(out).resolve() == Path(restart).resolve()
    )
    if (
        continues
        and stored
        and not settings.force
        and _leaves_excited_state(stored.record, settings)
    ):
        raise InputError(
            f"{_DESCENDS}, which would replace it; add --sign-changing if it was found that way, "
            "choose another folder, or give --force"
        )
    folder.prepare_folder(comm, out, replace=settings.force or continues)


def _leaves_excited_state(record: dict[str, Any], settings: Settings) -> bool:
    before = record["settings"]
    least = (
        0
        if record.get("chemical_potential") is not None or record.get("chemical_potentials")
        else 1 + (record.get("negative_modes") or 0)
    )
    from_states = "count" in before and (record["morse_index"] or 0) > least
    return (before["sign_changing"] or from_states) and not settings.sign_changing


def _names(where: str | list[str]) -> set[str]:
    return {name.strip() for name in (where.split(",") if isinstance(where, str) else where)}
