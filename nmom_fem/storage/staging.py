"""Replacing the files of a result folder all at once. Only `staged` is collective.

Files are written to a hidden staging folder. Renaming it to `.nmom-commit` is the one step that
makes them the result; moving them into place can then be finished by anyone, at any time.
"""

import json
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path

from mpi4py import MPI

from nmom_fem.errors import OutputError
from nmom_fem.runtime.atomic import sync_folder, writing
from nmom_fem.runtime.parallel import on_root

STATE, CHECKPOINT, RECORD = "state.h5", "checkpoint.h5", "result.json"
# In the order of arrival: the state shows that the old files have left, and the record that
# all the new ones have come.
RESULT_FILES = (
    STATE,
    "solution.h5",
    "solution.xdmf",
    "solution.png",
    "history.csv",
    "history.png",
    RECORD,
)

# Of a result with that key. Beside any other, files of these names are the user's own.
_FILES_BY_KEY = {
    "barrier": ("path.h5", "path.xdmf", "path.png"),
    "dynamics": ("modes.h5", "modes.xdmf", "spectrum.png"),
}
_OUR_FILES = (CHECKPOINT, *reversed(RESULT_FILES))
_COMMIT, _STAGING = ".nmom-commit", ".nmom-staging-"


@contextmanager
def staged(comm: MPI.Comm, folder: Path) -> Iterator[Path]:
    """Yield a new hidden folder in `folder`, and remove whatever is not committed from it."""
    staging = on_root(comm, lambda: _begin(folder))
    try:
        yield staging
    except OutputError as error:
        raise OutputError(str(error).replace(str(staging), str(folder))) from error
    finally:
        if comm.rank == 0:
            shutil.rmtree(staging, ignore_errors=True)


def commit_result(staging: Path) -> None:
    folder = staging.parent
    with writing(folder):
        sync_folder(staging)
        staging.rename(folder / _COMMIT)
        sync_folder(folder)
        _finish_commit(folder)


def commit_checkpoint(staging: Path) -> None:
    with writing(staging.parent / CHECKPOINT):
        (staging / CHECKPOINT).replace(staging.parent / CHECKPOINT)
        sync_folder(staging.parent)


def current_files(folder: Path) -> dict[str, Path]:
    """Where each of our files is now, seeing through an unfinished commit. Changes nothing."""
    commit = folder / _COMMIT
    places = [commit] if (commit / STATE).exists() else [folder, commit]
    return {name: p / name for p in places for name in _OUR_FILES if (p / name).is_file()}


def _begin(folder: Path) -> Path:
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        for name in _OUR_FILES:
            if (folder / name).is_dir():
                raise OutputError(f"cannot write {folder / name}: a folder has that name")
        _finish_commit(folder)
        for stale in folder.glob(f"{_STAGING}*"):
            shutil.rmtree(stale, ignore_errors=True)
        # With a name of its own, a second job in this folder can never add to our files.
        staging = folder / f"{_STAGING}{uuid.uuid4().hex[:8]}"
        staging.mkdir()
    return staging


def _finish_commit(folder: Path) -> None:
    """Move the old files out, then the new ones in, so that the two never lie side by side."""
    commit = folder / _COMMIT
    if not commit.exists():
        return
    if (commit / STATE).exists():
        for name in (*_list_optional_files(folder), *_OUR_FILES):
            if (folder / name).exists():
                (folder / name).replace(commit / f"old-{name}")  # far quicker than deleting
    for name in (*RESULT_FILES[:-1], *chain(*_FILES_BY_KEY.values()), RECORD):
        if (commit / name).exists():
            (commit / name).replace(folder / name)
    sync_folder(folder)
    # NFS keeps a deleted file's folder busy while a viewer has the file open.
    spent = commit.rename(folder / f"{_STAGING}{uuid.uuid4().hex[:8]}")
    shutil.rmtree(spent, ignore_errors=True)


def _list_optional_files(folder: Path) -> list[str]:
    with suppress(AttributeError, ValueError, OSError):  # no record, or a damaged one
        record = json.loads((folder / RECORD).read_bytes())
        return [
            n for key, names in _FILES_BY_KEY.items() if record.get(key) is not None for n in names
        ]
    return []
