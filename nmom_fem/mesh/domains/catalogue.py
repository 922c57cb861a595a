"""The names of the built-in domains and their defaults; light enough for `--help`."""

from dataclasses import dataclass
from typing import Any

from nmom_fem import validation


@dataclass(frozen=True)
class Entry:
    cell_types: tuple[str, ...]  # the first is the default
    default_cells: int  # about four digits at degree 2


DOMAINS = {
    "interval": Entry(("interval",), 256),
    "square": Entry(("triangle", "quadrilateral"), 64),
    "cube": Entry(("tetrahedron", "hexahedron"), 20),
    "disk": Entry(("triangle",), 56),
    "ball": Entry(("tetrahedron",), 18),
    "annulus": Entry(("triangle",), 64),
    "lshape": Entry(("triangle", "quadrilateral"), 64),
    "dumbbell": Entry(("triangle",), 100),
}
ROUND_DOMAINS = ("disk", "ball", "annulus")


def describe(name: str, cells: int | None = None, cell_type: str | None = None) -> dict[str, Any]:
    """All that is needed to build the mesh again, as plain JSON."""
    entry = DOMAINS[validation.one_of("domain", name, DOMAINS)]
    cell_type = entry.cell_types[0] if cell_type is None else cell_type
    source: dict[str, Any] = {
        "domain": name,
        "cells": entry.default_cells if cells is None else validation.whole("cells", cells, 1),
        "cell_type": validation.one_of(f"the cell type of the {name}", cell_type, entry.cell_types),
    }
    if name == "lshape":
        source["graded"] = cells is None
    return source
