"""Abaqus input files: cells by way of meshio, and element and node sets as groups."""

import re
from typing import Any

import numpy as np

from nmom_fem.errors import InputError
from nmom_fem.mesh.files.contents import Contents
from nmom_fem.mesh.files.formats.abaqus.abaqus_deck import Card, read_cards
from nmom_fem.mesh.files.formats.meshio_files import call_meshio
from nmom_fem.mesh.files.formats.named_sets import Sets, add_sets
from nmom_fem.mesh.files.formats.vtk.vtk_cells import make_vtk_block
from nmom_fem.mesh.files.mesh_file import MeshFile
from nmom_fem.runtime.parallel import Integers

# meshio knows few element names, so each family goes by one that it knows.
_SURFACE = "(CPS|CPEG?|DC2D|AC2D|M3D|SFM3D|R3D|DS|S)"
_MESHIO_TYPES = {
    "T[23]D2|DC1D2|B[23][13]": "T3D2",
    "T[23]D3|DC1D3|B[23]2": "T3D3",
    f"{_SURFACE}3|STRI3": "S3",
    f"{_SURFACE}4": "S4",
    f"{_SURFACE}6|STRI65": "CPE6",
    f"{_SURFACE}8": "S8R",
    f"{_SURFACE}9": "S9R5",
    **{f"[AD]?C3D{count}": f"C3D{count}" for count in (4, 6, 8, 10, 20)},
}


def read_abaqus(file: MeshFile) -> Contents:
    cards = read_cards(file)
    if not {"NODE", "ELEMENT"} <= {card.keyword for card in cards}:
        raise InputError("it is truncated, or is no Abaqus mesh: *Node or *Element is missing")
    mesh = call_meshio("abaqus", file.write_copy(".inp", _write_plain_deck(cards)))
    blocks = [
        # Abaqus lists the middle of a curved line between its ends.
        make_vtk_block(
            cells.type, cells.data[:, [0, 2, 1]] if cells.type == "line3" else cells.data
        )
        for cells in mesh.cells
    ]
    contents = Contents(mesh.points, blocks)
    used = np.unique(np.concatenate([block.nodes.ravel() for block in blocks]))
    if cards[-1].keyword == "ELEMENT" and len(used) < len(mesh.points):
        contents.notes.append("The file ends among its cells, with nodes unused: is it truncated?")
    contents.notes += file.end_notes
    add_sets(contents, *_collect_sets(cards, mesh))
    return contents


def _write_plain_deck(cards: list[Card]) -> str:
    """Rewrite the deck for meshio: nodes, cells, then sets, each named by its card's index."""
    nodes = "\n".join(card.data for card in cards if card.keyword == "NODE")
    numbers = re.findall(r"(?m)^[ \t]*(\d+)", nodes)
    if len(set(numbers)) < len(numbers):
        raise InputError("it gives the same number to two nodes")
    lines = ["*NODE", re.sub(r",[ \t]*\n", "\n", nodes + "\n")]
    for card in cards:
        if card.keyword == "ELEMENT":
            lines += [f"*ELEMENT, TYPE={_translate_type(card.options.get('TYPE', ''))}", card.data]
    for place, card in enumerate(cards):
        if card.keyword in ("NSET", "ELSET") and not _list_named_sets(card):
            lines.append(f"*{card.keyword}, {card.keyword}={place}")
            lines.append(_expand_ranges(card.data) if "GENERATE" in card.options else card.data)
    return "\n".join(lines) + "\n"


def _translate_type(name: str) -> str:
    for pattern, known in _MESHIO_TYPES.items():
        if re.fullmatch(f"({pattern})([A-Z]+5?)?", name.upper()):
            return known
    if re.match(r"[A-Z]*AX", name.upper()):
        raise InputError(
            f"its {name} elements are axisymmetric, and their section would be solved as a plane "
            "domain; revolve it into a solid, or change the type to CPS if the plane is meant"
        )
    raise InputError(f"it has elements of type '{name}', which cannot be used")


def _expand_ranges(lines: str) -> str:
    """Expand GENERATE lines, each `first, last[, step]`, into one number a line."""
    ranges = (map(int, re.findall(r"\d+", line)) for line in lines.split("\n") if line.strip())
    return "\n".join(str(n) for first, last, *step in ranges for n in range(first, last + 1, *step))


def _list_named_sets(card: Card) -> list[str]:
    """The names of the sets that a set is made of; empty if it lists numbers."""
    if re.fullmatch(r"[\d\s,]*", card.data):
        return []
    return [word for entry in re.split("[,\n]", card.data) if (word := entry.strip(' \t"'))]


def _collect_sets(cards: list[Card], mesh: Any) -> tuple[Sets, Sets]:
    """The element sets and the node sets. Cards with the same name, in any case, add up."""
    sets: dict[str, Sets] = {"ELSET": {}, "NSET": {}}
    spellings: dict[str, str] = {}
    internal = set()
    elements = [place for place, card in enumerate(cards) if card.keyword == "ELEMENT"]
    for place, card in enumerate(cards):
        kind = "ELSET" if card.keyword == "ELEMENT" else card.keyword
        if kind not in sets or kind not in card.options:
            continue
        name = spellings.setdefault(card.options[kind].upper(), card.options[kind])
        if card.keyword == "ELEMENT":
            blocks = zip(mesh.cells, elements, strict=True)
            parts = [[np.arange(len(cells) * (origin == place)) for cells, origin in blocks]]
        elif words := _list_named_sets(card):
            parts = [_find_earlier_set(sets[kind], spellings, word) for word in words]
        else:
            key = str(place)
            parts = [mesh.cell_sets[key] if kind == "ELSET" else [mesh.point_sets[key]]]
        parts = [part for part in (*parts, sets[kind].get(name)) if part]
        sets[kind][name] = [np.concatenate(indices) for indices in zip(*parts, strict=True)]
        # Beside its physical groups, Gmsh makes a set of each geometric entity.
        entity = card.keyword == "ELEMENT" and re.fullmatch(r"(?i)(Line|Surface|Volume)\d+", name)
        if "INTERNAL" in card.options or (entity and mesh.cell_sets):
            internal.add(name)
    element_sets, node_sets = (
        {name: indices for name, indices in named.items() if indices and name not in internal}
        for named in sets.values()
    )
    return element_sets, node_sets


def _find_earlier_set(sets: Sets, spellings: dict[str, str], word: str) -> list[Integers]:
    name = spellings.get(word.upper())
    if name not in sets:
        raise InputError(f"a set lists '{word}', which is no earlier set")
    return sets[name]
