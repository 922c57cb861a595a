"""A file's contents brought to one kind of Lagrange cell, with the groups that matter."""

from collections import Counter
from dataclasses import replace

import numpy as np
from basix import CellType

from nmom_fem.errors import InputError
from nmom_fem.mesh.files.contents import Block, Contents, join_alike
from nmom_fem.mesh.files.repairs.serendipity import complete_cells, share_side_nodes
from nmom_fem.mesh.files.repairs.splitting import require_matching_faces, split
from nmom_fem.mesh.files.repairs.welding import share_no_node, weld
from nmom_fem.runtime.parallel import Array

_ALWAYS_SPLIT = {CellType.prism, CellType.pyramid}
_PLURALS = {
    CellType.quadrilateral: "quadrilaterals",
    CellType.hexahedron: "hexahedra",
    CellType.prism: "prisms",
    CellType.pyramid: "pyramids",
}


def make_uniform(contents: Contents, *, whole: bool) -> Contents:
    """Bring the cells into one block, and the points to 3D. Only a `whole` file is repaired."""
    blocks = [block for block in contents.cells if len(block.nodes) or not whole]
    dimension = max((block.dimension for block in blocks), default=0)
    if dimension == 0:
        raise InputError("it has no cells")
    blocks = join_alike([block for block in blocks if block.dimension == dimension])
    members = [block for block in contents.members if block.dimension >= dimension - 1]
    points, notes = pad_points(contents.points), list(contents.notes)
    if whole:
        require_known_nodes(blocks + members, len(points))
        loose = Contents(points, blocks, members)
        if share_no_node(blocks) and (merged := weld(loose)):
            points = loose.points
            notes.append(f"Cells were listed without sharing nodes: merged {merged} duplicates.")
    _require_one_degree(blocks)
    for index, block in enumerate(blocks):
        blocks[index], points = complete_cells(block, points)
        blocks[index] = share_side_nodes(blocks[index], points)
    shapes = {block.shape for block in blocks}
    if len(shapes) > 1 or shapes & _ALWAYS_SPLIT:
        if dimension == 3:
            require_matching_faces(blocks)
        notes.append(_describe_split(blocks, dimension))
        blocks = [piece for block in blocks for piece in split(block, points, dimension)]
        members = [piece for block in members for piece in split(block, points, dimension)]
    return replace(contents, points=points, cells=join_alike(blocks), members=members, notes=notes)


def require_known_nodes(blocks: list[Block], count: int) -> None:
    if any(((block.nodes < 0) | (block.nodes >= count)).any() for block in blocks):
        raise InputError(f"a cell refers to a node that is not among the file's {count}")


def pad_points(points: Array) -> Array:
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
        raise InputError("its nodes do not have one, two or three coordinates each")
    return np.pad(points.astype(np.float64), [(0, 0), (0, 3 - points.shape[1])])


def _require_one_degree(blocks: list[Block]) -> None:
    degrees = sorted({block.degree for block in blocks})
    if len(degrees) > 1:
        raise InputError(f"it mixes cells of order {degrees[0]} and {degrees[-1]}; use one order")
    if degrees[0] > 1 and any(block.shape in _ALWAYS_SPLIT for block in blocks):
        raise InputError("it has curved prisms or pyramids; use tetrahedra, or straight cells")
    # Each kind would get its own new nodes on the faces that it shares with the other.
    if len(blocks) > len({block.shape for block in blocks}):
        raise InputError("it mixes cells with and without nodes inside their faces; use one kind")


def _describe_split(blocks: list[Block], dimension: int) -> str:
    counts = Counter({block.shape: len(block.nodes) for block in blocks})
    cut = " and ".join(
        f"{counts[shape]} {name}" for shape, name in _PLURALS.items() if counts[shape]
    )
    return f"Split {cut} into {'triangles' if dimension == 2 else 'tetrahedra'}."
