"""Gmsh's meshes and scripts, CAD shapes, and the other formats that are left to Gmsh."""

import os
import pickle
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
from basix import CellType

from nmom_fem.errors import InputError, SetupError
from nmom_fem.mesh.files.contents import ONE_PART, PERIODIC, Block, Contents, make_lattice
from nmom_fem.mesh.files.formats.cad_units import list_units
from nmom_fem.mesh.files.formats.nastran_deck import (
    count_elements,
    load_bulk_data,
    note_unread_cards,
)
from nmom_fem.mesh.files.limits import gmsh_seconds
from nmom_fem.mesh.files.mesh_file import MeshFile, decode_text, parse_numbers, respell
from nmom_fem.runtime.advice import HOW_TO_INSTALL_GMSH
from nmom_fem.runtime.parallel import Array, Integers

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
MSH_START = r"(?:\$Comments\b.*?\$EndComments\s*)?\$(?:MeshFormat\s+(\d)[.\d]*\s+([01])\s|NOD\b)"
_SECTIONS = "MeshFormat PhysicalNames Entities PartitionedEntities Nodes Elements Periodic"
_KEYWORDS = [f"${end}{name}" for name in _SECTIONS.split() for end in ("", "End")]
_ENTITIES = ("Point", "Curve", "Surface", "Volume")


def read_msh(file: MeshFile) -> Contents:
    header = re.match(MSH_START, file.head, re.IGNORECASE | re.DOTALL)
    assert header is not None
    if header[2] == "1":
        names = rb"(?s)\$PhysicalNames.*?\$EndPhysicalNames"
        data = re.sub(names, lambda found: decode_text(found[0]).encode(), file.data, count=1)
    else:
        data = respell(file.text, [*_KEYWORDS, "$NOD", "$ENDNOD", "$ELM", "$ENDELM"]).encode()
    if not re.search(rb"\$EndElements|\$ENDELM", data):
        raise InputError("it is truncated, or was saved before it was meshed: it has no cells")
    if not re.search(rb"(?i)\$End\w+\s*$", data[-200:]):
        raise InputError("it is truncated: its last section has no $End...")
    # Gmsh goes by the first line, and runs what it does not know as a script.
    data = data[data.index(b"$MeshFormat" if header[1] else b"$NOD") :] + b"\n"
    has_entities = header[1] in ("3", "4")
    model = _run_gmsh(file, "groups" if has_entities else "msh2", file.write_copy(".msh", data))
    contents = _to_contents(model)
    # Gmsh gives a name only to the first group that has it.
    section = data[: max(data.find(b"$EndPhysicalNames"), 0)].partition(b"$PhysicalNames")[2]
    for dimension, number, name in re.findall(r'\n\s*(\d)\s+(\d+)\s+"(.+)"', section.decode()):
        contents.names.setdefault((int(dimension), int(number)), name)
    if (count := data.count(b"\n$EndElements")) > 1:
        contents.notes.append(f"The file has {count} lists of cells; Gmsh may keep only the last.")
    if b"\n$Periodic" in data and PERIODIC not in contents.notes:
        contents.notes.append(PERIODIC)
    if b"$PhysicalNames" in data[:1000] and not contents.members:
        contents.notes.append(
            "The file names physical groups, but no cell is in one, and all cells are used. "
            "Format 2 loses the groups under Mesh.SaveAll."
        )
    # Format 2 does not say what the cells bound, so a wall in several groups must tell.
    walls = len(model["names"]) > 1 or (model["names"] and model["dimension"] == 1)
    if not has_entities and walls and model["dimension"] < 3:
        contents.note_if_closed = _explain_missing_inside(model["dimension"])
    return contents


def run_script(file: MeshFile) -> Contents:
    """Run a .geo script, and return the mesh that Gmsh would save."""
    script, text = file.path.absolute(), file.text.removesuffix("\n") + "\n"
    if script.read_bytes().replace(b"\r\n", b"\n") != text.encode():
        # Gmsh reads only plain UTF-8, and skips a last statement that has no line end after it.
        # The links let the copy find the files beside the script.
        script = file.scratch / "folder" / file.path.name
        script.parent.mkdir()
        for neighbour in file.path.absolute().parent.iterdir():
            if neighbour.name != script.name:
                (script.parent / neighbour.name).symlink_to(neighbour)
        with script.open("xb") as copy:
            copy.write(text.encode())
    model = _run_gmsh(file, "script", script)
    dimension, saves_all = model["dimension"], model["saves_all"]
    left_out = 0 if saves_all else _count_ungrouped(model)
    if not saves_all:
        model["blocks"] = [block for block in model["blocks"] if block[1]]
        if dimension == 0 or (dimension == 1 and any(bounds for *_, bounds in model["blocks"])):
            raise InputError(
                f"its only physical groups are {_ENTITIES[dimension].lower()}s, so Gmsh saves "
                "nothing between them; add a Physical Surface, Volume or Curve for the domain. "
                "To solve on the curves themselves, delete the surfaces"
            )
    contents = _to_contents(model)
    contents.has_spare_nodes = True
    if left_out:
        contents.notes.append(f"Left out {left_out} cells that are in no physical group.")
    return contents


def mesh_cad(suffix: str, file: MeshFile) -> Contents:
    is_binary = suffix == ".brep" and file.head.startswith("Open CASCADE Topology")
    copy = file.write_copy(suffix, file.data if is_binary else file.text)
    model = _run_gmsh(file, "cad", copy, str(file.cells or 0))
    unit, *others = list_units(suffix, file.text) or [1.0]
    model["points"] /= unit
    contents = _to_contents(model, note_ungrouped=False)
    if others:
        contents.notes.append(f"The shapes differ in their units; lengths count in {unit:g} mm.")
    contents.has_spare_nodes = True
    if model["united"]:
        contents.notes.append("The shape's parts overlap; the domain is their union.")
    if model["dimension"] < 3:
        contents.note_if_closed = (
            "The domain is a closed curve or surface, as the file has no face or solid inside it. "
            "If the inside is meant, export that."
        )
    return contents


def read_unv(file: MeshFile) -> Contents:
    text = file.text
    if text[-200:].split()[-1:] != ["-1"]:
        raise InputError("it is truncated: its last data set does not end with -1")
    text = re.sub(r"(?<=\d)d(?=[-+]\d)", "D", text)
    return _to_contents(_run_gmsh(file, "groups", file.write_copy(".unv", text + "\n")))


def read_nastran(file: MeshFile) -> Contents:
    deck = load_bulk_data(file)
    contents = _to_contents(_run_gmsh(file, "entities", file.write_copy(".bdf", deck)))
    if sum(len(block.nodes) for block in contents.cells) != count_elements(deck):
        raise InputError("Gmsh skipped some of its elements")
    contents.notes += note_unread_cards(deck)
    return contents


def read_as(suffix: str, file: MeshFile) -> Contents:
    if suffix == ".wrl" and file.text.count("{") != file.text.count("}"):
        raise InputError("it is truncated: a bracket is never closed")
    if suffix == ".ply2":  # Gmsh does not notice if the numbers run out
        nodes, faces = map(int, file.head.split()[:2])
        parse_numbers(file.text, 2 + 3 * nodes + 4 * faces)
    content = file.data if suffix in (".med", ".cgns") else file.text + "\n"
    model = _run_gmsh(file, "groups", file.write_copy(suffix, content))
    contents = _to_contents(model, note_ungrouped=False)
    if suffix == ".wrl" and re.search(r"(Transform|Scale|Translation|Rotation)\s*{", file.text):
        contents.notes.append("Ignored the file's transforms: its coordinates count as written.")
    return contents


def _run_gmsh(file: MeshFile, task: str, path: Path, *cad: str) -> dict[str, Any]:
    answer = file.scratch / "answer.pickle"
    program = Path(__file__).with_name("gmsh_process.py")
    try:
        process = subprocess.run(
            [sys.executable, "-P", program, task, path, answer, *cad],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            check=False,
            timeout=gmsh_seconds(),
        )
    except subprocess.TimeoutExpired:
        raise InputError(
            f"Gmsh did not finish in {gmsh_seconds():g} s; use wider cells, or allow it more "
            "with the environment variable NMOM_GMSH_SECONDS"
        ) from None
    if answer.exists():
        model = pickle.loads(answer.read_bytes())
        if "error" in model:
            raise InputError(f"Gmsh reports: {model['error'].replace(str(path), 'the file')}")
        return model
    complaint = process.stderr.decode(errors="replace").strip()
    if "import gmsh" in complaint:
        reason = complaint.splitlines()[-1]
        raise SetupError(f"Gmsh is needed and does not load: {reason}. {HOW_TO_INSTALL_GMSH}")
    cause = "the script has an Exit command" if task == "script" else "the file is damaged"
    raise InputError(f"Gmsh stopped with status {process.returncode}; perhaps {cause}")


def _to_contents(model: dict[str, Any], *, note_ungrouped: bool = True) -> Contents:
    order = np.argsort(model["tags"])
    tags = model["tags"][order]
    names = {group: name for group, name in model["names"].items() if name}
    contents = Contents(model["points"][order], [], names=names)
    for (name, degree, reference, node_tags), groups, _ in model["blocks"]:
        shape = _SHAPES.get(name.split()[0])
        if shape is None:
            raise InputError(f"it has cells of the kind '{name}', which cannot be used")
        lattice = _convert_lattice(shape, degree, reference)
        block = Block(shape, lattice, _find_positions(tags, node_tags))
        contents.cells.append(block)
        contents.members += [block.select_members(slice(None), number) for number in groups]
    dimension = model["dimension"]
    has_regions = any(block.dimension == dimension for block in contents.members)
    if note_ungrouped and has_regions and (count := _count_ungrouped(model)):
        contents.notes.append(
            f"The domain includes {count} cells that are in no physical group. "
            "If they are not meant, save the mesh without Mesh.SaveAll."
        )
    if any(bounds for *_, bounds in model["blocks"]):
        contents.notes.append(_explain_missing_inside(dimension))
    if model["periodic"]:
        contents.notes.append(PERIODIC)
    if model.get("is_partition"):
        contents.notes.append(f"{ONE_PART} Save it without Mesh.PartitionSplitMeshFiles.")
    return contents


def _count_ungrouped(model: dict[str, Any]) -> int:
    return sum(
        len(nodes)
        for (name, *_, nodes), groups, _ in model["blocks"]
        if not groups and make_lattice(_SHAPES[name.split()[0]], 1).shape[1] == model["dimension"]
    )


def _explain_missing_inside(dimension: int) -> str:
    wall, inside = _ENTITIES[dimension : dimension + 2]
    return (
        f"The domain is a {wall.lower()}, as no cells were saved inside it. If those are meant, "
        f"add a Physical {inside}: once there is a physical group, Gmsh saves nothing else."
    )


def _find_positions(sorted_tags: Integers, tags: Integers) -> Integers:
    if len(sorted_tags) and sorted_tags[-1] - sorted_tags[0] == len(sorted_tags) - 1:
        return tags.astype(np.int64) - int(sorted_tags[0])
    return np.searchsorted(sorted_tags, tags)


def _convert_lattice(shape: CellType, degree: int, reference: Array) -> Integers:
    """Map Gmsh's reference nodes, whose axes start at -1 or 0, to lattice points in Basix's."""
    dimension = make_lattice(shape, 1).shape[1]
    if dimension == 0:
        return make_lattice(shape, 1)
    points = reference.reshape(-1, dimension).copy()
    if shape == CellType.pyramid:
        points[:, :2] -= points[:, 2:]  # Basix has the apex above a corner, not the centre
    start = points.min(axis=0)
    return np.rint(degree * (points - start) / (1 - start)).astype(np.int64)
