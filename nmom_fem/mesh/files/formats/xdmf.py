"""XDMF files, of which each rank reads its own rows.

meshio reads neither a part of an array nor DOLFINx's several grids, and DOLFINx reads neither
compressed data nor meshio's layout, so the XML is followed here and the arrays left to h5py.
"""

import math
import sys
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from basix import CellType
from numpy.typing import NDArray

from nmom_fem.errors import InputError
from nmom_fem.mesh.files.contents import Block, Contents, make_lattice
from nmom_fem.mesh.files.formats.vtk.vtk_cells import add_groups, choose_tag_array, make_vtk_block
from nmom_fem.mesh.files.limits import Allowance
from nmom_fem.mesh.files.mesh_file import MeshFile, decode_text, parse_numbers, parse_xml
from nmom_fem.mesh.files.repairs.pieces import join_pieces
from nmom_fem.runtime.unlocked import open_hdf5

_CORNERS = {"polyvertex": 1, "polyline": 2, "triangle": 3, "quadrilateral": 4, "tetrahedron": 4}
_CORNERS |= {"pyramid": 5, "wedge": 6, "hexahedron": 8}
_NUMBER_KINDS = {"float": "f"} | dict.fromkeys(("int", "short", "char"), "i")
_NUMBER_KINDS |= dict.fromkeys(("uint", "ushort", "uchar"), "u")
_NO_ROWS = 0, sys.maxsize  # the first of so many shares is empty


def read_xdmf(file: MeshFile) -> Contents:
    document = XdmfFile(file.path, file.text)
    if not document.pieces:
        return document.read(0, 1)
    return join_pieces([document.read_piece(grid) for grid in document.pieces])


class XdmfFile:
    def __init__(self, path: Path, text: str | None = None) -> None:
        self.folder = path.resolve().parent
        self.root = parse_xml(decode_text(path.read_bytes()) if text is None else text)
        grids = [grid for grid in self.root.iter("Grid") if grid.find("Topology") is not None]
        meshes = [grid for grid in grids if grid.find("Geometry/DataItem") is not None]
        if self.root.tag != "Xdmf" or not meshes:
            raise InputError("it has no XDMF grid with a topology and a geometry")
        self.grid, self.allowance, self.granted = meshes[0], Allowance(0), set[Path]()
        self.pieces = self.list_pieces(meshes)
        # Legacy DOLFIN writes the mesh again at each step of a series.
        series = self.root.iterfind(".//Grid[@CollectionType='Temporal']")
        steps = {step for each in series for step in each.iter("Grid")}
        self.repeats = [grid for grid in meshes[1:] if {grid, self.grid} <= steps]
        self.meshes = {self.locate(grid, "Geometry"): grid for grid in meshes}
        cells = self.locate(self.grid, "Topology")
        others = [grid for grid in grids if grid not in self.repeats]
        self.tag_grids = [grid for grid in others if self.locate(grid, "Topology") != cells]

    def list_pieces(self, meshes: list[Element]) -> list[Element]:
        """The grids that make up the domain together with the first; empty if it stands alone."""
        for group in self.root.iter("Grid"):  # the outermost comes first
            is_group = group.get("GridType", "").lower() in ("collection", "tree")
            is_spatial = is_group and group.get("CollectionType", "").lower() != "temporal"
            if is_spatial and self.grid in (inside := set(group.iter("Grid"))):
                if any(child.tag.endswith("}include") for child in group):
                    raise InputError("it includes grids from elsewhere; write them into one file")
                grids: dict[tuple[str, str], Element] = {}  # steps in time repeat a piece
                for grid in filter(inside.__contains__, meshes):
                    arrays = self.locate(grid, "Geometry"), self.locate(grid, "Topology")
                    grids.setdefault(arrays, grid)
                return [*grids.values()] if len(grids) > 1 else []
        return []

    def read_piece(self, grid: Element) -> Contents:
        contents = Contents(self.read_points(grid, 0, 1), self.read_blocks(grid, 0, 1))
        self.add_tags(contents, grid, contents.cells, 0, 1)
        return contents

    def reads_in_parts(self) -> bool:
        """Whether each rank can read its own rows: no repair needs all cells on one rank."""
        if self.pieces or _get_kind(self.grid, "Topology").lower() == "mixed":
            return False
        (block,) = self.read_blocks(self.grid, *_NO_ROWS)
        listed = math.prod(_get_shape(self.find_item(self.grid, "Topology")))
        coordinates = sum(math.prod(_get_shape(item)) for item in self.find_axes(self.grid))
        may_be_loose = listed * self.read_points(self.grid, *_NO_ROWS).shape[1] <= coordinates
        if may_be_loose or block.degree > 2 or block.shape in (CellType.prism, CellType.pyramid):
            return False
        return len(block.lattice) == len(make_lattice(block.shape, block.degree))

    def read(self, part: int, parts: int) -> Contents:
        """Read one of `parts` consecutive shares of the nodes, the cells and the tags."""
        contents = Contents(self.read_points(self.grid, part, parts), [])
        for grid in (self.grid, *self.tag_grids):
            blocks = self.read_blocks(grid, part, parts)
            contents.cells = contents.cells or blocks
            # Two sets of tags may use the same number for different things.
            if any(block.dimension == blocks[0].dimension for block in contents.members):
                name = grid.get("Name")
                contents.notes.append(f"Ignored the tags '{name}': only the first set is read.")
            else:
                self.add_tags(contents, grid, blocks, part, parts)
        if self.root.find(".//Set") is not None:
            contents.notes.append("Ignored the file's Sets: tags are read from cell attributes.")
        if not self.holds_one_mesh(contents, part, parts):
            raise InputError("it holds several different meshes; write the one you want alone")
        return contents

    def holds_one_mesh(self, contents: Contents, part: int, parts: int) -> bool:
        own = self.locate(self.grid, "Geometry"), self.locate(self.grid, "Topology")
        for source, grid in self.meshes.items():
            points = contents.points if source == own[0] else self.read_points(grid, part, parts)
            if not np.array_equal(points, contents.points, equal_nan=True):
                return False
        cells = [block.nodes for block in contents.cells]
        others = self.repeats + [grid for grid in self.tag_grids if not _list_cell_data(grid)]
        for grid in (each for each in others if self.locate(each, "Topology") != own[1]):
            blocks = self.read_blocks(grid, part, parts)
            if all(block.dimension < contents.cells[0].dimension for block in blocks):
                continue
            again = [block.nodes for block in blocks]
            if len(again) != len(cells) or not all(map(np.array_equal, again, cells)):
                return False
        return True

    def read_points(self, grid: Element, part: int, parts: int) -> NDArray[Any]:
        kind, axes = _get_kind(grid, "Geometry").upper(), self.find_axes(grid)
        if kind in ("X_Y", "X_Y_Z"):
            return np.hstack([self.read_rows(item, 1, part, parts) for item in axes])
        if kind not in ("", "X", "XY", "XYZ"):
            raise InputError(f"its geometry type {kind} cannot be read; write it as XYZ")
        shape = _get_shape(axes[0])
        width = shape[-1] if len(shape) > 1 else len(kind or "XYZ")
        return self.read_rows(axes[0], width, part, parts)

    def read_blocks(self, grid: Element, part: int, parts: int) -> list[Block]:
        kind, item = _get_kind(grid, "Topology"), self.find_item(grid, "Topology")
        (topology, *_), shape = grid.findall("Topology"), _get_shape(item)
        if topology.get("Order", "0") != "0":
            raise InputError("its topology has an Order of its own, which cannot be read")
        first = int(topology.get("BaseOffset", 0))
        if kind.lower() == "mixed":
            from meshio.xdmf.common import translate_mixed_cells

            mixed = translate_mixed_cells(self.read_rows(item, 1, 0, 1).ravel().astype(np.int64))
            return [make_vtk_block(cells.type, cells.data - first) for cells in mixed]
        usual = _CORNERS.get(kind.lower()) or kind.rpartition("_")[2]
        width = shape[-1] if len(shape) > 1 else int(topology.get("NodesPerElement", usual))
        return [
            make_vtk_block(kind, self.read_rows(item, width, part, parts).astype(np.int64) - first)
        ]

    def add_tags(
        self, contents: Contents, grid: Element, blocks: list[Block], part: int, parts: int
    ) -> None:
        items = {
            attribute.get("Name", ""): self.find_item(attribute, ".")
            for attribute in _list_cell_data(grid)
        }
        # DOLFINx does not declare its tags as integers, but gives them a grid of their own.
        holds_tags = grid is not self.grid and not self.pieces
        integers = [name for name, item in items.items() if holds_tags or _is_integer(item)]
        if name := choose_tag_array(items, integers, contents.notes):
            ends = np.cumsum([len(block.nodes) for block in blocks])[:-1]
            values = np.split(self.read_rows(items[name], 1, part, parts), ends)
            for block, numbers in zip(blocks, values, strict=True):
                add_groups(contents, block, name, numbers)
        for listing in grid.findall("Information"):
            if (listing.text or "").strip().startswith("<main"):  # meshio's names of groups
                for entry in parse_xml(str(listing.text).strip()):
                    group = int(entry.attrib["dim"]), int(str(entry.text))
                    contents.names[group] = entry.attrib["key"]

    def read_rows(self, item: Element, width: int, part: int, parts: int) -> NDArray[Any]:
        """Read one share of an array as rows of `width` numbers, whatever its stored shape."""
        size = math.prod(_get_shape(item))
        start, stop = (size // width * share // parts * width for share in (part, part + 1))
        storage, text = item.get("Format", "XML").upper(), (item.text or "").strip()
        if storage == "XML":
            return parse_numbers(text).reshape(size // width, width)[start // width : stop // width]
        name, _, dataset = text.rpartition(":") if storage == "HDF" else (text, "", "")
        path = self.folder / name
        if storage == "BINARY" and not path.is_file():
            path = self.folder / path.name  # meshio names it as seen from where meshio ran
        if not path.is_file():
            raise InputError(f"its data file {path} is missing")
        if storage == "BINARY":
            numbers = np.memmap(path, _get_type(item), "r", int(item.get("Seek", 0)), (size,))
            return np.array(numbers[start:stop]).reshape(-1, width)
        with open_hdf5(path) as file:
            stored = file[dataset]
            if path.resolve() not in self.granted:
                self.granted.add(path.resolve())
                self.allowance.grant(path.stat().st_size)
            if parts != _NO_ROWS[1]:  # the whole counts, so that all ranks agree
                self.allowance.spend(stored.nbytes, "arrays")
            row = math.prod(stored.shape[1:])
            if stored.size != size or size % width or width % row:
                raise InputError(f"{name} does not belong to it: {dataset} has another size")
            return stored[start // row : stop // row].reshape(-1, width)

    def find_axes(self, grid: Element) -> list[Element]:
        return [self.resolve(item) for item in grid.findall("Geometry/DataItem")]

    def find_item(self, parent: Element, child: str) -> Element:
        return self.resolve(parent.find(f"{child}/DataItem"))

    def resolve(self, item: Element | None) -> Element:
        if item is not None and (reference := item.get("Reference")):
            target = (item.text or "") if reference == "XML" else reference
            item = self.root.find(target.strip().replace("/Xdmf", ".", 1))
        if item is None or len(item) or "Reference" in item.attrib:
            raise InputError("it has data given by a slab or a function; write plain arrays")
        return item

    def locate(self, grid: Element, child: str) -> str:
        """The text that identifies an array: where it is stored, or its inline numbers."""
        item = grid.find(f"{child}/DataItem")
        return "" if item is None else (self.resolve(item).text or "").strip()


def _list_cell_data(grid: Element) -> list[Element]:
    return [each for each in grid.findall("Attribute") if each.get("Center", "").lower() == "cell"]


def _get_kind(grid: Element, child: str) -> str:
    element = grid.findall(child)[0]
    return element.get(f"{child}Type", element.get("Type", ""))


def _get_shape(item: Element) -> tuple[int, ...]:
    return tuple(int(size) for size in item.attrib["Dimensions"].split())


def _get_type(item: Element) -> np.dtype:
    declared = item.get("NumberType", item.get("DataType", "Float")).lower()
    if declared not in _NUMBER_KINDS:
        raise InputError(f"it has numbers of the type '{declared}', which XDMF does not define")
    order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
    size = {"char": 1, "short": 2}.get(declared.removeprefix("u")) or item.get("Precision", 4)
    return np.dtype(f"{order}{_NUMBER_KINDS[declared]}{size}")


def _is_integer(item: Element) -> bool:
    return _get_type(item).kind in "iu" and _get_shape(item)[1:] in ((), (1,))
