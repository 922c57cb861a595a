"""Read Exodus II with h5py or SciPy; meshio would drop the numbers of blocks and side sets."""

import io
from itertools import count
from typing import Any

import numpy as np
import scipy

from nmom_fem.errors import InputError
from nmom_fem.mesh.files.contents import Block, Contents
from nmom_fem.mesh.files.formats.named_sets import find_outer_facets, select_facets
from nmom_fem.mesh.files.formats.vtk.vtk_cells import make_vtk_block
from nmom_fem.mesh.files.mesh_file import MeshFile, decode_text
from nmom_fem.mesh.files.repairs.node_order import order_by_position
from nmom_fem.runtime.parallel import Integers

type Arrays = dict[str, Any]
type Set = tuple[int, int, str]  # its place in the file, its number and its name

# By the first three letters of an element's type.
_KINDS = {"TRI": "triangle", "QUA": "quad", "TET": "tetra", "HEX": "hex", "WED": "wedge"}
_KINDS |= {"PYR": "pyramid", "SPH": "vertex", "CIR": "vertex"}
_KINDS |= dict.fromkeys(("BAR", "BEA", "TRU", "EDG"), "line")
# The corners of the sides 1, 2, 3...
_SIDES = {
    "interval": "0 1",
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30",
    "tetrahedron": "013 123 032 021",
    "hexahedron": "0154 1265 2376 0473 0321 4567",
    "prism": "0143 1254 0352 021 345",
    "pyramid": "014 124 234 043 0321",
}


def read_exodus(file: MeshFile) -> Contents:
    arrays, types = _load_arrays(file)
    axes = arrays.get("coord", [arrays[f"coord{x}"] for x in "xyz" if f"coord{x}" in arrays])
    contents = Contents(np.column_stack(list(axes)).astype(np.float64), [])
    shells, block_sets = [], _list_sets(arrays, "eb", "connect")
    for place, _, _ in block_sets:
        nodes, kind = arrays[f"connect{place}"].astype(np.int64) - 1, types[f"connect{place}"]
        if kind.startswith("SHE"):
            kind = "TRISHELL" if nodes.shape[1] in (3, 6) else "QUADSHELL"
        block = make_vtk_block(_KINDS.get(kind[:3], kind), nodes)
        contents.cells.append(order_by_position(block, contents.points))
        shells.append("SHELL" in kind)
    node_sets = _list_sets(arrays, "ns", "node_ns")
    if side_sets := _list_sets(arrays, "ss", "elem_ss"):
        _add_side_sets(contents, arrays, side_sets, shells)
    elif node_sets:
        walls = find_outer_facets(contents.cells)
        for place, number, name in node_sets:
            for wall, rows in select_facets(walls, arrays[f"node_ns{place}"] - 1):
                _add_group(contents, wall.select_members(rows, number), number, name)
    if side_sets and node_sets:
        contents.notes.append("Ignored the node sets, as the side sets give the boundaries.")
    _add_blocks(contents, block_sets)
    return contents


def _add_blocks(contents: Contents, block_sets: list[Set]) -> None:
    """Add each block as a group. A block of facets gives way to a set with its number."""
    taken = set(contents.names)
    free = count(1 + max([number for _, number in taken] + [each[1] for each in block_sets]))
    for block, (_, given, name) in zip(contents.cells, block_sets, strict=True):
        number = next(free) if (block.dimension, given) in taken else given
        if number != given:
            contents.notes.append(f"Block {given} is group {number}, as a set has its number.")
        _add_group(contents, block.select_members(slice(None), number), number, name)


def _add_side_sets(contents: Contents, arrays: Arrays, sets: list[Set], shells: list[bool]) -> None:
    elements, sides = (
        np.concatenate([arrays[f"{key}{place}"] for place, _, _ in sets]).astype(np.int64)
        for key in ("elem_ss", "side_ss")
    )
    owners = np.repeat(np.arange(len(sets)), [len(arrays[f"elem_ss{p}"]) for p, _, _ in sets])
    unread = len(sides)
    for block, is_shell in zip(contents.cells, shells, strict=True):
        here = (elements > 0) & (elements <= len(block.nodes))
        listed = _SIDES.get(block.shape.name, "").split()
        has_faces = is_shell or _counts_faces(block, sides[here], contents.points.shape[1])
        for side, corners in enumerate(listed, start=3 if has_faces else 1):
            kind = ("vertex", "line", "tri", "quad")[len(corners) - 1]
            for owner in np.unique(owners[chosen := here & (sides == side)]):
                nodes = block.nodes[elements[chosen & (owners == owner)] - 1]
                facets = make_vtk_block(kind, nodes[:, [*map(int, corners)]])
                _, number, name = sets[owner]
                _add_group(contents, facets.select_members(slice(None), number), number, name)
            unread -= int(chosen.sum())
        elements = elements - len(block.nodes)
    if unread:
        contents.notes.append(
            f"Ignored {unread} side(s) that are no facet, such as a shell's face."
        )


def _counts_faces(block: Block, sides: Integers, axes: int) -> bool:
    """Whether the first two sides of a flat cell are its faces, as a shell's are.

    Exodus counts so for a triangle in space. Some writers do for any cell, and some for none.
    """
    edges = len(block.corners.T)
    is_by_the_book = edges == axes == 3 and sides.min(initial=3) > 2
    return block.dimension == 2 and bool(is_by_the_book or sides.max(initial=0) > edges)


def _load_arrays(file: MeshFile) -> tuple[Arrays, dict[str, str]]:
    """The arrays that describe the mesh, and the element type of each block."""
    import h5py

    if file.data.startswith(b"CDF\5"):
        raise InputError("it is stored as CDF-5; convert it with: nccopy -k netCDF-4 OLD NEW")
    copy, is_classic = io.BytesIO(file.data), file.data.startswith(b"CDF")
    wanted = ("coord", "connect", "eb_", "ss_", "ns_", "elem_ss", "side_ss", "node_ns")
    with scipy.io.netcdf_file(copy, mmap=False) if is_classic else h5py.File(copy) as stored:
        variables = stored.variables if is_classic else stored
        for name in (name for name in variables if name.startswith(wanted) and not is_classic):
            file.allowance.spend(variables[name].nbytes, "arrays")
        arrays = {name: variables[name][:] for name in variables if name.startswith(wanted)}
        types = {
            name: variables[name].elem_type if is_classic else variables[name].attrs["elem_type"]
            for name in arrays
            if name.startswith("connect")
        }
    return arrays, {name: np.ravel(kind).astype(str)[0].upper() for name, kind in types.items()}


def _list_sets(arrays: Arrays, kind: str, member: str) -> list[Set]:
    """List the sets of one kind that are not empty."""
    places = sorted(int(key[len(member) :]) for key in arrays if key.startswith(member))
    numbers, names = arrays.get(f"{kind}_prop1"), arrays.get(f"{kind}_names")
    return [
        (
            place,
            place if numbers is None else int(numbers[place - 1]),
            "" if names is None else decode_text(names[place - 1].tobytes().partition(b"\0")[0]),
        )
        for place in places
    ]


def _add_group(contents: Contents, members: Block, number: int, name: str) -> None:
    if len(members.nodes):
        contents.members.append(members)
        contents.names[members.dimension, number] = name.strip()
