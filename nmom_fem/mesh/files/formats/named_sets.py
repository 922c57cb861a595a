"""Sets of elements and of nodes, as regions and boundaries."""

import basix
import numpy as np

from nmom_fem.mesh.files.contents import Block, Contents, join_alike, make_lattice
from nmom_fem.mesh.files.rows import number_rows
from nmom_fem.runtime.parallel import Integers

type Sets = dict[str, list[Integers]]  # name -> the indices in each block, or the node indices


def add_sets(contents: Contents, element_sets: Sets, node_sets: Sets) -> None:
    """Add the sets as groups, numbered from 1 in the file's order, element sets first."""
    walls = find_outer_facets(contents.cells) if node_sets else []
    sides = {name: select_facets(walls, nodes) for name, (nodes,) in node_sets.items()}
    sides = {name: side for name, side in sides.items() if side}
    groups: dict[str, list[tuple[Block, Integers]]] = {}
    for name, indices in element_sets.items():
        parts = [part for part in zip(contents.cells, indices, strict=True) if len(part[1])]
        # Abaqus/CAE writes a side as its nodes and, under the same name, the cells that touch it.
        touching = name in sides and not all(
            np.isin(block.nodes[rows], node_sets[name][0]).all() for block, rows in parts
        )
        if not touching:
            groups[name] = parts
    groups |= {name: side for name, side in sides.items() if name not in groups}
    for number, (name, parts) in enumerate(groups.items(), start=1):
        for block, rows in parts:
            contents.members.append(block.select_members(rows, number))
            contents.names[block.dimension, number] = name


def select_facets(walls: list[Block], nodes: Integers) -> list[tuple[Block, Integers]]:
    """The outer facets with all their nodes in a set; none if the set has inner nodes too."""
    if not np.isin(nodes, np.concatenate([wall.nodes.ravel() for wall in walls])).all():
        return []
    parts = [(wall, np.flatnonzero(np.isin(wall.nodes, nodes).all(axis=1))) for wall in walls]
    return [(wall, rows) for wall, rows in parts if len(rows)]


def find_outer_facets(blocks: list[Block]) -> list[Block]:
    """The facets that only one cell has, with all their nodes."""
    dimension = max((block.dimension for block in blocks), default=0)
    cells = [block for block in blocks if block.dimension == dimension]
    walls = []
    for facets in join_alike([facet for block in cells for facet in _list_facets(block)]):
        numbers = number_rows(np.sort(facets.nodes, axis=1))
        alone = np.bincount(numbers)[numbers] == 1
        walls.append(Block(facets.shape, facets.lattice, facets.nodes[alone]))
    return walls


def _list_facets(block: Block) -> list[Block]:
    corners, facets = make_lattice(block.shape, 1), []
    shapes = basix.cell.subentity_types(block.shape)[-2]
    for shape, vertices in zip(shapes, basix.topology(block.shape)[-2], strict=True):
        lattice = make_lattice(shape, block.degree)
        origin, *ends = corners[vertices[: block.dimension]]
        axes = np.array(ends, np.int64).reshape(-1, block.dimension) - origin
        columns = block.find_columns(origin * block.degree + lattice @ axes)
        facets.append(Block(shape, lattice[columns >= 0], block.nodes[:, columns[columns >= 0]]))
    return facets
