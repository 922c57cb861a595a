"""Open HDF5 files for reading, whoever else has them open and whether or not locks work."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import h5py


@contextmanager
def open_hdf5(path: Path) -> Iterator["h5py.File"]:
    import h5py  # late, as most runs read and write nothing

    with ExitStack() as opened:
        try:
            file = h5py.File(path, "r", locking=False)
        except OSError:
            # HDF5 insists on a lock if HDF5_USE_FILE_LOCKING says so, or if this process holds
            # one. It cannot lock a stream, but neither does it follow links to other files there.
            file = h5py.File(opened.enter_context(path.open("rb")), "r", locking=False)
        yield opened.enter_context(file)
