"""How far a file may expand, so that a damaged or hostile one cannot fill the memory."""

import os
from typing import Any

from nmom_fem.errors import InputError

_FREE_BYTES, _MOST_GROWTH = 2**28, 100  # meshes pack to a tenth, and lattices to a fiftieth
_GMSH_SECONDS = 1800.0


class Allowance:
    """Counts what is unpacked, included or generated against the bytes that were read for it."""

    def __init__(self, size: int) -> None:
        self.left = _FREE_BYTES + _MOST_GROWTH * size

    def grant(self, size: int) -> None:
        self.left += _MOST_GROWTH * size

    def spend(self, size: int, what: str) -> None:
        self.left -= size
        if self.left < 0:
            raise InputError(
                f"its {what} would take more than {_FREE_BYTES >> 20} MiB and {_MOST_GROWTH} times "
                "its own size; if it is sound, save it with all numbers listed and not compressed"
            )

    def spend_on_hdf5(self, stored: Any) -> None:
        """Count the arrays of an open HDF5 file, whose sizes it may merely declare."""
        stored.visititems(lambda _, item: self.spend(getattr(item, "nbytes", 0), "arrays"))


def gmsh_seconds() -> float:
    text = os.environ.get("NMOM_GMSH_SECONDS", str(_GMSH_SECONDS))
    if not text.replace(".", "", 1).isdecimal() or float(text) == 0:
        raise InputError(f"NMOM_GMSH_SECONDS must be a positive number, not {text!r}")
    return float(text)
