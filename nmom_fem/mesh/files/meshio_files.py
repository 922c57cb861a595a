"""VTU, VTK and Medit files, by way of meshio."""

import io
import re
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from nmom_fem.errors import InputError
from nmom_fem.mesh.files.contents import NO_LINE_END, Contents, plain_text
from nmom_fem.mesh.files.vtk_cells import add_groups, tag_array, vtk_block

_BYTE_ORDER_MARK = b"\xef\xbb\xbf"
_BINARY_MEDIT_END = bytes([54])


def read_vtu(path: Path, scratch: Path) -> Contents:
    data = path.read_bytes()
    if b"<AppendedData" not in data:
        data = re.sub(r"^\s*<\?xml.*?\?>", "", plain_text(path)).encode()
    if b"<VTKFile" not in data or b"</VTKFile>" not in data:
        raise InputError("it is truncated, or is no VTU file: <VTKFile> or its end is missing")
    counts = re.findall(rb"<Piece\s[^>]*NumberOfCells\s*=\s*[\"']\s*(\d+)", data)
    if len(counts) > 1:  # meshio would keep only the last
        raise InputError(f"it has {len(counts)} pieces; merge them into one grid")
    # meshio refuses the later versions, though they store a grid in the same way.
    data = re.sub(rb'(<VTKFile[^>]*\sversion=")2\.\d', rb"\g<1>1.0", data, count=1)
    mesh = read_with_meshio("vtu", data.removeprefix(_BYTE_ORDER_MARK), scratch / "mesh.vtu")
    return _contents(mesh)


def read_vtk(path: Path, scratch: Path) -> Contents:
    data = path.read_bytes().removeprefix(_BYTE_ORDER_MARK)
    if not re.search(rb"(?im)^BINARY\s*$", data[:1000]):
        data = plain_text(path).lstrip().encode()
    if not data.startswith(b"# vtk DataFile Version"):
        raise InputError("it does not start as a VTK file does, with '# vtk DataFile Version'")
    if not data.rstrip(b" \t").endswith(b"\n"):
        raise InputError(NO_LINE_END)
    mesh = read_with_meshio("vtk", data, scratch / "mesh.vtk")
    # meshio takes as many cells as it finds types for.
    declared, found = re.search(rb"CELL_TYPES\s+(\d+)", data), sum(map(len, mesh.cells))
    if declared and int(declared[1]) != found:
        raise InputError(f"it is truncated: it has {found} of its {int(declared[1])} cells")
    return _contents(mesh)


def read_medit(path: Path, scratch: Path) -> Contents:
    text = plain_text(path)
    if "MeshVersionFormatted" not in text:
        raise InputError("it is no Medit mesh: MeshVersionFormatted is missing")
    if not re.search(r"\n\s*End\b", text):
        raise InputError("it is truncated: the keyword End is missing")
    if curved := re.search(r"\n[ \t]*([A-Za-z]+[PQ][2-4])\b", text):
        raise InputError(f"Medit's curved cells ({curved[1]}) cannot be read; save it as .msh")
    # meshio wants each count on the line after its keyword, and rounds version 1 to 7 digits.
    text = re.sub(r"(\n[ \t]*[A-Z][A-Za-z]+)\s+(?=\d)", r"\1\n", text)
    text = re.sub(r"MeshVersionFormatted\s+\d", "MeshVersionFormatted 2", text, count=1)
    return _contents(read_with_meshio("medit", text.encode(), scratch / "mesh.mesh"))


def read_binary_medit(path: Path, scratch: Path) -> Contents:
    data = path.read_bytes()
    if data[-12:].rstrip(b"\0")[-1:] != _BINARY_MEDIT_END:
        raise InputError("it is truncated, or is no Medit mesh: the keyword End is missing")
    return _contents(read_with_meshio("medit", data, scratch / "mesh.meshb"))


def read_with_meshio(file_format: str, data: bytes, copy: Path) -> Any:
    import meshio

    copy.write_bytes(data)
    said = io.StringIO()
    with redirect_stdout(said), redirect_stderr(said), warnings.catch_warnings(action="ignore"):
        # meshio.read would end a failure with SystemExit.
        mesh = getattr(meshio, file_format).read(str(copy))
    if "cannot handle" in " ".join(said.getvalue().split()):
        raise InputError("it has cells of a kind that cannot be used, such as voxels or strips")
    return mesh


def _contents(mesh: Any) -> Contents:
    if any(cells.type.startswith("polyhedron") for cells in mesh.cells):
        raise InputError("it has general polyhedra, which cannot be used")
    contents = Contents(mesh.points, [vtk_block(cells.type, cells.data) for cells in mesh.cells])
    data = {name: arrays for name, arrays in mesh.cell_data.items() if arrays}
    integers = [name for name, (first, *_) in data.items() if _is_integer_column(first)]
    if name := tag_array(data, integers, contents.notes):
        for block, values in zip(contents.cells, data[name], strict=True):
            add_groups(contents, block, name, values)
    return contents


def _is_integer_column(values: Any) -> bool:
    return np.issubdtype(values.dtype, np.integer) and values.size == len(values)
