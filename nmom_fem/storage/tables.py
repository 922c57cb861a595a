"""Records as JSON and tables as CSV, written on one rank."""

import csv
import html
import io
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from nmom_fem.runtime.atomic import PathLike, write_bytes

type Rows = Sequence[Mapping[str, Any]]

_FORMULA_STARTS = ("=", "+", "-", "@")


def write_json(path: PathLike, data: object) -> None:
    """Write strict JSON, in which a number that is not finite becomes null."""
    write_bytes(path, (json.dumps(plain(data), indent=2, allow_nan=False) + "\n").encode())


def write_csv(path: PathLike, rows: Rows) -> None:
    """Write CSV with a column for each key of any row. No text can act as a spreadsheet formula."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    table: list[list[Any]] = [columns, *([row.get(key) for key in columns] for row in rows)]
    text = io.StringIO()
    if rows:
        csv.writer(text).writerows([_cell(value) for value in row] for row in table)
    write_bytes(path, text.getvalue().encode(errors="backslashreplace"))


def plain(data: Any, keep_non_finite: bool = False) -> Any:
    """Convert `data` to the types that JSON has."""
    match data:
        case np.ndarray() | np.generic():
            return plain(data.tolist(), keep_non_finite)
        case float() if not (keep_non_finite or math.isfinite(data)):
            return None
        case None | str() | int() | float():
            return data
        case list() | tuple():
            return [plain(value, keep_non_finite) for value in data]
        case Mapping():
            return {str(key): plain(value, keep_non_finite) for key, value in data.items()}
    return str(data)


def _cell(value: object) -> object:
    value = plain(value, keep_non_finite=True)
    if isinstance(value, bool | list | dict):
        return json.dumps(value)
    if isinstance(value, str) and (
        value.lstrip().startswith(_FORMULA_STARTS) or value.startswith(("\t", "\r", "\n"))
    ):
        return "'" + value
    return value


def html_table(caption: str, rows: Iterable[Sequence[object]]) -> str:
    """An HTML table for a notebook. The first cell of each row is its heading."""

    def text(value: object) -> str:
        if isinstance(value, list):
            return ", ".join(map(text, value))
        return html.escape(f"{value:.10g}" if isinstance(value, float) else str(value))

    lines = [
        f"<tr><th>{text(first)}</th>{''.join(f'<td>{text(cell)}</td>' for cell in rest)}</tr>"
        for first, *rest in rows
    ]
    return f"<table><caption>{text(caption)}</caption>{''.join(lines)}</table>"
