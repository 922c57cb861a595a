"""An Abaqus input file cut at its keywords."""

import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from nmom_fem.errors import InputError
from nmom_fem.mesh.files.mesh_file import MeshFile, decode_text

_MAX_INCLUDE_DEPTH = 5  # files; this stops one that includes itself
_INCLUDE_COST = 2**12  # in bytes, so that a flood of empty files ends too
_GENERATORS = "NGEN NFILL NCOPY NMAP ELGEN ELCOPY IMPORT IMPERFECTION SYMMETRICMODELGENERATION"
# A keyword's line goes on after a comma. Some writers leave one before the data, too.
_KEYWORD_LINE = re.compile(
    r"(?i)(?:[^\n]*,[ \t]*\n(?=[ \t]*(?:[a-z ]+=|(?:generate|internal|unsorted)\b)))*[^\n]*"
)


@dataclass(frozen=True)
class Card:
    keyword: str  # in capitals, and without spaces
    options: dict[str, str]
    data: str
    is_of_part: bool  # and not of the assembly, which has numbers and names of its own


def read_cards(file: MeshFile) -> list[Card]:
    """The cards of a file with one part, which is not moved."""
    cards, is_of_part = [], True
    for chunk in re.split(r"\n[ \t]*\*", "\n" + _expand_includes(file))[1:]:
        cards.append(card := _parse_card(chunk, is_of_part))
        _refuse_unread_geometry(card)
        if card.keyword in ("ASSEMBLY", "INSTANCE", "ENDINSTANCE"):
            is_of_part = card.keyword == "INSTANCE"
    for keyword in ("PART", "INSTANCE"):
        if sum(card.keyword == keyword for card in cards) > 1:
            raise InputError(f"it has more than one *{keyword}; export a single merged part")
    return cards


def _expand_includes(file: MeshFile) -> str:
    @cache
    def load(path: Path) -> str:
        file.allowance.grant(len(data := path.read_bytes()))
        return decode_text(data)

    def expand(text: str, folder: Path, depth: int) -> str:
        def include(match: re.Match[str]) -> str:
            if depth == 0:
                raise InputError(f"its *INCLUDE lines nest deeper than {_MAX_INCLUDE_DEPTH} files")
            part = folder / match[1].strip(' "')
            included = load(part.resolve())
            file.allowance.spend(len(included) + _INCLUDE_COST, "*INCLUDE lines")
            return f"\n{expand(included, part.parent, depth - 1)}\n"

        text = re.sub(r"\n[ \t]*\*\*.*", "", "\n" + text)
        return re.sub(r"(?i)\n[ \t]*\*INCLUDE\s*,\s*INPUT\s*=(.*)", include, text)

    return expand(file.text, file.path.parent, _MAX_INCLUDE_DEPTH)


def _parse_card(chunk: str, is_of_part: bool) -> Card:
    line = _KEYWORD_LINE.findall(chunk[: 2**12])[0]
    keyword, *settings = re.findall(r'(?:"[^"]*"|[^,])+', line) or [""]
    pairs = (setting.partition("=") for setting in settings)
    options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
    return Card("".join(keyword.upper().split()), options, chunk[len(line) :], is_of_part)


def _refuse_unread_geometry(card: Card) -> None:
    moves = card.keyword in ("INSTANCE", "SYSTEM") and re.search("[1-9]", card.data)
    options = card.options if card.keyword in ("NODE", "ELEMENT") else {}
    indirect = ", INPUT" * ("INPUT" in options)
    indirect += ", SYSTEM" * (options.get("SYSTEM", "R").upper() != "R")
    if moves or indirect or card.keyword in _GENERATORS.split():
        raise InputError(
            f"its *{card.keyword}{indirect} moves or generates nodes or cells, or takes them from "
            "elsewhere; export a mesh that lists them all in place"
        )
