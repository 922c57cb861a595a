"""Nastran's bulk data, checked for what both libraries would pass over in silence."""

import re

from nmom_fem.errors import InputError
from nmom_fem.mesh.files.mesh_file import MeshFile

_ELEMENTS = (
    "CELAS1|CBEAM|CBUSH|CBUSH1D|CROD|CGAP|CBAR|CSHEAR|CTRIA[36R]|CQUAD[489R]?"
    "|CTETRA|CPYRAM?|CPENTA|CHEXA|CPLSTN[3468]|CPLSTS[3468]"
)


def load_bulk_data(file: MeshFile) -> str:
    text = re.sub(r"\$.*", "", file.text).upper().expandtabs(8)
    deck = "\n" + re.split(r"BEGIN\s+BULK.*", text)[-1].partition("ENDDATA")[0]
    if re.search(r"BEGIN\s+BULK", text) and "ENDDATA" not in text:
        raise InputError("it is truncated: ENDDATA is missing")
    if re.search(r"\n(CTRIAX|CTRAX|CQUADX)", deck):
        raise InputError("its elements are axisymmetric: a section would be solved as a plane one")
    if re.search(r"\nINCLUDE", deck):
        raise InputError("its bulk data has an INCLUDE; give the file that holds the mesh")
    # In large fields, a star marks a continuation.
    if re.search(r"\n *=|\n(GRID|C\w+)(?=[ ,]).*[ ,][=*]\(?[-+.\d=]", deck):
        raise InputError("it replicates cards with = or *; export a deck that lists them all")
    if re.search(r"BEGIN\s+(BULK\s+)?(SUPER|MODULE)", text):
        raise InputError("it has superelements or modules; export the mesh as one part")
    if any(_has_own_axes(card) for card in re.findall(r"\n(?:GRID|GRDSET).*", deck)):
        raise InputError("its nodes use local coordinate systems; export them in the basic one")
    return re.sub(r"\n\s*\n", "\n", f"BEGIN BULK{deck}\nENDDATA\n")


def _has_own_axes(card: str) -> bool:
    """Whether the third field, in free, large or small fields, names a coordinate system."""
    fixed = card[25:41] if "*" in card[:9] else card[17:25]
    return bool(([*card.split(","), ""][2] if "," in card else fixed).strip(" 0"))


def note_unread_cards(deck: str) -> list[str]:
    """Name the cards that connect nodes and are no cells of ours. Those all begin with C or R."""
    names = dict.fromkeys(re.findall(r"\n(C(?!ORD)\w+|RB[AE]\w+|MPC)", deck))
    unread = [name for name in names if not re.fullmatch(f"({_ELEMENTS})_?", name)]
    return [f"Ignored the cards {', '.join(unread)}; they give no cells."] * bool(unread)


def count_elements(deck: str) -> int:
    return len(re.findall(rf"\n(?:{_ELEMENTS})[ *,_]", deck))
