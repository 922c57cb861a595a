"""Cells in VTK's node order, which meshio and XDMF share, and cell data as groups."""

from collections.abc import Collection
from functools import cache

import numpy as np
from basix import CellType
from dolfinx import mesh as dolfinx_mesh
from dolfinx.cpp.io import perm_vtk
from numpy.typing import NDArray

from nmom_fem.errors import InputError
from nmom_fem.mesh.files.contents import Block, Contents, make_lattice
from nmom_fem.runtime.parallel import Integers

_SHAPES = {
    CellType.point: ("vertex", "polyvertex"),
    CellType.interval: ("line", "polyline", "edge", "curve"),
    CellType.triangle: ("triangle", "tri"),
    CellType.quadrilateral: ("quadrilateral", "quad"),
    CellType.tetrahedron: ("tetrahedron", "tetra", "tet"),
    CellType.hexahedron: ("hexahedron", "hex"),
    CellType.prism: ("wedge",),
    CellType.pyramid: ("pyramid",),
}
_SERENDIPITY = ((CellType.quadrilateral, 8), (CellType.hexahedron, 20))
_HIGHEST_DEGREE = 10  # the highest that Gmsh writes

# What Gmsh, meshio and other meshers call their groups, most telling first.
_TAG_NAMES = ("gmsh:physical", "medit:ref", "cellentityids", "materialids", "name_to_read")
_NOT_TAGS = ("gmsh:geometrical", "vtkGhostType", "vtkOriginalCellIds", "cell_ids")


def make_vtk_block(kind: str, nodes: NDArray[np.integer]) -> Block:
    """Make a block of the cells that meshio or XDMF call `kind`, with nodes in VTK's order."""
    count = nodes.shape[1]
    word = kind.lower().removeprefix("vtk_lagrange_").rstrip("_0123456789")
    if word == "pixel":
        word, nodes = "quad", nodes[:, [0, 1, 3, 2]]
    elif word == "voxel":
        word, nodes = "hex", nodes[:, [0, 1, 3, 2, 4, 5, 7, 6]]
    elif word == "polygon":
        word = {3: "triangle", 4: "quad"}.get(count, word)
    shape = next((shape for shape, words in _SHAPES.items() if word in words), None)
    lattice = None if shape is None else _find_vtk_lattice(shape, count)
    if lattice is None or (word == "polyline" and count > 2):
        raise InputError(
            f"it has cells of the kind '{kind}' with {count} nodes, which cannot be used; "
            "export triangles, quadrilaterals, tetrahedra or hexahedra"
        )
    return Block(shape, lattice, nodes.astype(np.int64))


@cache
def _find_vtk_lattice(shape: CellType, count: int) -> Integers | None:
    if shape == CellType.point:
        return make_lattice(shape, 1)
    highest = 1 if shape in (CellType.prism, CellType.pyramid) else _HIGHEST_DEGREE
    for degree in range(1, highest + 1):
        lattice = make_lattice(shape, degree)
        if len(lattice) == count or (degree == 2 and (shape, count) in _SERENDIPITY):
            order = perm_vtk(dolfinx_mesh.to_type(shape.name), len(lattice))
            return lattice[np.argsort(order)][:count]
        if len(lattice) > count:
            break
    return None


def add_cell_data(contents: Contents, data: dict[str, list[NDArray]]) -> None:
    """Add groups from the cell data that holds the tags; each name has an array for each block."""
    integers = [name for name, arrays in data.items() if all(map(_is_integer_column, arrays))]
    if name := choose_tag_array(data, integers, contents.notes):
        for block, values in zip(contents.cells, data[name], strict=True):
            add_groups(contents, block, name, values)


def _is_integer_column(values: NDArray) -> bool:
    return np.issubdtype(values.dtype, np.integer) and values.size == len(values)


def is_tag_name(name: str) -> bool:
    return name.lower() in _TAG_NAMES


def choose_tag_array(
    names: Collection[str], integers: Collection[str], notes: list[str]
) -> str | None:
    """Which of the arrays of cell data holds the groups; `integers` names those of that type."""
    if known := list(filter(is_tag_name, names)):
        return min(known, key=lambda name: _TAG_NAMES.index(name.lower()))
    candidates = [name for name in integers if name not in _NOT_TAGS]
    if len(candidates) > 1:
        notes.append(f"No tags were read: any of {', '.join(candidates)} could hold them.")
    return candidates[0] if len(candidates) == 1 else None


def add_groups(contents: Contents, block: Block, name: str, values: NDArray[np.number]) -> None:
    """Put each cell of `block` in the group that the array `name` gives it."""
    numbers = np.ravel(values).astype(np.float64)
    if len(numbers) != len(block.nodes) or not np.all((numbers % 1 == 0) & (numbers < 2**31)):
        raise InputError(f"its cell data '{name}' is not one whole number for each cell")
    tagged = np.flatnonzero(numbers >= (1 if name == "gmsh:physical" else 0))
    contents.members.append(block.select_members(tagged, numbers[tagged].astype(np.int64)))
