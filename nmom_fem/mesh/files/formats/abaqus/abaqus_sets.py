"""The node sets and element sets of an Abaqus input file, of its part and of its assembly."""

import re
from dataclasses import dataclass, field

import numpy as np

from nmom_fem.errors import InputError
from nmom_fem.mesh.files.contents import Block
from nmom_fem.mesh.files.formats.abaqus.abaqus_deck import Card
from nmom_fem.mesh.files.formats.named_sets import Sets
from nmom_fem.mesh.files.limits import Allowance
from nmom_fem.runtime.parallel import Integers

_KINDS = {"NODE": "NSET", "NSET": "NSET", "ELEMENT": "ELSET", "ELSET": "ELSET"}
_NONE = np.empty(0, np.int64)


class Numbering:
    """Turns the file's numbers of nodes or of elements into their places in its order."""

    def __init__(self, noun: str, by_card: dict[int, Integers]) -> None:
        self._noun, numbers = noun, np.concatenate([*by_card.values()])
        self._order = np.argsort(numbers, kind="stable")
        self._sorted = numbers[self._order]
        self.has_repeats = bool((np.diff(self._sorted) == 0).any())
        ends = np.cumsum([len(each) for each in by_card.values()])[:-1]
        self.by_card = dict(zip(by_card, np.split(np.arange(len(numbers)), ends), strict=True))

    def find(self, numbers: Integers) -> Integers:
        places = np.searchsorted(self._sorted, numbers)
        if len(unknown := numbers[np.append(self._sorted, -1)[places] != numbers]):
            raise InputError(f"it refers to {self._noun} {unknown[0]}, which it does not list")
        return self._order[places]

    def generate(self, first: int, last: int, step: int = 1) -> Integers:
        """Find those of a range that exist, without listing the range."""
        span = slice(*np.searchsorted(self._sorted, [first, last + 1]))
        return self._order[span][(self._sorted[span] - first) % step == 0]


@dataclass
class _Set:
    name: str
    parts: list[Integers] = field(default_factory=list)
    is_hidden: bool = False

    @property
    def members(self) -> Integers:
        return np.unique(np.concatenate([_NONE, *self.parts]))


class SetReader:
    """Reads sets. Cards with the same name, in any case, add up within the part or the assembly."""

    def __init__(
        self, nodes: Numbering, elements: Numbering, blocks: list[Block], allowance: Allowance
    ) -> None:
        self._numberings, self._blocks = {"NSET": nodes, "ELSET": elements}, blocks
        self._allowance, self._instance = allowance, ""
        self._sets: dict[tuple[str, bool, str], _Set] = {}  # by kind, `is_of_part` and name

    def read(self, cards: list[Card]) -> tuple[Sets, Sets]:
        """Give the element sets and the node sets."""
        has_groups = any(card.keyword == "ELSET" for card in cards)
        for place, card in enumerate(cards):
            if card.keyword == "INSTANCE":
                self._instance = card.options.get("NAME", "")
            if name := card.options.get(kind := _KINDS.get(card.keyword, "")):
                parts = self._read_members(place, card, kind)
                found = self._sets.setdefault((kind, card.is_of_part, name.upper()), _Set(name))
                found.parts += parts
                # Beside its physical groups, Gmsh makes a set of each geometric entity.
                is_entity = re.fullmatch(r"(?i)(Line|Surface|Volume)\d+", name) is not None
                found.is_hidden |= is_entity and has_groups and card.keyword == "ELEMENT"
                found.is_hidden |= "INTERNAL" in card.options
        sets: dict[str, Sets] = {"ELSET": {}, "NSET": {}}
        of_assembly = {key for _, is_of_part, key in self._sets if not is_of_part}
        for (kind, is_of_part, key), each in self._sets.items():
            if len(members := each.members) and not each.is_hidden:
                name = f"{self._instance}." * (is_of_part and key in of_assembly) + each.name
                sets[kind][name] = self._by_block(members) if kind == "ELSET" else [members]
        return sets["ELSET"], sets["NSET"]

    def _read_members(self, place: int, card: Card, kind: str) -> list[Integers]:
        numbering = self._numberings[kind]
        if card.keyword != kind:
            return [numbering.by_card.get(place, _NONE)]
        is_of_part = card.is_of_part or "INSTANCE" in card.options
        if kind == "NSET" and "ELSET" in card.options:
            rows = self._by_block(self._find_set("ELSET", is_of_part, card.options["ELSET"]))
            return [b.nodes[r].ravel() for b, r in zip(self._blocks, rows, strict=True)]
        if "GENERATE" in card.options:
            lines = (re.findall(r"\d+", line) for line in card.data.split("\n") if is_of_part)
            ranges = [[*map(int, line)] for line in lines if line]
            return [self._count(numbering.generate(*each)) for each in ranges]
        parts, numbers, prefix = [], [], f"{self._instance}.".upper()
        for entry in filter(None, (each.strip(' \t"') for each in re.split("[,\n]", card.data))):
            word = entry[len(prefix) :] if entry.upper().startswith(prefix) else entry
            if not word.isdecimal():
                parts.append(self._find_set(kind, is_of_part or word != entry, word))
            elif is_of_part or word != entry:  # or else it is a reference point
                numbers.append(int(word))
        return [*parts, numbering.find(np.array(numbers, np.int64))]

    def _find_set(self, kind: str, is_of_part: bool, name: str) -> Integers:
        for scope in (is_of_part, not is_of_part):
            if found := self._sets.get((kind, scope, name.upper())):
                return self._count(found.members)
        raise InputError(f"a set lists '{name}', which is no earlier set")

    def _count(self, members: Integers) -> Integers:
        self._allowance.spend(members.nbytes, "sets")
        return members

    def _by_block(self, elements: Integers) -> list[Integers]:
        starts = np.cumsum([0, *(len(block.nodes) for block in self._blocks)])[:-1]
        parts = np.split(elements, np.searchsorted(elements, starts[1:]))
        return [part - start for part, start in zip(parts, starts, strict=True)]
