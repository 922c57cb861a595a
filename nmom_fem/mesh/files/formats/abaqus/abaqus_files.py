"""The nodes and cells of an Abaqus input file. meshio knows too few of its keywords and types."""

import re

import numpy as np

from nmom_fem.errors import InputError
from nmom_fem.mesh.files.contents import Block, Contents
from nmom_fem.mesh.files.formats.abaqus.abaqus_deck import Card, read_cards
from nmom_fem.mesh.files.formats.abaqus.abaqus_sets import Numbering, SetReader
from nmom_fem.mesh.files.formats.named_sets import add_sets
from nmom_fem.mesh.files.formats.vtk.vtk_cells import make_vtk_block
from nmom_fem.mesh.files.mesh_file import MeshFile, parse_numbers
from nmom_fem.runtime.parallel import Array, Integers

_SURFACE, _SOLID = "(CPS|CPEG?|DC2D|AC2D|M3D|SFM3D|R3D|DS|S)", "[AD]?C3D"
_TYPES = {
    "T[23]D2|DC1D2|B[23][13]": ("line", 2),
    "T[23]D3|DC1D3|B[23]2": ("line", 3),
    f"{_SURFACE}3|STRI3": ("triangle", 3),
    f"{_SURFACE}6|STRI65": ("triangle", 6),
    **{f"{_SURFACE}{count}": ("quad", count) for count in (4, 8, 9)},
    **{f"{_SOLID}{count}": ("tetra", count) for count in (4, 10)},
    **{f"{_SOLID}{count}": ("hex", count) for count in (8, 20)},
    f"{_SOLID}6": ("wedge", 6),
}
# They name, join or remove parts of the mesh.
_UNREAD = ("SURFACE", "TIE", "EQUATION", "MPC", "MODELCHANGE", "EMBEDDEDELEMENT")


def read_abaqus(file: MeshFile) -> Contents:
    cards = read_cards(file)
    node_cards, element_cards = (
        {n: card for n, card in enumerate(cards) if card.keyword == keyword and card.is_of_part}
        for keyword in ("NODE", "ELEMENT")
    )
    if not (node_cards and element_cards):
        raise InputError("it is truncated, or is no Abaqus mesh: *Node or *Element is missing")
    tables = {place: _read_nodes(card) for place, card in node_cards.items()}
    nodes = Numbering("node", {place: rows[:, 0].astype(int) for place, rows in tables.items()})
    if nodes.has_repeats:
        raise InputError("it gives the same number to two nodes")
    lists = {place: _read_elements(card, nodes) for place, card in element_cards.items()}
    elements = Numbering("element", {place: numbers for place, (numbers, _) in lists.items()})
    blocks = [block for _, block in lists.values()]
    contents = Contents(np.concatenate([*tables.values()])[:, 1:], blocks)
    used = np.unique(np.concatenate([block.nodes.ravel() for block in blocks]))
    if cards[-1].keyword == "ELEMENT" and len(used) < len(contents.points):
        contents.notes.append("The file ends among its cells, with nodes unused: is it truncated?")
    contents.notes += file.end_notes
    if unread := dict.fromkeys(f"*{card.keyword}" for card in cards if _is_unread(card)):
        contents.notes.append(
            f"Ignored {', '.join(unread)}: only a part's cells and sets are read."
        )
    add_sets(contents, *SetReader(nodes, elements, blocks, file.allowance).read(cards))
    return contents


def _is_unread(card: Card) -> bool:
    return card.keyword in _UNREAD or (card.keyword == "ELEMENT" and not card.is_of_part)


def _read_nodes(card: Card) -> Array:
    """Rows of a number and three coordinates, which are 0 if left out. A normal may follow."""
    lines = [line for line in card.data.upper().replace("D", "E").split("\n") if line.strip()]
    rows = [[float(word.strip() or 0) for word in f"{line},,,".split(",")[:4]] for line in lines]
    if any(line.count(",") == 0 for line in lines):
        raise InputError("it is truncated or damaged: a node has no coordinates")
    return np.reshape(rows, (-1, 4))


def _read_elements(card: Card, nodes: Numbering) -> tuple[Integers, Block]:
    kind, count = _translate_type(name := card.options.get("TYPE", ""))
    numbers = parse_numbers(card.data.replace(",", " ")).astype(np.int64)
    rows = len(re.findall(r"\d[ \t]*\n", card.data + "\n"))  # a comma continues a line
    if len(numbers) % (1 + count) or 0 < rows * (1 + count) < len(numbers):
        raise InputError(f"it is truncated or damaged: a {name} element has not {count} nodes")
    table = numbers.reshape(-1, 1 + count)
    # Abaqus lists the middle of a curved line between its ends.
    columns = [1, 3, 2] if (kind, count) == ("line", 3) else slice(1, None)
    return table[:, 0], make_vtk_block(kind, nodes.find(table[:, columns]))


def _translate_type(name: str) -> tuple[str, int]:
    for pattern, known in _TYPES.items():
        if re.fullmatch(f"({pattern})([A-Z]+5?)?", name.upper()):
            return known
    if re.match(r"[A-Z]*AX", name.upper()):
        raise InputError(
            f"its {name} elements are axisymmetric, and their section would be solved as a plane "
            "domain; revolve it into a solid, or change the type to CPS if the plane is meant"
        )
    raise InputError(f"it has elements of type '{name}', which cannot be used")
