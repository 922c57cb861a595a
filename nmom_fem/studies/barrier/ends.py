"""The two minima between which a barrier is sought."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np

from nmom_fem.analysis.symmetry.copies import look_alike, take_signature
from nmom_fem.analysis.symmetry.images import Images
from nmom_fem.analysis.symmetry.orbits import find_orbit, measure_circulation
from nmom_fem.errors import InputError
from nmom_fem.manifolds.protocol import Manifold, Point
from nmom_fem.mesh.measures import diameter
from nmom_fem.runtime.parallel import Array, dot, largest
from nmom_fem.solver.accuracy.candidates import verify
from nmom_fem.solver.descent import Plan, descend_from
from nmom_fem.solver.escape import settle
from nmom_fem.solver.result import load
from nmom_fem.solver.run import Run
from nmom_fem.solver.search import Search
from nmom_fem.solver.starts.given import read_start
from nmom_fem.solver.starts.stable import find_stable
from nmom_fem.storage.folder import names_folder

_SAME = 0.02  # of the height by which the ends differ


def find_ends(run: Run, search: Search, between: Sequence[Any] | None) -> tuple[Point, Point]:
    """Descend from the two states that are given, or else find the two lowest minima."""
    if between is None:
        return _find_lowest_two(run, search)
    manifold = search.manifold
    starts = [read_start(manifold, manifold.level, _read(run, given)) for given in between]
    first, second = (descend_to_minimum(run, manifold, x) for x in starts)
    heights = [largest(run.comm, np.abs(x)) for x in (starts[0] - starts[1], first.x)]
    if are_same(run, manifold, first, second, min(heights) or max(heights)):
        raise InputError(
            f"both states descend to the same minimum, with energy {first.energy:.8g}, so no "
            "barrier lies between them; `states` lists the minima that there are"
        )
    return first, second


def are_same(run: Run, manifold: Manifold, first: Point, second: Point, height: float) -> bool:
    """Tell whether two minima are one, or a continuous symmetry joins them with no barrier."""
    if largest(run.comm, np.abs(first.x - second.x)) <= _SAME * height:
        return True
    if not find_orbit(run.symmetries, manifold, first, run.symmetries.translations):
        return False
    if manifold.level.problem.gauge:  # opposite currents about a ring have the same density
        ahead, back = (measure_circulation(manifold.level, each.x) for each in (first, second))
        if np.linalg.norm(ahead - back) > _SAME * max(np.linalg.norm(ahead), 1):
            return False
    # A pass's own scale is its height above the first minimum, which is 0 for that minimum.
    scale = max(manifold.energy_scale(first), first.norm**2 / 2)
    one, other = (take_signature(manifold.level, p.x, p.energy, scale) for p in (first, second))
    return look_alike(one, other, _SAME**2)


def _read(run: Run, given: Any) -> Any:
    """Load a result folder; pass a formula or a function on."""
    is_named = isinstance(given, str) and names_folder(run.comm, given)
    return load(given, run.comm) if is_named or isinstance(given, os.PathLike) else given


def descend_to_minimum(run: Run, manifold: Manifold, x: Array) -> Point:
    """Go down from a state, and past any saddle. Raises InputError if there is no minimum."""
    with run.phase("iteration"):
        with suppress(InputError):  # its short steps keep to the basin
            x = find_stable(manifold.level, x).x
        descent = descend_from(run, manifold, x, Plan())
    if descent is None or not (descent := settle(run, descent)[0]).outcome.converged:
        raise InputError(
            "one of the two states descends to no minimum: the energy may fall without bound from "
            "it. `solve` finds the saddle between a minimum and such states"
        )
    return descent.point


def _find_lowest_two(run: Run, search: Search) -> tuple[Point, Point]:
    """Give the higher first; of mirror images, the one that is lower on the left."""
    manifold, ranking = search.manifold, verify(run, search.find_minima())
    if not (outcome := ranking.best.descent.outcome).converged:
        raise InputError(f"the search for the minima ended as {outcome.status}")
    lowest, level = ranking.best.descent.point, manifold.level
    height = largest(run.comm, np.abs(lowest.x))
    for image in _list_images(run, manifold, lowest.x, height):
        other = descend_to_minimum(run, manifold, image)
        if not are_same(run, manifold, lowest, other, height):
            ramp = np.exp(-level.assembler.nodes[0] @ [1, 0.1, 0.01] / diameter(level.problem.mesh))
            is_above = dot(run.comm, level.functional.l2.mass(ramp), lowest.x - other.x) > 0
            return (other, lowest) if is_above else (lowest, other)
    for other in (each.descent.point for each in ranking.listed):
        if not are_same(run, manifold, lowest, other, height):
            return other, lowest
    raise InputError(
        f"the search found only one minimum, with energy {lowest.energy:.8g}. If there is another, "
        "name both with --between; `solve` finds the lowest saddle above a single one"
    )


def _list_images(run: Run, manifold: Manifold, x: Array, height: float) -> Iterator[Array]:
    """Yield the images of a state that differ from it, the nearest first."""
    images, mass = Images(run.symmetries, manifold.level), manifold.functional.l2.mass
    found = list(chain(images.in_space(x), images.in_value(x)))
    found.sort(key=lambda y: float(f"{dot(run.comm, y - x, mass(y - x)):.2g}"))
    return (y for y in found if largest(run.comm, np.abs(y - x)) > 10 * _SAME * height)
