"""VTK's lists of cells of any type, sorted into blocks."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from nmom_fem.errors import InputError
from nmom_fem.mesh.files.contents import ONE_PART, Block, Contents
from nmom_fem.mesh.files.formats.vtk.vtk_cells import add_cell_data, make_vtk_block
from nmom_fem.mesh.files.repairs.node_order import measure_misfits
from nmom_fem.runtime.parallel import Array, Integers

_TYPES = {
    "vertex": (1, 2),
    "line": (3, 4, 21, 35, 68),
    "triangle": (5, 6, 22, 34, 69),
    "polygon": (7,),
    "pixel": (8,),
    "quad": (9, 23, 28, 70),
    "tetra": (10, 24, 71),
    "voxel": (11,),
    "hexahedron": (12, 25, 29, 72),
    "wedge": (13, 26, 32, 73),
    "pyramid": (14, 27),
    "polyhedron": (42,),
}
_KINDS = {number: kind for kind, numbers in _TYPES.items() for number in numbers}
_CHAINS = {2: 1, 4: 2, 6: 3}  # of points, of lines and of triangles: the nodes of each link
_LAGRANGE_HEXAHEDRON = 72
_DUPLICATE, _NOT_SHOWN = 1, 1 | 8 | 32  # bits of a ghost cell: another piece's, refined or hidden
# The types of polygonal data's four lists, in the order of their cell data.
POLYGONAL_TYPES = (2, 4, 7, 6)


@dataclass(frozen=True)
class CellList:
    nodes: Integers
    sizes: Integers
    types: Integers


def sort_cells(points: Array, lists: list[CellList], data: dict[str, NDArray]) -> Contents:
    nodes, sizes, types = (
        np.concatenate([np.empty(0, np.int64), *(getattr(each, name) for each in lists)])
        for name in ("nodes", "sizes", "types")
    )
    if len(sizes) != len(types) or sizes.sum() != len(nodes):
        raise InputError("it is truncated or damaged: its lists of cells and of types differ")
    columns = {name: values for name, values in data.items() if len(values) == len(types)}
    ghosts = columns.get("vtkGhostType", np.zeros_like(types)).astype(np.int64)
    types = np.where(ghosts & _NOT_SHOWN, 0, types)
    starts, keys = np.cumsum(sizes) - sizes, types + 256 * sizes
    contents, cells_of_blocks = Contents(points, []), []
    for first in np.sort(np.unique(keys, return_index=True)[1]):
        cells, number = np.flatnonzero(keys == keys[first]), int(types[first])
        table = nodes[starts[cells, None] + np.arange(sizes[first])]
        if number in _CHAINS:
            links = sliding_window_view(table, _CHAINS[number], axis=1)
            cells, table = np.repeat(cells, links.shape[1]), links.reshape(-1, _CHAINS[number])
        if number:  # 0 is an empty cell
            block = make_vtk_block(_KINDS.get(number, f"VTK type {number}"), table)
            is_doubtful = number == _LAGRANGE_HEXAHEDRON and block.degree > 1
            contents.cells.append(_choose_order(block, points) if is_doubtful else block)
            cells_of_blocks.append(cells)
    add_cell_data(
        contents, {name: [values[c] for c in cells_of_blocks] for name, values in columns.items()}
    )
    contents.has_spare_nodes = bool(ghosts.any())
    if (ghosts & _DUPLICATE).any():
        contents.notes.append(ONE_PART)
    return contents


def _choose_order(block: Block, points: Array) -> Block:
    """Choose the node order of Lagrange hexahedra by fit: VTK 9 exchanged two of their edges."""
    x, y, z = block.lattice.T
    moved = (y == block.degree) & (x % block.degree == 0) & (z % block.degree > 0)
    earlier = np.column_stack([np.where(moved, block.degree - x, x), y, z])
    orders = block, replace(block, lattice=earlier)
    return min(orders, key=lambda each: measure_misfits(each, points).trace())
