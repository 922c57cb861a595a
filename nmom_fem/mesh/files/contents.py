"""What a mesh file holds, in one form for all formats."""

from dataclasses import dataclass, field, replace

import basix
import numpy as np
from basix import CellType
from numpy.typing import NDArray

from nmom_fem.runtime.parallel import Array, Integers

PERIODIC = "The file's periodic links are ignored: those sides are boundaries."
ONE_PART = "The file holds only one part of a partitioned mesh, and the domain is that part."


@dataclass(frozen=True)
class Block:
    """Cells of one kind. Node j of each lies at `lattice[j] / degree` in Basix's reference cell."""

    shape: CellType
    lattice: Integers
    nodes: Integers
    groups: Integers | None = None  # in a block of group members, the number of each

    @property
    def dimension(self) -> int:
        return self.lattice.shape[1]

    @property
    def degree(self) -> int:
        return int(self.lattice.max(initial=1))

    @property
    def corners(self) -> Integers:
        """The vertices of each cell, in Basix's order."""
        return self.nodes[:, self.find_columns(make_lattice(self.shape, 1) * self.degree)]

    def find_columns(self, lattice: Integers) -> Integers:
        """Which node lies at each of these lattice points; -1 where there is none."""
        places = {tuple(point): column for column, point in enumerate(self.lattice.tolist())}
        return np.array([places.get(tuple(point), -1) for point in lattice.tolist()])

    def select_members(self, rows: NDArray[np.integer] | slice, numbers: Integers | int) -> "Block":
        """A block of the chosen rows' corners, as members of the groups with these numbers."""
        corners = self.corners[rows]
        groups = np.broadcast_to(numbers, len(corners)).astype(np.int64)
        return Block(self.shape, make_lattice(self.shape, 1), corners, groups)

    def drop_cells(self) -> "Block":
        return replace(self, nodes=self.nodes[:0])


@dataclass
class Contents:
    """One rank's share of a file. Nodes are numbered through the ranks' `points` in order."""

    points: Array
    cells: list[Block]
    members: list[Block] = field(default_factory=list)  # a cell in two groups is listed twice
    names: dict[tuple[int, int], str] = field(default_factory=dict)  # by dimension and number
    notes: list[str] = field(default_factory=list)
    has_spare_nodes: bool = False  # such as a script's construction points, which are no fault
    note_if_closed: str = ""  # why a domain without a boundary suggests a slip


def join_alike(blocks: list[Block]) -> list[Block]:
    """Concatenate the blocks that have the same shape and the same order of nodes."""
    kinds: dict[tuple[CellType, bytes], list[Block]] = {}
    for block in blocks:
        kinds.setdefault((block.shape, block.lattice.tobytes()), []).append(block)
    return [
        replace(alike[0], nodes=np.concatenate([block.nodes for block in alike]))
        for alike in kinds.values()
    ]


def make_lattice(shape: CellType, degree: int) -> Integers:
    """The nodes of the equispaced Lagrange element, times its degree."""
    if shape == CellType.point:
        return np.zeros((1, 0), np.int64)
    if degree == 1:
        return np.rint(basix.geometry(shape)).astype(np.int64)
    variant = basix.LagrangeVariant.equispaced
    element = basix.create_element(basix.ElementFamily.P, shape, degree, variant)
    return np.rint(element.points * degree).astype(np.int64)
