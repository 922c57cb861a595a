"""The string method (E, Ren and Vanden-Eijnden 2007) in the H-metric, from many first paths.

A straight line between two minima changes u everywhere at once. The lowest path rarely does, so
the first paths are fronts, which spread from a site or sweep across the domain.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nmom_fem.manifolds.protocol import ENERGY_NOISE, Manifold, Point
from nmom_fem.mesh.measures import diameter
from nmom_fem.runtime.heartbeat import beat
from nmom_fem.runtime.parallel import Array, dot, largest, smallest
from nmom_fem.solver.descent import ROUGH, Descent, Plan, descend
from nmom_fem.solver.run import Run
from nmom_fem.solver.starts.fronts import blend, measure_cost
from nmom_fem.solver.starts.proposed import Starts
from nmom_fem.solver.starts.wells import find_cheapest_places

type Path = list[Point]

_CLIMB = Plan(ROUGH, most_steps=60)
_IMAGES = 13
_WIDTHS = (1, 1 / 4, 1 / 16, 1 / 64, 1 / 256)  # of a front, over the distance that it travels
_USUAL_STRINGS, _MOST_SWEEPS, _MOST_ZOOMS = 5, 40, 4
_MOST_SITES = 4  # of each kind
_SLANT = 3e-3  # radians, and diameters
_SETTLED = 2e-3  # of the barrier: the change of the top in a sweep, and between two first paths


def find_passes(run: Run, passes: Manifold, first: Point, second: Point) -> list[Descent]:
    """List the rough saddles above the tops of the strings between two minima, lowest first."""
    larger = max(first, second, key=lambda point: point.norm)
    passes.level.follow(larger.x, larger.multipliers)
    found: list[Descent] = []
    for number, top in enumerate(_find_tops(run, passes, first, second)):
        descent = replace(_climb(run, passes, top), number=number)
        is_new = not any(descent.looks_like(old, descent.iteration_error) for old in found)
        is_above = descent.energy > min(first.energy, second.energy)
        found += [descent] * (is_new and is_above and descent.outcome.is_near_rest)
    return sorted(found, key=lambda descent: descent.energy)


def find_valleys(manifold: Manifold, first: Point, second: Point) -> list[Point]:
    """List the states of the straight line between two minima that lie below their neighbours."""
    states = (first.x + t * (second.x - first.x) for t in np.linspace(0, 1, 2 * _IMAGES))
    line = list(filter(None, map(manifold.point, states)))
    triples = zip(line, line[1:], line[2:], strict=False)
    return [here for last, here, after in triples if here.energy < min(last.energy, after.energy)]


def _climb(run: Run, passes: Manifold, top: Point) -> Descent:
    """Climb from a top; by Newton's method first, if a soft second mode lets the climb fall off."""
    if (climbed := descend(run, passes, top, _CLIMB)).outcome.is_near_rest:
        return climbed
    root = descend(run, passes, top, replace(_CLIMB, seeks_saddle=True))
    return descend(run, passes, root.point, _CLIMB) if root.outcome.converged else climbed


def _find_tops(run: Run, manifold: Manifold, first: Point, second: Point) -> list[Point]:
    """Relax the lowest first paths between two minima, and list their highest states."""
    floor, paths = max(first.energy, second.energy), list[Path]()
    for depths in _propose_fronts(run, manifold, first, second):
        beat(run.comm, f"{manifold.level.dofs:,} unknowns: laying path {len(paths) + 1}")
        paths.append(_lay_best(manifold, first, second, depths))
    distinct: list[Path] = []
    for path in sorted(paths, key=_height):
        if not distinct or _height(path) - floor > (1 + _SETTLED) * (_height(distinct[-1]) - floor):
            distinct.append(path)
    relaxed = [relax(manifold, p, floor) for p in distinct[: run.settings.starts or _USUAL_STRINGS]]
    return [max(path[1:-1], key=lambda point: point.energy) for path in relaxed if len(path) > 2]


def relax(manifold: Manifold, path: Path, floor: float) -> Path:
    """Let each image descend and space them evenly again, until the highest has settled."""
    rates, heights = np.ones(_IMAGES), list[float]()
    for sweep in range(_MOST_SWEEPS):
        beat(manifold.comm, f"{manifold.level.dofs:,} unknowns: relaxing a path, sweep {sweep}")
        path, spacing = _respace(manifold, path[_find_ridge(path, floor)])
        for k, point in enumerate(path):
            gradient = manifold.gradient(point, 1e-2)
            rate = min(rates[k], spacing / 2 / (gradient.norm or 1))
            new = manifold.point(point.x - rate * gradient.vector)
            has_gained = new and new.energy < point.energy - rate * gradient.norm**2 / 4
            path[k], rates[k] = (new, 1.3 * rate) if new and has_gained else (point, rate / 3)
        heights.append(_height(path))
        if len(heights) > 4 and np.ptp(heights[-4:]) < _SETTLED * (heights[-1] - floor):
            break
    return path


def _height(path: Path) -> float:
    return max(point.energy for point in path)


def _find_ridge(path: Path, floor: float) -> slice:
    """Find the stretch that lies above both minima, with one state on either side."""
    energies = np.array([point.energy for point in path])
    noise = ENERGY_NOISE * (abs(floor) + np.ptp(energies))
    above = np.flatnonzero(energies > floor + noise)
    first, last = above[[0, -1]] if len(above) else [energies.argmax()] * 2
    return slice(max(first - 1, 0), last + 2)


def _respace(manifold: Manifold, path: Path) -> tuple[Path, float]:
    """Put the images at equal distances along a path, and give that distance."""
    steps = np.diff([point.x for point in path], axis=0)
    squares = [abs(dot(manifold.comm, step, manifold.riesz.inner(step))) for step in steps]
    lengths = np.cumsum([0, *np.sqrt(squares)])
    places = np.interp(np.linspace(0, lengths[-1], _IMAGES), lengths, np.arange(len(path)))
    before = np.minimum(places.astype(int), len(steps) - 1)
    states = [path[k].x + (place - k) * steps[k] for k, place in zip(before, places, strict=True)]
    return list(filter(None, map(manifold.point, states))), lengths[-1] / (_IMAGES - 1)


def _lay_best(manifold: Manifold, first: Point, second: Point, depths: Array) -> Path:
    """Narrow the front for as long as that lowers the path."""
    best: Path = []
    for width in _WIDTHS:
        path = _lay(manifold, first, second, depths, width)
        if best and _height(path) >= _height(best):
            break
        best = path
    return best


def _lay(manifold: Manifold, first: Point, second: Point, depths: Array, width: float) -> Path:
    """Let the second state take over in the order of the depths, and keep the part that is high."""
    span, floor = (0.0, 1 + width), max(first.energy, second.energy)
    for _ in range(_MOST_ZOOMS):
        times = np.linspace(*span, _IMAGES)
        points = [manifold.point(blend(first.x, second.x, (t - depths) / width)) for t in times]
        times, path = times[[p is not None for p in points]], list(filter(None, points))
        ridge = _find_ridge(path, floor)
        if len(path[ridge]) > _IMAGES / 2:
            break
        span = times[ridge][0], times[ridge][-1]
    return path


def _propose_fronts(run: Run, manifold: Manifold, first: Point, second: Point) -> Iterator[Array]:
    """Yield orders from 0 to 1 in which the nodes change, each both ways."""
    level, comm, mesh = manifold.level, manifold.comm, manifold.level.problem.mesh
    (points, labels), starts = level.assembler.nodes, Starts(run, manifold, None)
    # A path that begins on a line of symmetry would stay on it.
    slant = _SLANT * starts.random.uniform(0.5, 1, 3) * (np.arange(3) < mesh.geometry.dim)
    sites = np.array(_find_sites(starts, first.x, second.x)) + diameter(mesh) * slant
    orders = [np.linalg.norm(points - site, axis=1) for site in sites]
    orders += [points @ (axis + slant) for axis in np.eye(3)[: mesh.geometry.dim]]
    change = np.abs(second.x - first.x)
    does_change = change > _SETTLED * largest(comm, change)
    yield 0 * change  # all at once
    for order in [*orders, labels.astype(float)]:
        low, high = smallest(comm, order[does_change]), largest(comm, order[does_change])
        if high > low:
            depths = np.clip((order - low) / (high - low), 0, 1)
            yield from (depths, 1 - depths)


def _find_sites(starts: Starts, first: Array, second: Array) -> list[Array]:
    """List where either state, or one half way, is cheapest; then the emptiest places."""
    level, sites = starts.level, list[Array]()
    if not starts.is_uniform:
        gain, half = (measure_cost(level, first, x) for x in (second, (first + second) / 2))
        for cost in (gain, -gain, half):
            sites += find_cheapest_places(level, cost, starts.width / 2, _MOST_SITES)
    return starts.fill_up([*sites, starts.choose_wells()[0].place])
