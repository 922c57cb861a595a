"""The JSON file of a study of many points: saved after each, and read to resume."""

import json
import re
import shutil
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from nmom_fem.errors import InputError
from nmom_fem.plots.saving import sparing_the_numbers
from nmom_fem.runtime.atomic import PathLike, writing
from nmom_fem.runtime.parallel import on_root
from nmom_fem.storage.folder import prepare_folder
from nmom_fem.storage.tables import plain, write_json

FORMAT = 1
_SAVING_SHARE = 0.04  # of the time, at most; a kill loses the points since the last save
_LISTS = {"sweep": "results", "critical": "points", "states": "results", "branches": "branches"}

type Record = dict[str, Any]


@dataclass(frozen=True)
class Folders:
    out: PathLike | None = None
    restart: PathLike | None = None
    force: bool = False


class Journal:
    """Collective. An unfinished study of the same `definition` in `out` is resumed unasked."""

    def __init__(self, comm: MPI.Comm, study: str, definition: Record, folders: Folders) -> None:
        self.comm, self.study, self.definition = comm, study, plain(definition)
        self._next_save = 0.0
        self.out = None if folders.out is None else Path(folders.out)
        self.source = None if folders.restart is None else Path(folders.restart)
        if self.out is not None:
            prepare_folder(comm, self.out, replace=folders.force)
        self.source, self.earlier = on_root(comm, lambda: self._open(folders.force))

    def save(self, records: list[Record], *, finished: bool = False, **extra: Any) -> None:
        if (out := self.out) is not None:
            head = {"format": FORMAT, "finished": finished, "definition": self.definition}
            content = head | {_LISTS[self.study]: records} | extra
            on_root(self.comm, lambda: write_json(out / f"{self.study}.json", content))

    def is_due(self) -> bool:
        """Whether saving now keeps the time spent on it small, however long the list has grown."""
        return self.comm.bcast(time.monotonic() >= self._next_save)

    @contextmanager
    def saving(self) -> Iterator[None]:
        began = time.monotonic()
        yield
        self._next_save = began + (time.monotonic() - began) / _SAVING_SHARE

    def write_picture(self, name: str, write: Callable[[Path], None]) -> None:
        """Into the output folder. A failure is only a warning."""
        failures: list[str] = []
        if self.out is not None:
            with sparing_the_numbers(self.comm, name, failures):
                write(self.out / name)
        for failure in failures if self.comm.rank == 0 else []:
            warnings.warn(failure, RuntimeWarning, stacklevel=2)

    def _open(self, force: bool) -> tuple[Path | None, list[Record]]:
        source, out = self.source, self.out
        earlier = [] if source is None else self._records(source, self._read(source))
        in_place = source is not None and out is not None and source.resolve() == out.resolve()
        if out is None or in_place or not (out / f"{self.study}.json").exists():
            return (out if in_place else source), earlier
        if force:
            self._clear(out)
            return source, earlier
        found = self._read(out)
        different = self._differences(found)
        if source is None and not found["finished"] and not different:
            return out, self._records(out, found)
        other = f", with other {', '.join(different)}" if different else ""
        raise InputError(
            f"{out} holds an earlier run ({self.study}.json{other}); replace it with --force, or "
            "choose another folder"
        )

    def _differences(self, found: Record) -> list[str]:
        return [k for k, value in self.definition.items() if found["definition"].get(k) != value]

    def _read(self, folder: Path) -> Record:
        path = folder / f"{self.study}.json"
        try:
            found = json.loads(path.read_bytes())
            if found["format"] > FORMAT:
                raise InputError(
                    f"{path} has format {found['format']}, which needs a newer release"
                )
            return {key: found[key] for key in ("finished", "definition", _LISTS[self.study])}
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is missing or damaged: {error}") from error

    def _records(self, folder: Path, found: Record) -> list[Record]:
        if different := self._differences(found):
            raise InputError(
                f"{folder} cannot be resumed: it was run with other {', '.join(different)}"
            )
        return found[_LISTS[self.study]]

    def _clear(self, out: Path) -> None:
        member = {"sweep": r"point-\d{4,}", "states": r"state-\d+"}.get(self.study)
        with writing(out):
            for suffix in (".json", ".csv", ".png", ".xdmf"):
                (out / self.study).with_suffix(suffix).unlink(missing_ok=True)
            for path in out.iterdir():
                if self.study == "branches" and re.fullmatch(r"branch-\d+(\.xdmf)?", path.name):
                    _remove_branch(path)
                if member and re.fullmatch(member, path.name) and (path / "state.h5").exists():
                    shutil.rmtree(path)


def _remove_branch(path: Path) -> None:
    """Its series, or the folders of its points and events."""
    if path.is_file():
        path.unlink()
    for member in path.glob("*"):
        if re.fullmatch(r"(point|event)-\d{4,}", member.name):
            shutil.rmtree(member)
