"""The formats that meshio reads, each given to it in the one dialect that it knows."""

import io
import re
import warnings
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from nmom_fem.errors import InputError
from nmom_fem.mesh.files.contents import PERIODIC, Contents
from nmom_fem.mesh.files.formats.nastran_deck import (
    count_elements,
    load_bulk_data,
    note_unread_cards,
)
from nmom_fem.mesh.files.formats.vtk.vtk_cells import add_cell_data, make_vtk_block
from nmom_fem.mesh.files.mesh_file import MeshFile, respell
from nmom_fem.mesh.files.repairs.node_order import order_by_position
from nmom_fem.mesh.files.repairs.welding import weld

_MEDIT_SECTIONS = "Dimension|Vertices|Edges|Triangles|Quadrilaterals|Prisms|Pyramids|\\w+ah?edra"
_SEVERAL_ZONES = "it has several zones; export the mesh as one"
_BINARY_MEDIT_END = bytes([54])
# These are read from memory: HDF5 locks a file, and not every file system can.
_HDF5 = ("cgns", "h5m", "hmf", "med")
# These wait for ever for the rest of a truncated file. Each has the mode in which it reads.
_HANG_AT_EOF = {"ansys": "rb", "mdpa": "rb", "ply": "rb", "off": "r", "permas": "r", "tecplot": "r"}


def read_binary(module: str, file: MeshFile) -> Contents:
    if module in _HDF5:
        import h5py

        with h5py.File(io.BytesIO(file.data)) as stored:
            file.allowance.spend_on_hdf5(stored)
        return _to_contents(call_meshio(module, io.BytesIO(file.data)))
    # UGRID tells its kind of numbers by the suffix before the last.
    copy = file.write_copy("".join(Path(file.name).suffixes[-2:]), file.data)
    return _to_contents(call_meshio(module, copy))


def read_text(module: str, recase: Callable[[str], str], file: MeshFile) -> Contents:
    text = recase(file.text) + "\n"
    if module == "tecplot" and len(re.findall(r"(?m)^\s*ZONE\b", text)) > 1:
        raise InputError(_SEVERAL_ZONES)
    if module == "wkt" and text.count("(") != text.count(")"):  # meshio would search for ever
        raise InputError("it is truncated: a bracket is never closed")
    return _to_contents(call_meshio(module, file.write_copy(".txt", text)))


def read_flac3d(file: MeshFile) -> Contents:
    is_text = "\0" not in file.head
    return read_text("flac3d", str.upper, file) if is_text else read_binary("flac3d", file)


def read_netgen(file: MeshFile) -> Contents:
    text = re.sub(r"(?m)^[A-Za-z]\w+$", lambda keyword: keyword[0].lower(), file.text)
    mesh = call_meshio("netgen", file.write_copy(".vol", text))
    contents = _to_contents(mesh)
    contents.names = {(int(d), int(n)): name for name, (n, d) in mesh.field_data.items()}
    if mesh.info and mesh.info.get("netgen:identifications") is not None:
        contents.notes.append(PERIODIC)
    return contents


def read_medit(file: MeshFile) -> Contents:
    text = re.sub(r'"[^"]*"|#.*', "", file.text)
    _, *parts = re.split(r"\n[ \t]*([A-Za-z]\w+)", "\n" + text)
    sections = list(zip(map(str.capitalize, parts[::2]), parts[1::2], strict=True))
    if curved := [name for name, _ in sections if re.fullmatch(r"\w+[pq][2-4]", name)]:
        raise InputError(f"Medit's curved cells ({curved[0]}) cannot be read; save it as .msh")
    # meshio stops at a section that it does not know, and rounds version 1 to 7 digits.
    lines = ["MeshVersionFormatted 2"]
    for name, body in sections:
        if re.fullmatch(_MEDIT_SECTIONS, name):
            lines += [name, *body.split(maxsplit=1)]
    contents = _to_contents(call_meshio("medit", file.write_copy(".mesh", "\n".join(lines) + "\n")))
    if "End" not in dict(sections):
        contents.notes += file.end_notes
        contents.note_if_closed = "The domain is closed, and End is missing: is the file truncated?"
    return contents


def read_binary_medit(file: MeshFile) -> Contents:
    if file.data[-12:].rstrip(b"\0")[-1:] != _BINARY_MEDIT_END:
        raise InputError("it is truncated, or is no Medit mesh: the keyword End is missing")
    return _to_contents(call_meshio("medit", file.write_copy(".meshb", file.data)))


def read_ansys(file: MeshFile) -> Contents:
    is_binary = re.search(rb"\([23]01[023]\s", file.data)
    mesh = call_meshio("ansys", file.write_copy(".msh", file.data if is_binary else file.text))
    lists_faces = re.search(rb"\((?:[23]0)?13\s*\(", file.data)
    if lists_faces and all(cells.dim < mesh.points.shape[1] for cells in mesh.cells):
        raise InputError("it lists only the faces of its cells, as Fluent does; export it as .inp")
    return _to_contents(mesh)


def read_nastran(file: MeshFile) -> Contents:
    deck = load_bulk_data(file)
    mesh = call_meshio("nastran", file.write_copy(".bdf", deck))
    # meshio skips elements in large fields, and may miss the line that continues a curved one.
    whole = [c for c in mesh.cells if c.type.isalpha() or c.type.endswith(str(c.data.shape[1]))]
    if (found := sum(map(len, whole))) != count_elements(deck):
        raise ValueError(f"{found} of its {count_elements(deck)} elements are understood")
    contents = _to_contents(mesh)
    contents.notes += note_unread_cards(deck)
    if "ENDDATA" not in file.text.upper():
        contents.notes += file.end_notes
    return contents


def read_med(file: MeshFile) -> Contents:
    import h5py

    copy = io.BytesIO(file.data)
    with h5py.File(copy, "r+") as stored:
        if len(stored["ENS_MAA"]) > 1:
            raise InputError(f"it holds {len(stored['ENS_MAA'])} meshes; export one alone")
        # meshio trips over many fields, and over a family that is in no group.
        stored.pop("CHA", None)
        file.allowance.spend_on_hdf5(stored)
        for kinds in stored.get("FAS", {}).values():
            for families in (kinds[kind] for kind in ("ELEME", "NOEUD") if kind in kinds):
                for name in [name for name in families if "GRO" not in families[name]]:
                    del families[name]
    mesh = call_meshio("med", copy)
    families_of_cells, mesh.cell_data = mesh.cell_data.get("cell_tags", []), {}
    contents = _to_contents(mesh)
    groups: dict[str, list[int]] = {}
    for family, names in sorted(mesh.cell_tags.items(), reverse=True):
        for name in names:
            groups.setdefault(name.strip(" \0"), []).append(family)
    # Gmsh keeps the number of a group that has no name.
    given = {name: int(name[5:]) for name in groups if re.fullmatch(r"G_\dD_\d+", name)}
    free = (n for n in range(1, len(groups) + 1) if n not in given.values())
    for name, members in groups.items():
        number = given[name] if name in given else next(free)
        for block, of_cells in zip(contents.cells, families_of_cells, strict=True):
            if len(rows := np.flatnonzero(np.isin(of_cells, members))):
                contents.members.append(block.select_members(rows, number))
                contents.names[block.dimension, number] = name
    return contents


def read_dolfin(file: MeshFile) -> Contents:
    text = re.sub(r"^\s*<\?xml.*?\?>", "", file.text)
    kind = re.search(r"<mesh\s[^>]*celltype\s*=\s*.(\w+)", text)
    if kind is None or kind[1] not in ("triangle", "tetrahedron"):
        raise InputError(
            "of DOLFIN's XML only meshes of triangles or tetrahedra are read, and no mesh "
            "functions; write it with DOLFIN's XDMFFile"
        )
    contents = _to_contents(call_meshio("dolfin", file.write_copy(".xml", text)))
    if "<value " in text:
        contents.notes.append("The file's markers are not read; DOLFIN's XDMFFile keeps them.")
    return contents


def read_su2(file: MeshFile) -> Contents:
    keywords = ["NDIME", "NELEM", "NPOIN", "NMARK", "MARKER_TAG", "MARKER_ELEMS"]
    text = respell(file.text, keywords)
    if len(re.findall(r"\nNELEM\b", "\n" + text)) > 1:
        raise InputError(_SEVERAL_ZONES)
    contents = _to_contents(call_meshio("su2", file.write_copy(".su2", text)))
    number, facets = 0, max(block.dimension for block in contents.cells) - 1
    for name in re.findall(r"\nMARKER_TAG\s*=\s*(\S+)", text):  # numbered as meshio does
        number = int(name) if name.isdecimal() else number + 1
        contents.names[facets, number] = name
    return contents


def read_stl(file: MeshFile) -> Contents:
    content: bytes | str = file.data
    if len(content) != 84 + 50 * int.from_bytes(file.data[80:84], "little"):
        content = re.sub(r"\n\s*\n", "\n", file.text.lower().strip())
        if not content.rpartition("\n")[2].lstrip().startswith("endsolid"):
            raise InputError(
                "it is truncated, or is no STL file: triangles or endsolid are missing"
            )
    contents = _to_contents(call_meshio("stl", file.write_copy(".stl", content)))
    weld(contents)  # meshio joins only the corners that agree in every digit
    return contents


def read_obj(file: MeshFile) -> Contents:
    # meshio takes normals and textures for data of the nodes, and colours for coordinates.
    text = re.sub(r"\n[ \t]*v[nt]\s.*|#.*", "", file.text.lower().replace("\\\n", " "))
    if re.search(r"\nf\s+-", text):
        raise InputError("its faces count their nodes backward; export it as .ply or .stl")
    mesh = call_meshio("obj", file.write_copy(".obj", text))
    mesh.points = mesh.points[:, :3]
    contents = _to_contents(mesh)
    contents.notes += file.end_notes
    return contents


def read_off(file: MeshFile) -> Contents:
    body = re.sub(r"#.*", "", file.text).lstrip().upper().removeprefix("OFF")
    *counts, rest = body.split(maxsplit=3)
    text = f"OFF\n{' '.join(counts)}\n{rest}\n"
    contents = _to_contents(call_meshio("off", file.write_copy(".off", text)))
    contents.notes += file.end_notes
    return contents


def read_ply(file: MeshFile) -> Contents:
    is_text = re.search(r"(?i)\nformat\s+ascii", file.head)
    content = file.text.lower().lstrip() + "\n" if is_text else file.data
    mesh = call_meshio("ply", file.write_copy(".ply", content))
    declared = re.search(r"(?i)\nelement\s+face\s+(\d+)", file.head)
    if declared and int(declared[1]) != sum(map(len, mesh.cells)):
        raise InputError(f"it is truncated: some of its {declared[1]} faces are missing")
    mesh.cell_data = {}  # colours
    return _to_contents(mesh)


def call_meshio(module: str, path: Path | io.BytesIO) -> Any:
    import meshio

    # meshio.read would end a failure with SystemExit.
    read, output = getattr(meshio, module).read, io.StringIO()
    with redirect_stdout(output), redirect_stderr(output), warnings.catch_warnings(action="ignore"):
        if isinstance(path, io.BytesIO):
            return read(path)
        if module not in _HANG_AT_EOF:
            return read(str(path))
        with _EofGuard(path) as raw:
            buffered = io.BufferedReader(raw)
            return read(
                buffered if _HANG_AT_EOF[module] == "rb" else io.TextIOWrapper(buffered, "utf-8")
            )


class _EofGuard(io.FileIO):
    """A file that raises EOFError when it is read again and again at its end."""

    empty_reads_left = 100  # far more than any reader needs to see the end

    def readinto(self, buffer: Any) -> int | None:
        count = super().readinto(buffer)
        self.empty_reads_left -= not count
        if self.empty_reads_left < 0:
            raise EOFError("it ends too early")
        return count


def _to_contents(mesh: Any) -> Contents:
    points = np.asarray(mesh.points)
    blocks = [make_vtk_block(cells.type, np.asarray(cells.data)) for cells in mesh.cells]
    contents = Contents(points, [order_by_position(block, points) for block in blocks])
    add_cell_data(contents, {name: arrays for name, arrays in mesh.cell_data.items() if arrays})
    return contents
