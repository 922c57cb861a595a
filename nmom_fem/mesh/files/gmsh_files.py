"""Gmsh's meshes and scripts."""

import os
import pickle
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from basix import CellType

from nmom_fem.errors import InputError, SetupError
from nmom_fem.mesh.files.contents import Block, Contents, Integers, lagrange_lattice, plain_text
from nmom_fem.runtime.advice import HOW_TO_INSTALL_GMSH
from nmom_fem.runtime.parallel import Array

_SHAPES = {
    "Line": CellType.interval,
    "Triangle": CellType.triangle,
    "Quadrilateral": CellType.quadrilateral,
    "Tetrahedron": CellType.tetrahedron,
    "Hexahedron": CellType.hexahedron,
    "Prism": CellType.prism,
    "Pyramid": CellType.pyramid,
    "Point": CellType.point,
}
_HEADER = re.compile(
    rb"\s*(?:\$Comments\b.*?\$EndComments\s*)?(\$MeshFormat)\s+([24])[.0-9]*\s+([01])\s", re.DOTALL
)


def read_msh(path: Path, scratch: Path) -> Contents:
    data = path.read_bytes()
    header = _HEADER.match(data)
    if header is None or header[3] == b"0":
        data = plain_text(path).encode()
        header = _HEADER.match(data)
    # Gmsh goes by the first line, and runs what it does not know as a script.
    if header is None:
        raise InputError("it does not start as a Gmsh mesh of format 2 or 4 does, with $MeshFormat")
    if b"$EndElements" not in data or not data[-200:].split()[-1].startswith(b"$End"):
        raise InputError("it is truncated: its cells, or the $End... of a section, are missing")
    copy = scratch / "mesh.msh"  # with no .opt file beside it
    copy.write_bytes(data[header.start(1) :] + b"\n")
    contents = _contents(_ask_gmsh(f"msh{header[2].decode()}", copy, scratch))
    if b"\n$Periodic" in data:
        contents.notes.append("The file's periodic links are ignored: those sides are boundaries.")
    return contents


def read_geo(path: Path, scratch: Path) -> Contents:
    script, text = path.absolute(), plain_text(path).removesuffix("\n") + "\n"
    if path.read_bytes().replace(b"\r\n", b"\n") != text.encode():
        # Gmsh reads only plain UTF-8, and skips a last statement that has no line end after it.
        # The links let the copy find the files beside the script.
        script = scratch / "folder" / path.name
        script.parent.mkdir()
        for neighbour in path.absolute().parent.iterdir():
            if neighbour.name != path.name:
                (script.parent / neighbour.name).symlink_to(neighbour)
        with script.open("xb") as copy:
            copy.write(text.encode())
    return replace(_only_physical_cells(_ask_gmsh("geo", script, scratch)), from_script=True)


def _only_physical_cells(model: dict[str, Any]) -> Contents:
    """Keep, as Gmsh does when it saves, only the cells in physical groups, if any are."""
    contents = _contents(model)
    dimension = max((block.dimension for block in contents.cells), default=0)
    in_groups = [bool(groups) for *_, groups in model["blocks"]]
    pairs = list(zip(contents.cells, in_groups, strict=True))
    kept = [block for block, grouped in pairs if grouped and block.dimension == dimension]
    left = [block for block, grouped in pairs if not grouped and block.dimension == dimension]
    if kept and left:
        contents.cells = kept
        count = sum(len(block.nodes) for block in left)
        contents.notes.append(f"Left out {count} cells that are in no physical group.")
    return contents


def _ask_gmsh(kind: str, file: Path, scratch: Path) -> dict[str, Any]:
    answer = scratch / "answer.pickle"
    program = Path(__file__).with_name("gmsh_process.py")
    process = subprocess.run(
        [sys.executable, "-P", program, kind, file, answer],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        check=False,
    )
    if answer.exists():
        model = pickle.loads(answer.read_bytes())
        if "error" in model:
            raise InputError(f"Gmsh reports: {model['error'].replace(str(file), 'the file')}")
        return model
    complaint = process.stderr.decode(errors="replace").strip()
    if "import gmsh" in complaint:
        reason = complaint.splitlines()[-1]
        raise SetupError(f"Gmsh is needed and does not load: {reason}. {HOW_TO_INSTALL_GMSH}")
    cause = "the script has an Exit command" if kind == "geo" else "the file is damaged"
    raise InputError(f"Gmsh stopped with status {process.returncode}; perhaps {cause}")


def _contents(model: dict[str, Any]) -> Contents:
    order = np.argsort(model["tags"])
    tags = model["tags"][order]
    names = {group: name for group, name in model["names"].items() if name}
    contents = Contents(model["points"][order], [], names=names)
    for name, degree, reference, node_tags, groups in model["blocks"]:
        shape = _SHAPES.get(name.split()[0])
        if shape is None:
            raise InputError(f"it has cells of the kind '{name}', which cannot be used")
        lattice = _lattice(shape, degree, reference)
        block = Block(shape, lattice, _positions(tags, node_tags))
        contents.cells.append(block)
        contents.members += [block.members(slice(None), number) for number in groups]
    return contents


def _positions(sorted_tags: Integers, tags: Integers) -> Integers:
    if len(sorted_tags) and sorted_tags[-1] - sorted_tags[0] == len(sorted_tags) - 1:
        return tags.astype(np.int64) - int(sorted_tags[0])
    return np.searchsorted(sorted_tags, tags)


def _lattice(shape: CellType, degree: int, reference: Array) -> Integers:
    """Gmsh's reference nodes, whose axes start at -1 or at 0, in Basix's reference cell."""
    dimension = lagrange_lattice(shape, 1).shape[1]
    if dimension == 0:
        return lagrange_lattice(shape, 1)
    points = reference.reshape(-1, dimension).copy()
    if shape == CellType.pyramid:
        points[:, :2] -= points[:, 2:]  # Basix has the apex above a corner, not the centre
    start = points.min(axis=0)
    return np.rint(degree * (points - start) / (1 - start)).astype(np.int64)
