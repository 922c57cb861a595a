"""How reading a mesh file grows with its size. As a program: reading.py FILE, which reads one."""

import json
import os
import sys
import tempfile
from itertools import permutations
from pathlib import Path

import meshio
import numpy as np
from report import Report
from timing import python, timed

_CELLS = (100_000, 1_000_000)
# dimension, suffix, and meshio's options
_CASES = [
    (3, "xdmf", {}),
    (3, "vtu", {}),
    (3, "msh", {"file_format": "gmsh", "binary": False}),
    (2, "vtk", {"binary": False}),
    (2, "stl", {"binary": True}),
]


def reading(report: Report) -> None:
    rows = []
    for dimension, suffix, options in _CASES:
        with tempfile.TemporaryDirectory(dir=report.folder) as folder:
            path, records = Path(folder) / f"mesh.{suffix}", []
            for cells in _CELLS:
                _make_simplices(dimension, cells).write(path, **options)
                rounds = [timed(python(__file__, path)).record for _ in range(2)]
                records.append(min(rounds, key=lambda record: record["seconds"]))
        small, large = records
        growth = {key: large[key] / small[key] * small["cells"] / large["cells"] for key in small}
        rows.append(
            {
                "file": f"{'triangles' if dimension == 2 else 'tetrahedra'}, .{suffix}",
                "CPU seconds": large["seconds"],
                "GB": large["gigabytes"],
                "time a cell, over 0.1 M": growth["seconds"],
                "memory a cell, over 0.1 M": growth["gigabytes"],
            }
        )
    report.table("reading", rows)


def _make_simplices(dimension: int, count: int) -> meshio.Mesh:
    """A box with its nodes shaken, cut into about so many cells."""
    orders = list(permutations(range(dimension)))
    side = round((count / len(orders)) ** (1 / dimension)) + 1
    points = np.indices((side,) * dimension).reshape(dimension, -1).T
    origins = np.flatnonzero((points < side - 1).all(axis=1))
    strides = side ** np.arange(dimension)
    cells = [origins[:, None] + np.cumsum([0, *strides[list(order)]]) for order in orders]
    shaken = points + 0.1 * np.random.default_rng(0).random(points.shape)
    kind = "triangle" if dimension == 2 else "tetra"
    return meshio.Mesh(np.pad(shaken, [(0, 0), (0, 3 - dimension)]), [(kind, np.vstack(cells))])


def _read_once(path: str) -> None:
    """The time includes Gmsh's process; the memory is what this one gains at its peak."""
    import nmom_fem

    read_mesh, status = nmom_fem.read_mesh, Path("/proc/self/status")

    def measure_peak() -> float:  # unlike ru_maxrss, it is not inherited from the parent
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9

    seconds, gigabytes = sum(os.times()[:4]), measure_peak()
    mesh = read_mesh(path)
    record = {"seconds": sum(os.times()[:4]) - seconds, "gigabytes": measure_peak() - gigabytes}
    print(json.dumps(record | {"cells": mesh.topology.index_map(mesh.topology.dim).size_global}))


if __name__ == "__main__":
    _read_once(sys.argv[1])
