"""The box that stands for a whole space, whose cells grow with the distance from its foci."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from nmom_fem.runtime.parallel import Array

_SAMPLES = 4001  # for each focus, of the table that is inverted


@dataclass(frozen=True)
class GradedAxis:
    """An interval on which cells are in proportion to the least √(core² + (x - place)²)."""

    centre: float
    size: float  # half its length; all of it for a radius, which starts at 0
    foci: list[tuple[float, float]]  # a place and a core
    widest: float | None = None  # a bound on that root, where a lattice must be resolved
    span: float = 0.0  # the distance from the centre within which the coefficients have features
    is_radius: bool = False
    is_tail_slow: bool = False  # whether the solution decays like a power

    @classmethod
    def all_of(cls, source: dict[str, Any]) -> list[Self]:
        """Read a mesh's description. One without foci has a single one, at the origin."""
        plain = [{"centre": 0.0, "foci": [(0.0, core)]} for core in source["core"]]
        axes = zip(source["box"], source.get("grading", plain), strict=True)
        has_radius = "radial" in source or "axisymmetric" in source
        return [
            cls(size=size, is_radius=has_radius and number == 0, **axis)
            for number, (size, axis) in enumerate(axes)
        ]

    @staticmethod
    def describe(axes: "list[GradedAxis]") -> dict[str, Any]:
        """Write the entries of a mesh's description."""
        names = ("centre", "widest", "span", "is_tail_slow")
        grading = [
            {"foci": [*map(list, axis.foci)], **{name: getattr(axis, name) for name in names}}
            for axis in axes
        ]
        cores = [min(core for _, core in axis.foci) for axis in axes]
        return {"box": [axis.size for axis in axes], "core": cores, "grading": grading}

    def spacing(self, x: Array) -> Array:
        places, cores = np.transpose(self.foci)
        return np.hypot(np.subtract.outer(x, places), cores).min(-1, initial=self.widest or np.inf)

    def is_near_focus(self, x: Array) -> np.ndarray:
        places, cores = np.transpose(self.foci)
        return (np.abs(np.subtract.outer(x, places)) <= 1.5 * cores).any(axis=-1)

    @property
    def stretch(self) -> float:
        """The length, measured in the local spacing."""
        return float(self._table[1][-1])

    def nodes(self, cells: int) -> Array:
        """Place the ends of so many cells, with one on each focus as far as they suffice."""
        x, stretched = self._table
        knots = {cells: x[-1], 0: x[0]}
        for place, _ in sorted(self.foci, key=lambda focus: focus[1]):
            knots.setdefault(round(cells * np.interp(place, x, stretched) / self.stretch), place)
        numbers, places = np.transpose(sorted(knots.items()))
        marks = np.interp(np.arange(cells + 1), numbers, np.interp(places, x, stretched))
        nodes = np.interp(marks, stretched, x)
        nodes[numbers.astype(int)] = places
        return nodes

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        ends = (0.0 if self.is_radius else self.centre - self.size), self.centre + self.size
        shares, grids = np.linspace(0, 1, _SAMPLES), []
        for place, core in [*self.foci, (self.centre, self.size)]:
            low, high = np.arcsinh(np.subtract(ends, place) / core)
            grids.append(place + core * np.sinh(low + shares * (high - low)))
        x = np.unique(np.clip(np.append(grids, ends), *ends))
        return x, np.append(0, np.cumsum(np.diff(x) / self.spacing((x[1:] + x[:-1]) / 2)))


def round_up(length: float) -> float:
    """Round up to a quarter octave, so that neither rounding nor the ranks change the mesh."""
    return 2 ** (math.ceil(4 * math.log2(min(max(length, 1e-100), 1e100)) - 0.01) / 4)
