"""A result folder: prepare it, write a result or a checkpoint, read one back. All collective."""

import json
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from dolfinx import fem
from mpi4py import MPI

from nmom_fem.errors import InputError, OutputError
from nmom_fem.plots.saving import (
    sparing_the_numbers,
    write_history,
    write_path,
    write_solution,
    write_spectrum,
)
from nmom_fem.problem.fields import field_of
from nmom_fem.runtime.atomic import PathLike, write_bytes, writing
from nmom_fem.runtime.parallel import on_root, shared_failure
from nmom_fem.storage import staging
from nmom_fem.storage.paraview import Frame, write_frames, write_named, write_xdmf
from nmom_fem.storage.state import Stored, load_state, write_state
from nmom_fem.storage.tables import Rows, write_csv, write_json


@dataclass(frozen=True)
class Attachments:
    """The functions that a result has beside u. They are written for viewing, and not read back."""

    frames: Sequence[Frame] = ()
    potentials: Mapping[str, fem.Function] = field(default_factory=dict)
    mode_shapes: Mapping[str, fem.Function] = field(default_factory=dict)


def prepare_folder(comm: MPI.Comm, directory: PathLike, *, replace: bool) -> None:
    """Create the folder, and fail now rather than after the solve if it cannot take a result."""
    folder = Path(directory)
    found = on_root(comm, lambda: _our_files(folder))
    if found and not replace:
        raise InputError(
            f"{folder} holds an earlier result or checkpoint ({', '.join(sorted(found))}); "
            "replace it with --force, continue from it with --restart, or choose another folder"
        )
    try:
        with staging.staged(comm, folder) as stage:
            on_root(comm, lambda: write_bytes(stage / staging.STATE, bytes(4096)))
            # Every rank writes its own rows later, so each must see the file of rank 0.
            with shared_failure(comm), writing(stage / staging.STATE):
                os.close(os.open(stage / staging.STATE, os.O_WRONLY))
    except OutputError as error:
        raise InputError(f"the output folder cannot be used: {error}") from error


def write_result(
    directory: PathLike,
    u: fem.Function,
    record: dict[str, Any],
    history: Rows,
    attachments: Attachments | None = None,
    *,
    pictures: bool = True,
) -> list[str]:
    """Replace the folder's result and checkpoint by this result, in one step.

    Returns a warning for each picture that failed, which the stored record has too.
    """
    comm, failures = u.function_space.mesh.comm, list[str]()
    frames, potentials, mode_shapes = vars(attachments or Attachments()).values()
    u.x.scatter_forward()
    with staging.staged(comm, Path(directory)) as stage:
        write_state(stage / staging.STATE, u, record, history)
        write_xdmf(stage / "solution.xdmf", u, field_of(record), potentials)
        on_root(comm, lambda: write_json(stage / staging.RECORD, record))
        on_root(comm, lambda: write_csv(stage / "history.csv", history))
        if pictures:
            with sparing_the_numbers(comm, "solution.png", failures):
                write_solution(stage / "solution.png", u, record)
            with sparing_the_numbers(comm, "history.png", failures):
                write_history(stage / "history.png", history, record, comm)
        if frames:
            write_frames(stage / "path.xdmf", frames, field_of(record))
            with sparing_the_numbers(comm, "path.png", failures):
                distances, shown = [f.distance for f in frames], (frames[0].u, u, frames[-1].u)
                write_path(stage / "path.png", distances, shown, record)
        if mode_shapes:
            write_named(stage / "modes.xdmf", mode_shapes, field_of(record))
        if record.get("dynamics") and pictures:
            with sparing_the_numbers(comm, "spectrum.png", failures):
                write_spectrum(stage / "spectrum.png", mode_shapes, record, comm)
        if failures:
            warned = record | {"warnings": [*record.get("warnings", []), *failures]}
            with suppress(OutputError):
                on_root(comm, lambda: write_json(stage / staging.RECORD, warned))
        on_root(comm, lambda: staging.commit_result(stage))
    return failures


def write_checkpoint(
    directory: PathLike, u: fem.Function, record: dict[str, Any], history: Rows
) -> None:
    """Replace the folder's checkpoint in one step; a result there stays."""
    comm = u.function_space.mesh.comm
    u.x.scatter_forward()
    with staging.staged(comm, Path(directory)) as stage:
        write_state(stage / staging.CHECKPOINT, u, record, history)
        on_root(comm, lambda: staging.commit_checkpoint(stage))


def names_folder(comm: MPI.Comm, text: str) -> bool:
    """Tell whether text, which may be a formula of any length, is the path of a folder."""
    return on_root(comm, partial(os.path.isdir, text))


def has_checkpoint(comm: MPI.Comm, directory: PathLike) -> bool:
    return staging.CHECKPOINT in on_root(comm, lambda: _our_files(Path(directory)))


def discard_checkpoint(comm: MPI.Comm, directory: PathLike) -> None:
    def remove() -> None:
        with writing(path := Path(directory) / staging.CHECKPOINT):
            path.unlink(missing_ok=True)

    on_root(comm, remove)


def has_converged_result(comm: MPI.Comm, directory: PathLike) -> bool:
    def look() -> bool:
        with suppress(KeyError, TypeError, ValueError, OSError):  # none, or a damaged one
            record = _our_files(Path(directory))[staging.RECORD]
            return json.loads(record.read_bytes())["converged"] is True
        return False

    return on_root(comm, look)


def read_state(directory: PathLike, comm: MPI.Comm, *, prefer_checkpoint: bool) -> Stored:
    """Read the folder's result or its checkpoint, whichever exists. Writes nothing."""
    folder = Path(directory)
    found = on_root(comm, lambda: _our_files(folder))
    names = [staging.STATE, staging.CHECKPOINT]
    for name in reversed(names) if prefer_checkpoint else names:
        if name in found:
            return load_state(found[name], comm)
    if on_root(comm, folder.is_dir):
        raise InputError(f"{folder} holds no result or checkpoint ({' or '.join(names)})")
    raise InputError(f"{folder} is not a folder; give the one that a run wrote with --out")


def _our_files(folder: Path) -> dict[str, Path]:
    try:
        return staging.current_files(folder)
    except OSError as error:
        raise InputError(f"cannot look into {folder}: {error.strerror}") from error
