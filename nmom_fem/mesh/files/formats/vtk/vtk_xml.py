"""VTK's XML files of unstructured or polygonal data, in any number of pieces."""

import base64
import lzma
import re
import zlib
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from nmom_fem.errors import InputError
from nmom_fem.mesh.files.contents import ONE_PART, Contents
from nmom_fem.mesh.files.formats.vtk.vtk_cells import is_tag_name
from nmom_fem.mesh.files.formats.vtk.vtk_grid import POLYGONAL_TYPES, CellList, sort_cells
from nmom_fem.mesh.files.limits import Allowance
from nmom_fem.mesh.files.mesh_file import MeshFile, decode_text, parse_numbers, parse_xml
from nmom_fem.mesh.files.repairs.pieces import join_pieces
from nmom_fem.mesh.files.repairs.uniform import require_known_nodes

_POLYGONAL_LISTS = ("Verts", "Lines", "Polys", "Strips")


def read_vtk_xml(file: MeshFile) -> Contents:
    whole, *others = pieces = _read_pieces(file)
    if others:
        whole = join_pieces(pieces)
        whole.notes = [note for note in whole.notes if note != ONE_PART]
    elif listing := _find_listing(file.path):
        whole.notes = [note for note in whole.notes if note != ONE_PART]
        whole.notes.append(f"{ONE_PART} Give {listing.name} for the whole.")
    return whole


def _read_pieces(file: MeshFile, listing: MeshFile | None = None) -> list[Contents]:
    """Read the pieces that a file holds or lists. One that a `listing` names may list no more."""
    document, pieces, sources = _Document(file, (listing or file).allowance), [], set()
    if not re.fullmatch("P?(UnstructuredGrid|PolyData)", kind := document.root.get("type", "")):
        raise InputError(f"it holds VTK's {kind}; save it as an unstructured grid, .vtu")
    for piece in document.root.iter("Piece"):
        if "Source" in piece.attrib:
            path = file.path.parent / piece.attrib["Source"]
            if listing or path.resolve() in sources:
                raise InputError(f"it lists the piece {path.name} twice, or within another")
            sources.add(path.resolve())
            file.allowance.grant(path.stat().st_size)
            pieces += _read_pieces(replace(file, path=path), file)
        elif int(piece.attrib["NumberOfPoints"]):
            pieces.append(document.read_piece(piece))
    return pieces or [Contents(np.empty((0, 3)), [])]


def _find_listing(path: Path) -> Path | None:
    """A parallel file, beside this one or a folder up, that lists it among other pieces."""
    folder = path.absolute().parent
    for listing in (*folder.glob("*.pvt[up]"), *folder.parent.glob(f"{folder.name}.pvt[up]")):
        sources = re.findall(r'Source="([^"]*)"', decode_text(listing.read_bytes()))
        if len(sources) > 1 and folder / path.name in [listing.parent / s for s in sources]:
            return listing
    return None


class _Document:
    def __init__(self, file: MeshFile, allowance: Allowance) -> None:
        self.allowance = allowance
        data = file.data if b"<AppendedData" in file.data else file.text.encode()
        if b"</VTKFile>" not in data[-1000:]:
            raise InputError("it is truncated: </VTKFile> is missing")
        markup, has_appendix, appendix = data.partition(b"<AppendedData")
        self.root = parse_xml(decode_text(markup) + "</VTKFile>" * bool(has_appendix))
        attributes, _, self.appendix = appendix.partition(b"_")
        self.is_raw = b"raw" in attributes
        self.byte_order: Any = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        starts = {int(each.attrib["offset"]) for each in self.root.iterfind(".//*[@offset]")}
        self.ends = dict(pairwise([*sorted(starts), self.appendix.rfind(b"</AppendedData")]))

    def read_piece(self, piece: Element) -> Contents:
        count = int(piece.attrib["NumberOfPoints"])
        (coordinates,) = piece.findall("Points/DataArray")
        width = int(coordinates.get("NumberOfComponents") or 3)
        lists = []
        for name, kind in (("Cells", 0), *zip(_POLYGONAL_LISTS, POLYGONAL_TYPES, strict=True)):
            if int(piece.get(f"NumberOf{name}", 0)):
                arrays = {
                    array.get("Name"): self.read(array).astype(np.int64)
                    for array in piece.iterfind(f"{name}/DataArray")
                }
                sizes = np.diff(arrays["offsets"], prepend=0)
                types = arrays.get("types", np.full(int(piece.attrib[f"NumberOf{name}"]), kind))
                lists.append(CellList(arrays["connectivity"], sizes, types))
        data = {
            array.get("Name", ""): self.read(array)
            for array in piece.iterfind("CellData/DataArray")
            if "Int" in array.attrib["type"] or is_tag_name(array.get("Name", ""))
        }
        contents = sort_cells(self.read(coordinates).reshape(count, width), lists, data)
        require_known_nodes(contents.cells, count)
        return contents

    def read(self, array: Element) -> NDArray:
        dtype, storage = np.dtype(array.attrib["type"].lower()), array.get("format", "ascii")
        text = "".join([array.text or "", *(child.tail or "" for child in array)])
        if storage == "ascii":
            return parse_numbers(text).astype(dtype)
        if storage == "appended":
            start = int(array.attrib["offset"])
            data = self.appendix[start : self.ends[start]]
        else:
            data = text.encode()
        if storage == "binary" or not self.is_raw:
            # The header and the numbers may each be encoded, and padded, on their own.
            data = b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", data)))
        return np.frombuffer(self.unpack(data), dtype.newbyteorder(self.byte_order)).astype(dtype)

    def unpack(self, data: bytes) -> bytes:
        word = np.dtype(self.root.get("header_type", "UInt32").lower())
        word = word.newbyteorder(self.byte_order)
        count, compressor = int(np.frombuffer(data, word, 1)[0]), self.root.get("compressor")
        if not compressor:
            return data[word.itemsize : word.itemsize + count]
        _, size, last, *lengths = np.frombuffer(data, word, 3 + count).tolist()
        size = last if count == 1 and last else size
        self.allowance.spend(count * size, "compressed data")
        cuts = np.cumsum([(3 + count) * word.itemsize, *lengths])
        return b"".join(_expand(compressor, data[start:end], size) for start, end in pairwise(cuts))


def _expand(compressor: str, block: bytes, most: int) -> bytes:
    if "LZ4" in compressor:
        import lz4.block

        return lz4.block.decompress(block, uncompressed_size=most)
    unpacker = lzma.LZMADecompressor() if "LZMA" in compressor else zlib.decompressobj()
    data = unpacker.decompress(block, most + 1)
    if not unpacker.eof:
        raise InputError("it is truncated or damaged: a compressed block has not its stated size")
    return data
