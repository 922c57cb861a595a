"""Reading an HDF5 file of ours in parallel: each rank holds an equal share of every dataset."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI

from nmom_fem.errors import InputError
from nmom_fem.mesh.distribution.routing import Slab
from nmom_fem.runtime.parallel import shared_failure
from nmom_fem.runtime.unlocked import open_hdf5
from nmom_fem.storage.hdf5 import checksum

if TYPE_CHECKING:
    import h5py


def read_slabs(comm: MPI.Comm, path: Path, version: int) -> dict[str, Slab]:
    """Read this rank's share of every dataset, and verify the checksums. Collective."""
    with shared_failure(comm):
        try:
            with open_hdf5(path) as file:
                _require_version(path, file, version)
                slabs, expected = _read_shares(comm, file)
        except InputError:
            raise
        except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
            raise InputError(f"{path} cannot be read: {error.strerror}") from error
        except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
            raise InputError(f"{path} is damaged or cannot be read: {error}") from error
    shares = {name: checksum(s.rows, int(s.starts[comm.rank])) for name, s in slabs.items()}
    reports = comm.allgather((expected, shares))
    if any(other != expected for other, _ in reports):
        raise InputError(f"{path} was replaced while it was being read; try again")
    for name, total in expected.items():
        if sum(share[name] for _, share in reports) % 2**64 != total:
            raise InputError(f"{path} is damaged: '{name}' does not match its checksum")
    return slabs


def _require_version(path: Path, file: "h5py.File", version: int) -> None:
    if "nmom_fem_format" not in file.attrs:
        raise InputError(f"{path} is not a state stored by nmom-fem")
    if (found := int(file.attrs["nmom_fem_format"])) != version:
        raise InputError(
            f"{path} has format {found}, and this nmom-fem reads format {version}; "
            "upgrade nmom-fem to open it"
        )


def _read_shares(comm: MPI.Comm, file: "h5py.File") -> tuple[dict[str, Slab], dict[str, int]]:
    slabs, checksums = {}, {}
    for name in file:
        dataset = file[name]
        starts = len(dataset) * np.arange(comm.size + 1) // comm.size
        slabs[name] = Slab(comm, dataset[starts[comm.rank] : starts[comm.rank + 1]], starts)
        checksums[name] = int(dataset.attrs["checksum"])
    return slabs, checksums
