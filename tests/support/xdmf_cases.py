"""The results that the XDMF tests open. As a script, writes them below the given folder."""

import sys
from pathlib import Path

from mpi4py import MPI

# isort: split
# MPI must be loaded before DOLFINx.
from fields import MESHES, function_on

from nmom_fem.runtime.parallel import on_root
from nmom_fem.storage.folder import write_result
from nmom_fem.storage.paraview import write_series

STRAIGHT = ["interval", "triangles", "quadrilaterals", "tetrahedra", "hexahedra"]
CASES = {
    **{f"{name} {k}": (name, k) for name in STRAIGHT for k in (1, 2, 3, 4)},
    **{f"{name} {k}": (name, k) for name in ("disk", "ball", "sphere") for k in (1, 3)},
    "degree 8": ("tetrahedra", 8),
    "empty rank": ("two cells", 2),
    "vector": ("ghosted", (2, 2)),
    "mixed": ("triangles", [1, 3]),
}
SERIES = {0.5: "triangles 1", 1.25: "disk 3", 2.0: "triangles 2"}


def slope(x):
    return 1 + x @ [1.0, 0.5, 0.25]


def case(name):
    mesh, degree = CASES[name]
    return function_on(MESHES[mesh](MPI.COMM_WORLD), degree, slope)


def write_all(folder):
    for name in CASES:
        write_result(folder / name, case(name), {}, [], pictures=False)
    entries = [(time, folder / name / "solution.xdmf") for time, name in reversed(SERIES.items())]
    on_root(MPI.COMM_WORLD, lambda: write_series(folder / "series.xdmf", entries))


if __name__ == "__main__":
    write_all(Path(sys.argv[1]))
