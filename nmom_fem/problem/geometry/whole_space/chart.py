"""Where a problem's coefficients have their wells, summits and sources.

They are scanned along the axes through each seed, at distances that grow geometrically. A formula's
seeds are where its affine parts vanish, so that a well is found however far out it lies. A callable
hides those, and has the extrema of a grid about the origin for its seeds.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import ufl
from ufl.core.expr import Expr

from nmom_fem.problem.geometry.whole_space.density import Density
from nmom_fem.problem.geometry.whole_space.natural_size import NaturalSize, find_natural_size
from nmom_fem.runtime.parallel import Array

if TYPE_CHECKING:
    from nmom_fem.problem.problem import Problem

_OCTAVES = (-10, 24)  # of the natural length, over which a scan runs
_PER_OCTAVE = {1: 256, 2: 32, 3: 32}  # samples of a scan, by the number of axes
_GRID_OCTAVES, _GRID_PER_OCTAVE = (-3, 12), {2: 32, 3: 4}
_MOST_SEEDS, _MOST_TRIALS = 128, 4
_CROWDED = 16  # extrema on one line, beyond which they are a lattice
_LATTICE_REACH = 64  # its extrema nearest to a seed, among which the best well is sought
_FAINT = 1e-6  # of a coefficient's largest feature; and of a lattice's depth, for equal wells


@dataclass(frozen=True)
class Feature:
    """An extremum of a coefficient along an axis."""

    point: Array
    axis: int
    width: float  # at half its depth
    depth: float
    is_well: bool = True  # whether a state of the natural height would rather lie here than beside

    @property
    def place(self) -> float:
        return float(self.point[self.axis])


@dataclass(frozen=True)
class Chart:
    """The features that a box must hold, at least one on each axis."""

    size: NaturalSize
    features: list[Feature]
    lattice_widths: list[float]  # by axis, of features that go on without end; inf if none do
    unseen: list[str]  # warnings
    ionisation_level: float = math.inf  # the multiplier of a state that cannot keep all its mass
    is_trapped: bool = False  # so that a large enough box will hold the solution

    def along(self, axis: int) -> list[Feature]:
        return sorted((f for f in self.features if f.axis == axis), key=lambda f: f.place)


def draw_chart(problem: "Problem", density: Density) -> Chart:
    """Find the features. It is not collective, but ranks may round differently."""
    has_radius = problem.geometry.coordinates.has_radius
    fold = _fold_onto_radii if has_radius else np.asarray
    seeds = fold(intersect_planes(density))
    size = find_natural_size(problem, density, _list_centres(problem, seeds))
    if density.has_callables and density.axes > 1:
        seeds = fold(np.vstack([seeds, *_grid_extrema(density, size.length)]))
    unseen = [_TOO_MANY] * (len(seeds) > _MOST_SEEDS)
    scans = [
        found
        for coefficient in density.coefficients
        for found in _scan(density, coefficient, seeds[:_MOST_SEEDS], size.length, has_radius)
    ]
    nearest = [feature for scan in scans for feature in scan[:3]]
    size = _resize(problem, density, size, nearest, seeds)
    features, lattice_widths = list[Feature](), [math.inf] * density.axes
    for scan in scans:
        if len(scan) > _CROWDED:
            width = float(np.median([feature.width for feature in scan[:_CROWDED]]))
            lattice_widths[scan[0].axis] = min(lattice_widths[scan[0].axis], width)
            scan, is_best = _thin_out(density, scan, size.height)
            unseen += [] if is_best else [_DEEPER_WELLS]
        features += _mark_wells(density, scan, size.height)
    if density.has_callables and not scans and not _varies(density, size.length):
        unseen.append(_LOOKS_CONSTANT)
    # A solution in a well needs fine cells across it too, where a ring or a channel shows nothing.
    features += [
        Feature(well.point, axis, math.inf, 0.0)
        for well, axis in itertools.product(features, range(density.axes))
        if well.is_well and axis != well.axis
    ]
    for axis in range(density.axes):
        if (has_radius and axis == 0) or not any(feature.axis == axis for feature in features):
            features.append(Feature(seeds[0], axis, math.inf, 0.0))
    # A Gaussian that is wider than a lattice's cells has too few points to feel them.
    size = replace(size, length=min(size.length, 2 * min(lattice_widths)))
    return Chart(size, features, lattice_widths, list(dict.fromkeys(unseen)))


def find_summit(problem: "Problem", expression: Expr, length: float) -> Array:
    """Find about where an expression in x is largest in size."""
    density = Density(problem, expression * ufl.inner(problem.u, problem.u))
    seeds = intersect_planes(density)[:_MOST_SEEDS]
    if density.has_callables and density.axes > 1:
        seeds = np.vstack([seeds, *_grid_extrema(density, length)])
    scans = [s for each in density.coefficients for s in _scan(density, each, seeds, length, False)]
    points = np.vstack([seeds, *(feature.point for scan in scans for feature in scan[:_CROWDED])])
    return points[np.argmax(np.nan_to_num(np.abs(density(points, 1.0))))]


_TOO_MANY = (
    "the coefficients have more wells than could be looked at, and the box may leave some out; "
    "give a size that holds them all"
)
_DEEPER_WELLS = (
    "the coefficients vary without end, and have better wells than the box holds: this is the "
    "lowest solution within it, and one further out may be lower"
)
_LOOKS_CONSTANT = (
    "a coefficient is a callable that is constant wherever it was sampled. A narrow well far "
    "from the origin would have been missed; a formula or UFL shows where its wells lie"
)


def intersect_planes(density: Density) -> Array:
    """Find the points where the affine parts vanish, nearest to the origin first.

    A lattice is alike everywhere, so its phases count only where nothing else fixes a direction.
    """
    rows, phases = (_list_equations(density, each) for each in (density.planes, density.phases))
    free = np.eye(density.axes) - np.linalg.pinv(rows[:, :-1]) @ rows[:, :-1]  # a projection
    rows = np.vstack([rows, phases[np.linalg.norm(phases[:, :-1] @ free, axis=1) > _FAINT]])
    if not len(rows):
        return np.zeros((1, density.axes))
    rank = np.linalg.matrix_rank(rows[:, :-1])
    chosen = itertools.islice(itertools.combinations(range(len(rows)), rank), 50_000)
    systems = rows[np.array(list(chosen))]
    systems = systems[np.linalg.matrix_rank(systems[..., :-1]) == rank]
    points = _distinct((np.linalg.pinv(systems[..., :-1]) @ systems[..., -1:])[..., 0])
    return points[np.argsort(np.linalg.norm(points, axis=1), kind="stable")]


def _fold_onto_radii(seeds: Array) -> Array:
    """Take the first coordinates without their signs, and begin with the points at x = 0."""
    folded = np.column_stack([np.abs(seeds[:, 0]), seeds[:, 1:]])
    return _distinct(np.vstack([folded * (np.arange(seeds.shape[1]) > 0), folded]))


def _list_centres(problem: "Problem", points: Array) -> Array:
    """Pick the first few points about which a Gaussian can lie: on a reduced mesh, at x = 0."""
    has_radius = problem.geometry.coordinates.has_radius
    return (points[points[:, 0] == 0] if has_radius else points)[:_MOST_TRIALS]


def _list_equations(density: Density, planes: list[Expr]) -> Array:
    """Write where affine parts vanish as rows (n, d), for n·x = d with a unit normal n."""
    axes, step = density.axes, 2.0**20
    corners = step * np.eye(axes + 1, axes, -1)
    values = np.reshape([density.evaluate(plane, corners) for plane in planes], (-1, axes + 1))
    rows = np.column_stack([(values[:, 1:] - values[:, :1]) / step, -values[:, 0]])
    lengths = np.linalg.norm(rows[:, :-1], axis=1)
    return _distinct(rows[lengths > 0] / lengths[lengths > 0, None])


def _distinct(rows: Array) -> Array:
    """Drop the rows that differ from an earlier one by rounding alone."""
    return rows[np.sort(np.unique(rows.astype(np.float32) + 0, axis=0, return_index=True)[1])]


def _distances(length: float, octaves: tuple[int, int], per_octave: int) -> Array:
    """List 0 and geometrically spaced distances of both signs, in ascending order."""
    outward = length * 2 ** np.arange(*octaves, 1 / per_octave)
    return np.concatenate([-outward[::-1], [0], outward])


def _grid(density: Density, length: float) -> Array:
    ticks = _distances(length, _GRID_OCTAVES, _GRID_PER_OCTAVE.get(density.axes, _PER_OCTAVE[1]))
    return np.stack(np.meshgrid(*[ticks] * density.axes, indexing="ij"), axis=-1)


def _varies(density: Density, length: float) -> bool:
    values = [density.evaluate(each, _grid(density, length)) for each in density.coefficients]
    return any(np.nanmax(each) > np.nanmin(each) for each in values)


def _grid_extrema(density: Density, length: float) -> Iterator[Array]:
    """Yield the points of a grid at which a coefficient is extreme along every axis."""
    grid = _grid(density, length)
    for coefficient, sign in itertools.product(density.coefficients, (1, -1)):
        values = sign * density.evaluate(coefficient, grid)
        is_extreme = np.ones(values.shape, bool)
        for axis in range(density.axes):
            rises = np.diff(values, axis=axis, prepend=np.nan, append=np.nan)
            is_extreme &= (np.delete(rises, -1, axis) > 0) & (np.delete(rises, 0, axis) <= 0)
        points = grid[is_extreme]
        yield points[np.argsort(np.linalg.norm(points, axis=1), kind="stable")[:_CROWDED]]


def _scan(
    density: Density, coefficient: Expr, seeds: Array, length: float, has_radius: bool
) -> list[list[Feature]]:
    """List the features on each line that has any, nearest to a seed first."""
    per_octave = _PER_OCTAVE[density.axes] * (8 if density.has_callables else 1)
    offsets, scans = _distances(length, _OCTAVES, per_octave), []
    finest = 2 * offsets[offsets > 0][0]  # a narrower feature is a singularity, of no width
    for axis, unit in enumerate(np.eye(density.axes)):
        is_radial = has_radius and axis == 0
        for foot in _distinct(seeds * (1 - unit)):
            is_on_line = np.isclose(seeds * (1 - unit), foot, 1e-6, 0).all(axis=1)
            knots = np.unique(seeds[is_on_line, axis])
            knots = np.union1d(-knots, knots) if is_radial else knots
            places = knots[:, None] + offsets
            edges = np.concatenate([[-np.inf], (knots[1:] + knots[:-1]) / 2, [np.inf]])[:, None]
            places = places[(edges[:-1] <= places) & (places < edges[1:])]
            points = foot + (np.abs(places) if is_radial else places)[:, None] * unit
            found = [
                Feature(foot + place * unit, axis, width if width > finest else math.inf, depth)
                for place, width, depth in _extrema(places, density.evaluate(coefficient, points))
                if place >= 0 or not is_radial
            ]
            scans.append(sorted(found, key=lambda f: np.abs(f.place - knots).min()))
    deepest = max((f.depth for scan in scans for f in scan if f.width < math.inf), default=0)
    return list(filter(None, ([f for f in s if f.depth > _FAINT * deepest] for s in scans)))


def _extrema(places: Array, values: Array) -> Iterator[tuple[float, float, float]]:
    """Yield the place, the half-width and the depth of each extremum of a sampled function."""
    places, values = places[~np.isnan(values)], np.clip(values[~np.isnan(values)], -1e300, 1e300)
    rises = np.diff(values)
    (moving,) = np.nonzero(np.abs(rises) > 1e-13 * np.abs(values[1:]))
    (turns,) = np.nonzero(np.diff(np.sign(rises[moving])))
    firsts, lasts = moving[turns] + 1, moving[turns + 1]  # of a stretch that may be level
    ends = np.concatenate([[0], firsts, [len(values) - 1]])
    for number, (first, last) in enumerate(zip(firsts, lasts, strict=True)):
        sides = np.arange(first, ends[number] - 1, -1), np.arange(last, ends[number + 2] + 1)
        drops = [np.abs(values[side] - values[first]) for side in sides]
        depth, place = min(drop[-1] for drop in drops), (places[first] + places[last]) / 2
        halves = [
            side[np.argmax(drop >= depth / 2)] for side, drop in zip(sides, drops, strict=True)
        ]
        width = np.abs(places[halves] - place).min()
        if depth > 1e-10 * abs(values[first]):
            is_open = width > (places[-1] - places[0]) / 1e3  # it rises for good, as a trap does
            yield float(place), math.inf if is_open else float(width), float(depth)


def _resize(
    problem: "Problem",
    density: Density,
    size: NaturalSize,
    features: list[Feature],
    seeds: Array,
) -> NaturalSize:
    """Try Gaussians at the features that are no seeds; failing all, take a feature's width."""
    wells = (
        [f for f in _mark_wells(density, features, size.height) if f.is_well] if features else []
    )
    points = [f.point for f in wells if not (f.point == seeds[:_MOST_TRIALS]).all(1).any()]
    if points and len(centres := _list_centres(problem, _distinct(np.array(points)))):
        other = find_natural_size(problem, density, centres)
        size = other if other.energy < size.energy else size
    widths = [feature.width for feature in features if feature.width < math.inf]
    is_known = size.energy < math.inf or size.is_scale_free or size.is_decay_length
    return size if is_known or not widths else NaturalSize(min(widths))


def _thin_out(density: Density, scan: list[Feature], height: float) -> tuple[list[Feature], bool]:
    """Keep a lattice's nearest extrema and its best well; tell whether none beyond is better."""
    costs = np.nan_to_num(density(np.array([f.point for f in scan]), height), nan=np.inf)
    near = costs[:_LATTICE_REACH]
    # A sample misses the bottom of a well by more, the further out it lies.
    slack = np.ptp(costs[:3]) * (math.log(2) * 4 / _PER_OCTAVE[density.axes]) ** 2
    best = int(np.argmax(near <= near.min() + slack))
    # With several coefficients the least cost lies at no extremum, and far samples may hit it.
    ends = [pick(scan[:_LATTICE_REACH], key=lambda f: f.place).point for pick in (min, max)]
    between = density(np.linspace(ends[0], ends[1], _LATTICE_REACH * _PER_OCTAVE[1]), height)
    least = np.fmin.reduce(between, initial=costs[best])
    return [*scan[:3], scan[best]], bool(least <= costs.min() + slack)


def _mark_wells(density: Density, scan: list[Feature], height: float) -> list[Feature]:
    steps = [min(f.width, 1e150) * np.eye(density.axes)[f.axis] for f in scan]
    points = np.array([f.point for f in scan]) + np.multiply.outer([0, -1, 1], steps)
    costs = density(points, height)
    is_barrier = (costs[0] > costs[1:]).all(axis=0) & np.isfinite([f.width for f in scan])
    return [replace(f, is_well=not flag) for f, flag in zip(scan, is_barrier.tolist(), strict=True)]
