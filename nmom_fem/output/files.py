"""Writing one small file atomically, on one rank: JSON, CSV or anything else."""

import csv
import glob
import io
import json
import math
import os
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from nmom_fem.errors import OutputError

type PathLike = str | os.PathLike[str]
type Rows = Sequence[Mapping[str, Any]]

_FORMULA_STARTS = ("=", "+", "-", "@")


def write_json(path: PathLike, data: object) -> None:
    """Strict JSON: a number that is not finite becomes null."""
    write_bytes(path, (json.dumps(plain(data), indent=2, allow_nan=False) + "\n").encode())


def write_csv(path: PathLike, rows: Rows) -> None:
    """One column for each key of any row. No text can act as a spreadsheet formula."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    table: list[list[Any]] = (
        [columns, *([row.get(key) for key in columns] for row in rows)] if rows else []
    )
    text = io.StringIO()
    csv.writer(text).writerows([_cell(value) for value in row] for row in table)
    write_bytes(path, text.getvalue().encode(errors="backslashreplace"))


def write_bytes(path: PathLike, content: bytes) -> None:
    """Replace the file in one step, once all of the new content is on the disk."""
    path = Path(path)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        for stale in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):
            stale.unlink(missing_ok=True)
        try:
            with partial.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
        sync_folder(path.parent)


def plain(data: Any, keep_non_finite: bool = False) -> Any:
    """`data` in the types that JSON has."""
    match data:
        case np.ndarray() | np.generic():
            return plain(data.tolist(), keep_non_finite)
        case Mapping():
            return {str(key): plain(value, keep_non_finite) for key, value in data.items()}
        case list() | tuple():
            return [plain(value, keep_non_finite) for value in data]
        case float() if not (keep_non_finite or math.isfinite(data)):
            return None
        case None | str() | int() | float():
            return data
    return str(data)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report the system's refusals as OutputError."""
    try:
        yield
    except OSError as error:
        raise OutputError(f"cannot write {path}: {error.strerror or error}") from error


def sync_folder(folder: Path) -> None:
    """Make the folder's entries last through a power cut, on file systems that can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _cell(value: object) -> object:
    value = plain(value, keep_non_finite=True)
    if isinstance(value, bool | list | dict):
        return json.dumps(value)
    if isinstance(value, str) and (
        value.lstrip().startswith(_FORMULA_STARTS) or value.startswith(("\t", "\r", "\n"))
    ):
        return "'" + value
    return value
