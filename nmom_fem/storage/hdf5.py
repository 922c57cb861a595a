"""HDF5 files of arrays whose rows are spread over the ranks, without a parallel HDF5 library.

Rank 0 lays out contiguous datasets and every rank writes its rows at their offsets. The layout
is made in memory, because the HDF5 library cannot be relied on to survive a full disk.
"""

import fcntl
import io
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from nmom_fem.mesh.reference import batches
from nmom_fem.runtime.atomic import writing
from nmom_fem.runtime.parallel import on_root, shared_failure

type Arrays = Mapping[str, NDArray[Any]]

_HDF5_VERSIONS = ("v108", "v108")  # the oldest whose own structures carry checksums


@dataclass(frozen=True)
class Layout:
    shape: tuple[int, ...]
    dtype: np.dtype
    checksum: int


def write_arrays(
    comm: MPI.Comm, path: Path, arrays: Arrays, attributes: Mapping[str, int] | None = None
) -> dict[str, Layout]:
    """Write each array as the ranks' rows in rank order, and wait for the disk. Collective."""
    counts = np.array(comm.allgather([len(rows) for rows in arrays.values()]))
    firsts = dict(zip(arrays, counts[: comm.rank].sum(axis=0).tolist(), strict=True))
    sums = np.array([checksum(rows, firsts[name]) for name, rows in arrays.items()], np.uint64)
    comm.Allreduce(MPI.IN_PLACE, sums)
    layouts = {
        name: Layout((int(count), *rows.shape[1:]), rows.dtype, int(total))
        for (name, rows), count, total in zip(arrays.items(), counts.sum(axis=0), sums, strict=True)
    }
    offsets = on_root(comm, lambda: _lay_out(path, layouts, attributes or {}))
    with shared_failure(comm), writing(path):
        pieces = [
            (offsets[name] + firsts[name] * rows[:1].nbytes, np.ascontiguousarray(rows).data)
            for name, rows in arrays.items()
            if rows.size
        ]
        _write_pieces(path, pieces, sync=True)
    return layouts


def checksum(rows: NDArray[Any], first_row: int) -> int:
    """These rows' share of a dataset's checksum; the shares add up, modulo 2⁶⁴."""
    words = np.ascontiguousarray(rows).reshape(-1).view(f"u{rows.dtype.itemsize}")
    first, total = first_row * rows[:1].size, 0
    for part in batches(len(words), 8):
        wide = words[part].astype(np.uint64)
        weights = 2 * np.arange(first + part.start, first + part.stop, dtype=np.uint64) + 1
        total += int(((wide ^ (wide >> 32)) * weights).sum())
    return total % 2**64


def _lay_out(
    path: Path, layouts: dict[str, Layout], attributes: Mapping[str, int]
) -> dict[str, int]:
    """Create the file with room for the datasets; returns where each starts."""
    import h5py  # late, as most runs read and write nothing

    image, offsets = _SparseFile(), {}
    with h5py.File(image, "w", libver=_HDF5_VERSIONS) as file:
        file.attrs.update(attributes)
        for name, layout in layouts.items():
            options = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            options.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            options.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            dataset = file.create_dataset(name, layout.shape, layout.dtype, dcpl=options)
            dataset.attrs["checksum"] = np.uint64(layout.checksum)
            offsets[name] = dataset.id.get_offset()
    with writing(path):
        with path.open("wb") as created:
            created.truncate(image.size)
        _write_pieces(path, image.pieces, sync=False)
    return offsets


def _write_pieces(path: Path, pieces: list[tuple[int, memoryview]], sync: bool) -> None:
    descriptor = os.open(path, os.O_WRONLY)
    try:
        for offset, piece in pieces:
            data = piece.cast("B")
            # NFS clients may write back whole pages, over a neighbour's rows, unless they lock.
            with suppress(OSError):
                fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB, len(data), offset)
            done = 0
            while done < len(data):
                done += os.pwrite(descriptor, data[done:], offset + done)
        if sync:
            os.fsync(descriptor)
    finally:
        os.close(descriptor)


class _SparseFile(io.RawIOBase):
    """A file in memory that holds only the pieces written to it."""

    def __init__(self) -> None:
        self.pieces: list[tuple[int, memoryview]] = []
        self.size = 0
        self._position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def write(self, data: Any) -> int:
        piece = memoryview(bytes(data))
        self.pieces.append((self._position, piece))
        self._position += len(piece)
        self.size = max(self.size, self._position)
        return len(piece)

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size
