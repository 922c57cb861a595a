"""XDMF files, of which each rank reads its own rows.

meshio reads neither a part of an array nor DOLFINx's several grids, and DOLFINx reads neither
compressed data nor meshio's layout, so the XML is followed here and the arrays left to h5py.
"""

import re
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, fromstring

import numpy as np
from basix import CellType
from numpy.typing import NDArray

from nmom_fem.errors import InputError
from nmom_fem.mesh.files.contents import Block, Contents, lagrange_lattice, plain_text
from nmom_fem.mesh.files.vtk_cells import add_groups, tag_array, vtk_block
from nmom_fem.runtime.unlocked import open_hdf5


class XdmfFile:
    def __init__(self, path: Path) -> None:
        self.folder = path.resolve().parent
        root = fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", plain_text(path)))
        grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
        meshes = [grid for grid in grids if grid.find("Geometry/DataItem") is not None]
        if root.tag != "Xdmf" or not meshes:
            raise InputError("it has no XDMF grid with a topology and a geometry")
        self.grid = meshes[0]
        sources = {_source(grid, "Geometry") for grid in meshes}
        if len(sources) > 1:
            raise InputError(f"it holds {len(sources)} meshes; write the one you want alone")
        cells = _source(self.grid, "Topology")
        self.tag_grids = [grid for grid in grids if _source(grid, "Topology") != cells]

    def reads_in_parts(self) -> bool:
        """Whether the cells need no repair for which one rank must see them all."""
        if _kind(self.grid, "Topology").lower() == "mixed":
            return False
        (block,) = self.blocks(self.grid, slice(0, 0))
        if block.shape in (CellType.prism, CellType.pyramid):
            return False
        return len(block.lattice) == len(lagrange_lattice(block.shape, block.degree))

    def read(self, part: int, parts: int) -> Contents:
        """One of `parts` consecutive shares of the nodes, of the cells and of the tags."""
        if _kind(self.grid, "Geometry").upper() not in ("", "X", "XY", "XYZ"):
            raise InputError(f"its geometry type {_kind(self.grid, 'Geometry')} cannot be read")
        nodes = _item(self.grid, "Geometry")
        contents = Contents(self.array(nodes, _share(nodes, part, parts)), [])
        for grid in (self.grid, *self.tag_grids):
            rows = _share(_item(grid, "Topology"), part, parts)
            blocks = self.blocks(grid, rows)
            contents.cells = contents.cells or blocks
            # Two sets of tags may use the same number for different things.
            if any(block.dimension == blocks[0].dimension for block in contents.members):
                name = grid.get("Name")
                contents.notes.append(f"Ignored the tags '{name}': only the first set is read.")
            else:
                self.add_tags(contents, grid, blocks, rows if parts > 1 else slice(None))
        return contents

    def blocks(self, grid: Element, rows: slice) -> list[Block]:
        kind, nodes = _kind(grid, "Topology"), self.array(_item(grid, "Topology"), rows)
        if any(grid.findall("Topology")[0].get(key, "0") != "0" for key in ("BaseOffset", "Order")):
            raise InputError("its topology has a BaseOffset or an Order, which cannot be read")
        if kind.lower() != "mixed":
            return [vtk_block(kind, nodes)]
        from meshio.xdmf.common import translate_mixed_cells

        mixed = translate_mixed_cells(nodes.ravel().astype(np.int64))
        return [vtk_block(cells.type, cells.data) for cells in mixed]

    def add_tags(self, contents: Contents, grid: Element, blocks: list[Block], rows: slice) -> None:
        items = {
            attribute.get("Name", ""): _item(attribute, ".")
            for attribute in grid.findall("Attribute[@Center='Cell']")
        }
        # DOLFINx does not declare its tags as integers, but gives them a grid of their own.
        integers = [
            name for name, item in items.items() if grid is not self.grid or self.is_integer(item)
        ]
        if name := tag_array(items, integers, contents.notes):
            ends = np.cumsum([len(block.nodes) for block in blocks])[:-1]
            values = np.split(self.array(items[name], rows), ends)
            for block, numbers in zip(blocks, values, strict=True):
                add_groups(contents, block, name, numbers)
        for listing in grid.findall("Information"):
            if (listing.text or "").strip().startswith("<main"):  # meshio's names of groups
                for entry in fromstring(str(listing.text).strip()):
                    group = int(entry.attrib["dim"]), int(str(entry.text))
                    contents.names[group] = entry.attrib["key"]

    def is_integer(self, item: Element) -> bool:
        declared = item.get("NumberType", item.get("DataType", "Float"))
        return declared in ("Int", "UInt", "Char", "UChar") and _shape(item)[1:] in ((), (1,))

    def array(self, item: Element, rows: slice) -> NDArray[Any]:
        storage, text = item.get("Format", "XML").upper(), (item.text or "").strip()
        if storage == "XML":
            return np.array(text.split(), dtype=np.float64).reshape(_shape(item))[rows]
        if storage != "HDF":
            raise InputError(f"its data format {storage} cannot be read; use HDF or XML")
        name, _, dataset = text.rpartition(":")
        if not (self.folder / name).is_file():
            raise InputError(f"its data file {self.folder / name} is missing")
        with open_hdf5(self.folder / name) as file:
            stored = file[dataset]
            if stored.size != np.prod(_shape(item)) or len(stored) != _shape(item)[0]:
                raise InputError(f"{name} does not belong to it: {dataset} has another size")
            return stored[rows]


def _item(parent: Element, child: str) -> Element:
    item = parent.find(f"{child}/DataItem")
    if item is None or len(item) or "Reference" in item.attrib:
        raise InputError("it has data given by a reference, a slab or a function, not as an array")
    return item


def _kind(grid: Element, child: str) -> str:
    element = grid.findall(child)[0]
    return element.get(f"{child}Type", element.get("Type", ""))


def _source(grid: Element, child: str) -> str:
    return (grid.findtext(f"{child}/DataItem") or "").strip()


def _shape(item: Element) -> tuple[int, ...]:
    return tuple(int(size) for size in item.attrib["Dimensions"].split())


def _share(item: Element, part: int, parts: int) -> slice:
    rows = _shape(item)[0]
    return slice(rows * part // parts, rows * (part + 1) // parts)
