"""Read Exodus II with h5py or SciPy; meshio would drop the numbers of blocks and side sets."""

import io
from typing import Any

import numpy as np
import scipy

from nmom_fem.errors import InputError
from nmom_fem.mesh.files.contents import Block, Contents
from nmom_fem.mesh.files.formats.named_sets import find_outer_facets, select_facets
from nmom_fem.mesh.files.formats.vtk.vtk_cells import make_vtk_block
from nmom_fem.mesh.files.mesh_file import MeshFile, decode_text
from nmom_fem.mesh.files.repairs.node_order import order_by_position

type Arrays = dict[str, Any]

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
    shells = []
    for place, number, name in _list_sets(arrays, "eb", "connect"):
        nodes, kind = arrays[f"connect{place}"].astype(np.int64) - 1, types[f"connect{place}"]
        if kind.startswith("SHE"):
            kind = "TRISHELL" if nodes.shape[1] in (3, 6) else "QUADSHELL"
        block = order_by_position(
            make_vtk_block(_KINDS.get(kind[:3], kind), nodes), contents.points
        )
        contents.cells.append(block)
        shells.append("SHELL" in kind)
        _add_group(contents, block.select_members(slice(None), number), number, name)
    for place, number, name in (side_sets := _list_sets(arrays, "ss", "elem_ss")):
        elements, sides = arrays[f"elem_ss{place}"] - 1, arrays[f"side_ss{place}"]
        for block, is_shell in zip(contents.cells, shells, strict=True):
            here = (elements >= 0) & (elements < len(block.nodes))
            # A shell's first two sides are its faces, and some writers count so in any 3D mesh.
            listed = _SIDES.get(block.shape.name, "").split()
            is_shell |= block.dimension == 2 and sides[here].max(initial=0) > len(listed)
            for side, corners in enumerate(listed, start=3 if is_shell else 1):
                nodes = block.nodes[elements[here & (sides == side)]][:, list(map(int, corners))]
                facets = make_vtk_block(("vertex", "line", "tri", "quad")[len(corners) - 1], nodes)
                _add_group(contents, facets.select_members(slice(None), number), number, name)
            elements = elements - len(block.nodes)
    if not side_sets and (node_sets := _list_sets(arrays, "ns", "node_ns")):
        walls = find_outer_facets(contents.cells)
        for place, number, name in node_sets:
            for wall, rows in select_facets(walls, arrays[f"node_ns{place}"] - 1):
                _add_group(contents, wall.select_members(rows, number), number, name)
    return contents


def _load_arrays(file: MeshFile) -> tuple[Arrays, dict[str, str]]:
    """The arrays that describe the mesh, and the element type of each block."""
    import h5py

    if file.data.startswith(b"CDF\5"):
        raise InputError("it is stored as CDF-5; convert it with: nccopy -k netCDF-4 OLD NEW")
    copy, is_classic = io.BytesIO(file.data), file.data.startswith(b"CDF")
    wanted = ("coord", "connect", "eb_", "ss_", "ns_", "elem_ss", "side_ss", "node_ns")
    with scipy.io.netcdf_file(copy, mmap=False) if is_classic else h5py.File(copy) as stored:
        variables = stored.variables if is_classic else stored
        arrays = {name: variables[name][:] for name in variables if name.startswith(wanted)}
        types = {
            name: variables[name].elem_type if is_classic else variables[name].attrs["elem_type"]
            for name in arrays
            if name.startswith("connect")
        }
    return arrays, {name: np.ravel(kind).astype(str)[0].upper() for name, kind in types.items()}


def _list_sets(arrays: Arrays, kind: str, member: str) -> list[tuple[int, int, str]]:
    """The place in the file, the number and the name of each set that is not empty."""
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
