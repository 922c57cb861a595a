"""The JSON file of a study of many points, and the one loop that saves it as the study goes."""

import json
import re
import shutil
import time
import warnings
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from nmom_fem.errors import InputError, Stopped
from nmom_fem.plots.saving import sparing_the_numbers
from nmom_fem.runtime import signals
from nmom_fem.runtime.atomic import PathLike, writing
from nmom_fem.runtime.parallel import on_root
from nmom_fem.storage.folder import prepare_folder
from nmom_fem.storage.tables import plain, write_json

FORMAT = 1
SAVE_NOW = object()  # a step after which the study is saved, whatever that costs
_SAVING_SHARE = 0.04  # of the time, at most; a kill loses the points since the last save

type Record = dict[str, Any]


@dataclass(frozen=True)
class Layout:
    """What a study keeps in its folder."""

    name: str  # of its JSON file, its table and its picture
    records: str  # the key of the list from which it resumes
    members: str = ""  # a pattern for the paths of its result folders and series


@dataclass(frozen=True)
class Folders:
    out: PathLike | None = None
    restart: PathLike | None = None
    force: bool = False


class Journal:
    """Opens a study's folder, and resumes an unfinished one of that `definition`. Collective.

    The study may add `probes`, records of its problem; `still_holds` judges the stored ones.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        layout: Layout,
        definition: Record,
        folders: Folders,
        still_holds: Callable[[Record], bool] = bool,
    ) -> None:
        self.comm, self.layout, self.definition = comm, layout, plain(definition)
        self._file = f"{layout.name}.json"
        self.out = None if folders.out is None else Path(folders.out)
        self.source = None if folders.restart is None else Path(folders.restart)
        if self.out is not None:
            prepare_folder(comm, self.out, replace=folders.force)
        self.source, self.stored = on_root(comm, lambda: self._open(folders.force))
        self.probes: list[Record] = self.stored.get("probes", [])  # release 0.2.0 stored none
        if not all(map(still_holds, self.probes)):
            raise InputError(
                f"{self.source} cannot be resumed: it was run with other terms, coefficients or "
                "boundary conditions; replace it with --force, or choose another folder"
            )
        if folders.force and (out := self.out) is not None and out != self.source:
            on_root(comm, lambda: self._clear(out))
        self.earlier: list[Record] = self.stored.get(layout.records, [])

    def keep(self, steps: Iterable[object], snapshot: Callable[[Path], Record]) -> None:
        """Run a study's steps, and save it on the way, when it is stopped, and at its end.

        `snapshot` writes the study's tables into a folder, and gives the content of its JSON file.
        """
        next_save = 0.0

        def save(finished: bool) -> None:
            if (out := self.out) is not None:
                head = {"format": FORMAT, "finished": finished, "definition": self.definition}
                content = head | ({"probes": self.probes} if self.probes else {}) | snapshot(out)
                on_root(self.comm, lambda: write_json(out / self._file, content))

        with signals.deferred() if self.out else nullcontext():
            try:
                for step in steps:
                    began = time.monotonic()
                    if self.comm.bcast(step is SAVE_NOW or began >= next_save):
                        save(finished=False)
                        next_save = began + (time.monotonic() - began) / _SAVING_SHARE
            except Stopped:
                save(finished=False)
                raise
            save(finished=True)

    def write_picture(self, write: Callable[[Path], None]) -> None:
        """Write the study's picture into the output folder. A failure is only a warning."""
        name, failures = f"{self.layout.name}.png", list[str]()
        if self.out is not None:
            with sparing_the_numbers(self.comm, name, failures):
                write(self.out / name)
        for failure in failures if self.comm.rank == 0 else []:
            warnings.warn(failure, RuntimeWarning, stacklevel=2)

    def list_members(self) -> list[Path]:
        """List the paths in the output folder that are named as the study's own. Serial."""
        if (out := self.out) is None:
            return []
        paths, pattern = [*out.glob("*/*"), *out.glob("*")], self.layout.members
        return [path for path in paths if re.fullmatch(pattern, path.relative_to(out).as_posix())]

    def _open(self, force: bool) -> tuple[Path | None, Record]:
        source, out = self.source, self.out
        earlier = {} if source is None else self._checked(source, self._read(source))
        in_place = source is not None and out is not None and source.resolve() == out.resolve()
        if out is None or in_place or not (out / self._file).exists():
            return (out if in_place else source), earlier
        if force:
            return source, earlier
        found = self._read(out)
        different = self._differences(found)
        if source is None and not found["finished"] and not different:
            return out, self._checked(out, found)
        other = f", with other {', '.join(different)}" if different else ""
        raise InputError(
            f"{out} holds an earlier run ({self._file}{other}); replace it with --force, or "
            "choose another folder"
        )

    def _differences(self, found: Record) -> list[str]:
        return [k for k, value in self.definition.items() if found["definition"].get(k) != value]

    def _read(self, folder: Path) -> Record:
        path = folder / self._file
        try:
            found = json.loads(path.read_bytes())
            if found["format"] > FORMAT:
                raise InputError(
                    f"{path} has format {found['format']}, which needs a newer release"
                )
            needed = ("finished", "definition", self.layout.records)
            return found | {key: found[key] for key in needed}
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is missing or damaged: {error}") from error

    def _checked(self, folder: Path, found: Record) -> Record:
        if different := self._differences(found):
            raise InputError(
                f"{folder} cannot be resumed: it was run with other {', '.join(different)}"
            )
        return found

    def _clear(self, out: Path) -> None:
        """Remove the files of an earlier study, and nothing else."""
        if not (out / self._file).exists():
            return
        with writing(out):
            for suffix in (".json", ".csv", ".png", ".xdmf"):
                (out / self.layout.name).with_suffix(suffix).unlink(missing_ok=True)
            for path in self.list_members():
                if (path / "state.h5").exists():
                    shutil.rmtree(path)
                elif path.suffix == ".xdmf":
                    path.unlink()
