"""Read legacy VTK files by searching for the mesh's arrays, and ignoring all else."""

import math
import re

import numpy as np
from numpy.typing import NDArray

from nmom_fem.errors import InputError
from nmom_fem.mesh.files.contents import Contents
from nmom_fem.mesh.files.formats.meshio_files import read_binary
from nmom_fem.mesh.files.formats.vtk.vtk_cells import is_tag_name
from nmom_fem.mesh.files.formats.vtk.vtk_grid import POLYGONAL_TYPES, CellList, sort_cells
from nmom_fem.mesh.files.mesh_file import MeshFile, parse_numbers

_TYPES = {"float": "f4", "double": "f8", "vtkidtype": "i4", "signed_char": "i1"}
for _name, _size in {"char": 1, "short": 2, "int": 4, "long": 8}.items():
    _TYPES |= {_name: f"i{_size}", f"unsigned_{_name}": f"u{_size}"}
    _TYPES |= {f"vtktypeint{8 * _size}": f"i{_size}", f"vtktypeuint{8 * _size}": f"u{_size}"}
_TYPE = "|".join(_TYPES)
_POLYGONAL_LISTS = ("VERTICES", "LINES", "POLYGONS", "TRIANGLE_STRIPS")
_BYTES_A_NODE = 8 * (3 + 8)  # its coordinates, and the corners of its cell
_LINE_END = r"\b[ \t\r]*\n?"


def read_legacy_vtk(file: MeshFile) -> Contents:
    header = re.match(r"(?i).*\n.*\n\s*(ASCII|BINARY)\s+DATASET\s+(\w+)", file.head)
    if header is None:
        raise InputError("it is truncated or damaged: it names no DATASET after its title")
    is_binary, dataset = header[1].upper() == "BINARY", header[2].upper()
    data = file.data if is_binary else file.text.lstrip().encode()
    if dataset not in ("UNSTRUCTURED_GRID", "POLYDATA"):
        return _read_structured(file, data)
    arrays = _Arrays(data.split(b"\n", 2)[2], is_binary)
    points = arrays.require(rf"\n[ \t]*POINTS\s+(\d+)\s+({_TYPE})")
    coordinates = arrays.read(points, 3 * int(points[1]), points[2]).reshape(-1, 3)
    if dataset == "POLYDATA":
        lists = [
            arrays.read_cells(found, number)
            for name, number in zip(_POLYGONAL_LISTS, POLYGONAL_TYPES, strict=True)
            if (found := arrays.find(rf"\n{name}\s+(\d+)\s+(\d+)", points.end()))
        ]
    else:
        types = arrays.require(r"CELL_TYPES\s+(\d+)")
        cells = arrays.require(r"CELLS\s+(\d+)\s+(\d+)", points.end())
        lists = [arrays.read_cells(cells, arrays.read(types, int(types[1])))]
    contents = sort_cells(coordinates, lists, arrays.read_cell_data())
    contents.notes += [] if is_binary else file.end_notes
    return contents


def _read_structured(file: MeshFile, data: bytes) -> Contents:
    if counts := re.search(rb"(?i)\n\s*DIMENSIONS\s+(\d+)\s+(\d+)\s+(\d+)", data):
        file.allowance.spend(_BYTES_A_NODE * math.prod(map(int, counts.groups())), "grid")
    # meshio builds the cells of a structured grid only for the earlier versions.
    file.data = b"# vtk DataFile Version 4.2\n" + data.partition(b"\n")[2]
    contents = read_binary("vtk", file)
    if b"vtkGhostType" in data:
        contents.notes.append("The grid's blanked cells are kept; save it as .vtu without them.")
    return contents


class _Arrays:
    def __init__(self, data: bytes, is_binary: bool) -> None:
        self.data, self.is_binary = data, is_binary
        self.upper = data.upper()  # far quicker to search than with a flag for any case

    def find(self, pattern: str, start: int = 0) -> re.Match[bytes] | None:
        return _compile(pattern).search(self.upper, start)

    def require(self, pattern: str, start: int = 0) -> re.Match[bytes]:
        if found := self.find(pattern, start):
            return found
        raise InputError(f"it is truncated: {re.findall('[A-Z_]+', pattern)[0]} is missing")

    def read(self, header: re.Match[bytes], count: int, kind: bytes = b"int") -> NDArray:
        dtype, start = np.dtype(_TYPES[kind.decode().lower()]), header.end()
        if self.is_binary:
            return np.frombuffer(self.data, dtype.newbyteorder(">"), count, start).astype(dtype)
        following = re.compile(rb"\n[ \t]*(?!NAN|INF)[A-Z_]").search(self.upper, start - 1)
        numbers = self.data[start : following.start() if following else None]
        return parse_numbers(numbers, count).astype(dtype)

    def read_cells(self, header: re.Match[bytes], types: NDArray | int) -> CellList:
        count, length = int(header[1]), int(header[2])
        if offsets := _compile(rf"\s*OFFSETS\s+({_TYPE})").match(self.upper, header.end()):
            sizes = np.diff(self.read(offsets, count, offsets[1])).astype(np.int64)
            listing = self.require(rf"CONNECTIVITY\s+({_TYPE})", offsets.end())
            nodes = self.read(listing, length, listing[1]).astype(np.int64)
        else:  # before version 5.1, each cell starts with its number of nodes
            nodes, starts = self.read(header, length).astype(np.int64), [0]
            for _ in range(count):
                starts.append(starts[-1] + 1 + nodes.item(starts[-1]))
            sizes, nodes = nodes[starts[:-1]], np.delete(nodes, starts[:-1])
        return CellList(nodes, sizes, np.full(len(sizes), types) if np.isscalar(types) else types)

    def read_cell_data(self) -> dict[str, NDArray]:
        """Read the arrays that have one number for each cell, and may be tags."""
        section = self.find(r"CELL_DATA\s+(\d+)")
        if section is None:
            return {}
        count, after = int(section[1]), self.find(r"POINT_DATA\s+\d+", section.end())
        span = section.end() - 1, after.start() if after else len(self.data)
        scalars = rf"SCALARS\s+(\S+)\s+({_TYPE})(?:[ \t]+1)?\s+LOOKUP_TABLE\s+\S+"
        field = rf"\n[ \t]*([^\s\d]\S*) +1 +{count} +({_TYPE})"
        arrays = {}
        for pattern in (scalars, field):
            for found in _compile(pattern).finditer(self.upper, *span):
                name = self.data[found.start(1) : found.end(1)].decode(errors="replace")
                if found[2] not in (b"FLOAT", b"DOUBLE") or is_tag_name(name):
                    arrays[name] = self.read(found, count, found[2])
        return arrays


def _compile(pattern: str) -> re.Pattern[bytes]:
    return re.compile((pattern.replace(_TYPE, _TYPE.upper()) + _LINE_END).encode())
