"""An Abaqus input file cut at its keywords, so that meshio is given only what it reads right."""

import re
from dataclasses import dataclass
from pathlib import Path

from nmom_fem.errors import InputError
from nmom_fem.mesh.files.mesh_file import MeshFile, decode_text

_MAX_INCLUDE_DEPTH = 5  # files; this stops one that includes itself
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")


@dataclass(frozen=True)
class Card:
    keyword: str
    options: dict[str, str]
    data: str


def read_cards(file: MeshFile) -> list[Card]:
    """The cards of the file's one part, and the sets that its assembly gives to that part."""
    text = _expand_includes(file.text, file.path, _MAX_INCLUDE_DEPTH)
    cards = [_parse_card(chunk) for chunk in re.split(r"\n[ \t]*\*", "\n" + text)[1:]]
    for keyword in ("PART", "INSTANCE"):
        if sum(card.keyword == keyword for card in cards) > 1:
            raise InputError(f"it has more than one *{keyword}; export a single merged part")
    kept, in_assembly = [], False
    for card in cards:
        _refuse_unread_geometry(card)
        if card.keyword in ("ASSEMBLY", "END INSTANCE", "INSTANCE", "END ASSEMBLY"):
            in_assembly = card.keyword in ("ASSEMBLY", "END INSTANCE")
        # An assembly numbers its own reference points from 1 again.
        elif not in_assembly or "INSTANCE" in card.options:
            kept.append(card)
    return kept


def _expand_includes(text: str, path: Path, depth: int) -> str:
    def include(match: re.Match[str]) -> str:
        if depth == 0:
            raise InputError(f"its *INCLUDE lines nest deeper than {_MAX_INCLUDE_DEPTH} files")
        part = path.parent / match[1].strip(' "')
        return f"\n{_expand_includes(decode_text(part.read_bytes()), part, depth - 1)}\n"

    text = re.sub(r"\n[ \t]*\*\*.*", "", "\n" + text)
    return re.sub(r"(?i)\n[ \t]*\*INCLUDE\s*,\s*INPUT\s*=(.*)", include, text)


def _parse_card(chunk: str) -> Card:
    line, _, data = chunk.partition("\n")
    keyword, *settings = line.split(",")
    pairs = (setting.partition("=") for setting in settings)
    options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
    return Card(keyword.strip().upper(), options, data)


def _refuse_unread_geometry(card: Card) -> None:
    moves = card.keyword in ("INSTANCE", "SYSTEM") and re.search("[1-9]", card.data)
    indirect = card.keyword in ("NODE", "ELEMENT") and (
        "INPUT" in card.options or card.options.get("SYSTEM", "R").upper() != "R"
    )
    if moves or indirect or card.keyword in _GENERATORS:
        raise InputError(
            f"its *{card.keyword} moves or generates nodes or cells, or takes them from elsewhere; "
            "export a mesh that lists them all in place"
        )
