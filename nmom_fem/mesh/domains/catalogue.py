"""The names of the built-in domains and their defaults; light enough for `--help`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from nmom_fem import validation
from nmom_fem.errors import InputError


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
    "line": Entry(("interval",), 256),
    "plane": Entry(("triangle", "quadrilateral"), 64),
    "space": Entry(("tetrahedron", "hexahedron"), 20),
}
ROUND_DOMAINS = ("disk", "ball", "annulus")
WHOLE_SPACES = {"line": 1, "plane": 2, "space": 3}
RADIAL_DOMAINS, AXISYMMETRIC_DOMAINS = ("ball", "annulus", "space"), ("ball", "space")
_BOXES = {"interval": 1, "square": 2, "lshape": 2, "cube": 3, **WHOLE_SPACES}
_MOST_DIMENSIONS = 100  # beyond which r^(N-1) leaves the range of a double
_FIRST_BOX, _FIRST_CORE = 16.0, 2.0  # a whole space's half-widths, until the solver fits them

type Size = float | Sequence[float] | None


def describe(
    name: str,
    cells: int | None = None,
    cell_type: str | None = None,
    size: Size = None,
    radial: int | None = None,
    axisymmetric: bool | None = None,
) -> dict[str, Any]:
    """Check the arguments, and return the plain JSON from which the mesh is built."""
    entry, axes = DOMAINS[validation.one_of("domain", name, DOMAINS)], _BOXES.get(name, 1)
    if radial is not None:
        validation.one_of("the domain of a radial problem", name, RADIAL_DOMAINS)
        entry, axes = DOMAINS["interval"], 1
    if axisymmetric:
        if radial is not None:
            raise InputError("radial and axisymmetric each say which symmetry; give only one")
        validation.one_of("the domain of an axisymmetric problem", name, AXISYMMETRIC_DOMAINS)
        entry, axes = DOMAINS["plane" if name == "space" else "disk"], 1 + (name == "space")
    is_chosen = cells is not None or cell_type is not None
    cell_type = entry.cell_types[0] if cell_type is None else cell_type
    source: dict[str, Any] = {
        "domain": name,
        "cells": entry.default_cells if cells is None else validation.whole("cells", cells, 1),
        "cell_type": validation.one_of(f"the cell type of the {name}", cell_type, entry.cell_types),
    }
    if axes == 3 and name in WHOLE_SPACES and is_chosen:
        source["chosen"] = True  # and so kept, even if it is the default
    if name == "lshape":
        source["graded"] = cells is None
    if radial is not None:
        source["radial"] = validation.whole("radial", radial, 1, _MOST_DIMENSIONS)
    if axisymmetric:
        source["axisymmetric"] = True
    if size is not None:
        source["size"] = _check_size(size, axes, name)
    if name in WHOLE_SPACES:
        box = source.get("size", [_FIRST_BOX] * axes)
        source |= {"box": box, "core": [width * _FIRST_CORE / _FIRST_BOX for width in box]}
    return source


def default_cells(source: dict[str, Any]) -> int:
    """Give the number of cells that a described mesh has unless it is told."""
    reduction = {name: source.get(name) for name in ("radial", "axisymmetric")}
    return int(describe(source["domain"], **reduction)["cells"])


def _check_size(size: Any, axes: int, name: str) -> list[float]:
    """Check `size`, and expand it to one length for each axis."""
    lengths = list(size) if isinstance(size, Iterable) and not isinstance(size, str) else [size]
    if len(lengths) not in (1, axes):
        allowed = "one number" if axes == 1 else f"one number or {axes}"
        raise InputError(f"the size of the {name} must be {allowed}, not {len(lengths)}")
    return [validation.positive("size", length) for length in lengths] * (axes // len(lengths))
