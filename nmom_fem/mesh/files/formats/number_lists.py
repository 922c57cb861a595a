"""FreeFEM's, Triangle's and TetGen's files: counts, then tables of numbers. No library has all."""

import re
from pathlib import Path

import numpy as np

from nmom_fem.errors import InputError
from nmom_fem.mesh.files.contents import Contents
from nmom_fem.mesh.files.formats.vtk.vtk_cells import add_groups, make_vtk_block
from nmom_fem.mesh.files.mesh_file import MeshFile, decode_text, parse_numbers
from nmom_fem.mesh.files.repairs.node_order import order_by_position
from nmom_fem.runtime.parallel import Array, Integers

_SIMPLICES = ("vertex", "line", "triangle", "tetra")


def read_freefem(file: MeshFile) -> Contents:
    lines = [line for line in file.text.split("\n") if line.strip()]
    ends = np.cumsum([1, *map(int, lines[0].split())])
    if len(lines) < ends[-1]:
        raise InputError(f"it is truncated: it has {len(lines)} of its {ends[-1]} lines")
    nodes, *tables = (_parse_rows(lines[ends[i] : ends[i + 1]]) for i in range(3))
    contents = Contents(nodes[:, :-1], [], notes=file.end_notes)
    for table in filter(len, tables):
        _add_cells(contents, table.shape[1] - 2, table[:, :-1] - 1, table[:, -1])
    return contents


def read_node_and_ele(file: MeshFile) -> Contents:
    """Read a Triangle or TetGen mesh, with the markers of its .face, .edge or .poly file."""
    (_, dimension, *_), nodes = _split_table(_load_lines(file.path, ".node", required=True))
    (_, width, *_), cells = _split_table(_load_lines(file.path, ".ele", required=True))
    first = nodes[0, 0]
    if not np.array_equal(nodes[:, 0], first + np.arange(len(nodes))):
        raise InputError("its nodes are not numbered one after another")
    contents = Contents(nodes[:, 1 : 1 + dimension], [])
    regions = cells[:, 1 + width] if cells.shape[1] > 1 + width else None
    if regions is not None and (regions % 1).any():
        regions = None  # an attribute may be any real number
    _add_cells(contents, 2 if width in (3, 6) else 3, cells[:, 1 : 1 + width] - first, regions)
    lines = _load_lines(file.path, ".face" if dimension == 3 else ".edge")
    if not lines and dimension == 2 and (outline := _load_lines(file.path, ".poly")):
        lines = outline[1:] if outline[0].split()[0] == "0" else []  # else it is the input
    if lines:
        (_, *marked), facets = _split_table(lines)
        if marked == [1] and len(facets):
            # TetGen puts the nodes of a curved face before its marker.
            marker = -1 if dimension == 2 else 7 if width == 10 and facets.shape[1] > 7 else 4
            corners = facets[:, 1 : 1 + dimension] - first
            inner = facets[:, marker] == 0
            _add_cells(contents, dimension - 1, corners[~inner], facets[~inner, marker])
    return contents


def _load_lines(path: Path, suffix: str, *, required: bool = False) -> list[str]:
    for partner in (path.with_suffix(suffix), path.with_suffix(suffix.upper())):
        if partner.is_file():
            text = re.sub("#.*", "", decode_text(partner.read_bytes())).replace(",", " ")
            return [line for line in text.split("\n") if line.strip()]
    if required:
        raise InputError(f"its other half, {path.with_suffix(suffix)}, is missing")
    return []


def _split_table(lines: list[str]) -> tuple[list[int], Array]:
    header = [int(word) for word in lines[0].split()]
    if len(lines) <= header[0]:
        raise InputError(f"it is truncated: a table has {len(lines) - 1} of its {header[0]} rows")
    return header, _parse_rows(lines[1 : 1 + header[0]])


def _parse_rows(lines: list[str]) -> Array:
    width = len(lines[0].split()) if lines else 1
    return parse_numbers("\n".join(lines)).reshape(len(lines), width)


def _add_cells(
    contents: Contents, dimension: int, nodes: Array | Integers, labels: Array | None
) -> None:
    block = make_vtk_block(_SIMPLICES[dimension], nodes.astype(np.int64))
    contents.cells.append(order_by_position(block, contents.points))
    if labels is not None:
        add_groups(contents, block, "label", labels)
