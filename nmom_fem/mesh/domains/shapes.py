"""The geometry of the built-in domains.

A curved domain is a straight lattice and a map onto the true shape. The map is smooth inside
every cell, so cells of any degree, refined any number of times, follow the wall at full order.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from nmom_fem.mesh.domains.catalogue import WHOLE_SPACES
from nmom_fem.mesh.domains.grading import GradedAxis
from nmom_fem.mesh.domains.lattice import Lattice, Mask
from nmom_fem.runtime.parallel import Array, Integers

type WallMap = Callable[[Array], Array]

# Round meshes are mirror symmetric about this ray, as is the paper's start on the disk.
# An iterate with that symmetry has no slope along the valley of rotated solutions.
MIRROR_AXIS = {2: np.array([2.0, 1.0, 0.0]) / math.sqrt(5), 3: np.array([1.0, 0.0, 0.0])}

_SIDES = ("left", "right", "bottom", "top", "back", "front")
_CORRIDOR = 0.2  # half its width
_LOBES = ((-1.0, 0.5), (2.0, 1.0))  # centre on the x axis, radius


@dataclass(frozen=True)
class Shape:
    lattice: Lattice
    boundaries: tuple[str, ...]
    boundary_of: Callable[[Array], Integers]  # flat facet midpoints -> places in `boundaries`
    filled: float = 1.0  # the share of the lattice that is kept
    wall_map: WallMap | None = None


def shape_of(source: dict[str, Any]) -> Shape:
    """The shape that a built-in mesh's `labels.source` describes."""
    if source["domain"] in WHOLE_SPACES:
        return _graded_box(source)
    shape = _unit_shape(source)
    return _scaled(shape, np.array(source["size"])) if "size" in source else shape


def _unit_shape(source: dict[str, Any]) -> Shape:
    cells = source["cells"]
    match source["domain"]:
        case name if "radial" in source:
            return _radial_interval(cells, 0.5 if name == "annulus" else 0.0)
        case _ if "axisymmetric" in source:
            return _half_disk(cells)
        case "lshape":
            return _lshape(cells, source["graded"])
        case "interval" | "square" | "cube" as name:
            return _box(cells, ("interval", "square", "cube").index(name) + 1)
        case name:
            curved = {"disk": _disk, "ball": _ball, "annulus": _annulus, "dumbbell": _dumbbell}
            return curved[name](cells)


def wall_map(source: dict[str, Any]) -> WallMap:
    mapping = shape_of(source).wall_map
    assert mapping is not None
    return mapping


def _box_side(x: Array) -> Integers:
    axis = np.argmax(np.abs(x), axis=1)
    return 2 * axis + (x[np.arange(len(x)), axis] > 0)


def _one_boundary(x: Array) -> Integers:
    return np.zeros(len(x), np.int64)


def _box(cells: int, dimension: int) -> Shape:
    lattice = Lattice((cells,) * dimension, lambda node: (2 * node - cells) / cells)
    return Shape(lattice, _SIDES[: 2 * dimension], _box_side)


def _scaled(shape: Shape, size: Array) -> Shape:
    if (unit_map := shape.wall_map) is not None:
        return replace(shape, wall_map=lambda x: size * unit_map(x))
    lattice = replace(shape.lattice, place=lambda node: size * shape.lattice.place(node))
    padded = np.pad(size, (0, 3 - len(size)), constant_values=1)
    return replace(shape, lattice=lattice, boundary_of=lambda x: shape.boundary_of(x / padded))


def _radial_interval(cells: int, inner: float) -> Shape:
    """The radius of a shell or a ball. A ball's is graded toward 0, which is no named boundary."""

    def place(node: Integers) -> Array:
        s = node / cells
        return inner + (1 - inner) * s if inner else 0.04 * s + 0.96 * s**2 * (1.5 - 0.5 * s)

    lattice = Lattice((cells,), place)
    names = ("outer", "inner") if inner else ("outer",)
    return Shape(lattice, names, lambda x: (x[:, 0] < 0.75).astype(np.int64))


def _graded_box(source: dict[str, Any]) -> Shape:
    axes, half = GradedAxis.all_of(source), math.ceil(source["cells"] / 2)
    radius = source["cells"] if len(axes) == 1 else half  # beside a whole axis it has half of them
    counts = tuple(radius if axis.is_radius else 2 * half for axis in axes)
    ticks = cache(lambda: [axis.nodes(count) for axis, count in zip(axes, counts, strict=True)])
    lattice = Lattice(
        counts,
        lambda node: np.column_stack([own[k] for own, k in zip(ticks(), node.T, strict=True)]),
        mirror=lambda cell: cell < [0 if axis.is_radius else half for axis in axes],
    )
    return Shape(lattice, ("outer",), _off_axis if axes[0].is_radius else _one_boundary)


def _off_axis(x: Array) -> Integers:
    """Give the wall one name, and x = 0 none."""
    return (x[:, 0] == 0).astype(np.int64)


def _lshape(cells: int, graded: bool) -> Shape:
    half = math.ceil(cells / 2)

    def place(node: Integers) -> Array:
        x = (node - half) / half
        return x * np.abs(x).max(axis=1, keepdims=True) if graded else x

    def boundary_of(x: Array) -> Integers:
        return np.where(np.abs(x).max(axis=1) < 1 - 1e-9, 4, _box_side(x))

    lattice = Lattice((2 * half,) * 2, place, keep=lambda c: (c[:, 0] < half) | (c[:, 1] > half))
    return Shape(lattice, (*_SIDES[:4], "notch"), boundary_of, filled=0.75)


def _to_sphere(x: Array, gauge: Array, core: float, core_scale: float = 1.0) -> Array:
    """Send the surface gauge = 1 onto the unit sphere, and only scale where gauge <= core."""
    blend = np.clip((gauge - core) / (1 - core), 0, None)
    radius = np.maximum(np.linalg.norm(x, axis=1), np.finfo(np.float64).tiny)
    return x * ((1 - blend) * core_scale + blend * gauge / radius)[:, None]


def _polygon_gauge(x: Array, sides: int) -> Array:
    """The circumradius of the regular polygon through x with a vertex on the x axis."""
    half_angle = math.pi / sides
    off_centre = np.arctan2(x[:, 1], x[:, 0]) % (2 * half_angle) - half_angle
    return np.linalg.norm(x, axis=1) * np.cos(off_centre) / math.cos(half_angle)


def _onto_mirror_axis(x: Array) -> Array:
    cosine, sine, _ = MIRROR_AXIS[2]
    return x @ np.array([[cosine, sine, 0], [-sine, cosine, 0], [0, 0, 1]])


def _disk(cells: int) -> Shape:
    rings = math.ceil(cells / 2)
    axes = np.array([[1, 0], [-0.5, math.sqrt(3) / 2]]) / rings
    hexagon = Lattice(
        (2 * rings,) * 2,
        lambda node: (node - rings) @ axes,
        keep=lambda centre: np.abs(centre[:, 0] - centre[:, 1]) < rings,
    )

    def mapping(x: Array) -> Array:
        return _onto_mirror_axis(_to_sphere(x, _polygon_gauge(x, 6), rings // 3 / rings))

    return Shape(hexagon, ("outer",), _one_boundary, 0.75, mapping)


def _ball(cells: int) -> Shape:
    shells = math.ceil(cells / 2)
    cube = Lattice(
        (2 * shells,) * 3, lambda node: (node - shells) / shells, mirror=lambda box: box < shells
    )

    return Shape(cube, ("outer",), _one_boundary, wall_map=partial(_round_box, shells))


def _round_box(shells: int, x: Array) -> Array:
    return _to_sphere(x, np.abs(x).max(axis=1), shells // 3 / shells, core_scale=0.7)


def _half_disk(cells: int) -> Shape:
    """The section of a ball on one side of its axis."""
    rings = math.ceil(cells / 2)
    middle = np.array([0, rings])
    rectangle = Lattice(
        (rings, 2 * rings), lambda node: (node - middle) / rings, mirror=lambda box: box < middle
    )
    return Shape(rectangle, ("outer",), _off_axis, wall_map=partial(_round_box, rings))


def _annulus(cells: int) -> Shape:
    sectors, rings = 4 * max(3, round(0.75 * math.pi * cells / 4)), math.ceil(cells / 4)

    def place(node: Integers) -> Array:
        angle, radius = 2 * math.pi * node[:, 0] / sectors, 0.5 + 0.5 * node[:, 1] / rings
        return radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])

    def mapping(x: Array) -> Array:
        stretch = _polygon_gauge(x, sectors) / np.linalg.norm(x, axis=1)
        return _onto_mirror_axis(x * stretch[:, None])

    def boundary_of(x: Array) -> Integers:
        return (np.linalg.norm(x, axis=1) < 0.75).astype(np.int64)

    lattice = Lattice((sectors, rings), place, mirror=lambda box: box % 2 == 1, periodic=True)
    return Shape(lattice, ("outer", "inner"), boundary_of, wall_map=mapping)


def _half_side(radius: float) -> float:
    """Half the side of a lobe's square, which meets the circle where the corridor does."""
    return math.sqrt(radius**2 - _CORRIDOR**2)


def _dumbbell(cells: int) -> Shape:
    def ticks(start: float, stop: float) -> Array:
        return np.linspace(start, stop, math.ceil((stop - start) * cells / 4.5) + 1)[1:]

    (left, small), (right, large) = ((centre, _half_side(r)) for centre, r in _LOBES)
    inner = np.concatenate([ticks(0, _CORRIDOR), ticks(_CORRIDOR, small)])
    outer = np.concatenate([inner, ticks(small, large)])
    across_small, ys = (np.concatenate([-half[::-1], [0], half]) for half in (inner, outer))
    xs = np.concatenate([left + across_small, ticks(left + small, right - large)[:-1], right + ys])

    def place(position: Array | Integers) -> Array:
        along = zip(position.T, (xs, ys), strict=True)
        return np.column_stack([np.interp(i, np.arange(len(axis)), axis) for i, axis in along])

    def keep(centre: Array) -> Mask:
        x, y = place(centre).T
        return np.abs(y) < np.select([x < left + small, x < right - large], [small, _CORRIDOR], 1)

    def mirror(box: Integers) -> Mask:
        x, y = place(box.astype(np.float64) + 0.5).T
        return np.column_stack([x < np.where(x < left + small, left, right), y < 0])

    lattice = Lattice((len(xs) - 1, len(ys) - 1), place, keep, mirror)
    return Shape(lattice, ("outer",), _one_boundary, 0.6, _dumbbell_map)


def _dumbbell_map(x: Array) -> Array:
    """Round each square, and blend the shifts of their facing sides along the corridor."""
    ends = _LOBES[0][0] + _half_side(_LOBES[0][1]), _LOBES[1][0] - _half_side(_LOBES[1][1])
    along = np.clip((x[:, :1] - ends[0]) / (ends[1] - ends[0]), 0, 1)
    nearest = np.minimum(x, [ends[0], np.inf, 0]), np.maximum(x, [ends[1], -np.inf, 0])
    mapped = x.copy()
    for (centre, radius), point, weight in zip(_LOBES, nearest, (1 - along, along), strict=True):
        side = _half_side(radius)
        offset = point - [centre, 0, 0]
        gauge = np.abs(offset).max(axis=1) / side
        mapped += weight * (radius * _to_sphere(offset / radius, gauge, _CORRIDOR / side) - offset)
    return mapped
