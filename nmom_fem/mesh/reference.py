"""The reference cell, and small dense problems on it, solved for many cells at once."""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import permutations, product

import basix
import numpy as np
from basix.finite_element import FiniteElement

from nmom_fem.runtime.parallel import Array, Integers

ROUNDING = 16 * np.finfo(np.float64).eps  # the relative error of a computed coordinate
_BATCH_NUMBERS = 400_000  # 3.2 MB of doubles, which stay in the processor's cache


def batches(count: int, width: int) -> Iterator[slice]:
    """Slices of `count` rows of `width` numbers, each small enough to stay in the cache."""
    size = max(_BATCH_NUMBERS // width, 1)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def cached_for_element[T](compute: Callable[[FiniteElement], T]) -> Callable[[FiniteElement], T]:
    """Cache by the kind of Lagrange element; the elements of DOLFINx hash by identity."""
    known: dict[tuple[object, ...], T] = {}

    def lookup(element: FiniteElement) -> T:
        kind = (element.cell_type, element.degree, element.lagrange_variant)
        if kind not in known:
            known[kind] = compute(element)
        return known[kind]

    return lookup


def is_simplex(cell: basix.CellType) -> bool:
    vertices, dimension = np.shape(basix.geometry(cell))
    return vertices == dimension + 1


def midpoint(cell: basix.CellType) -> Array:
    return np.asarray(basix.geometry(cell), dtype=np.float64).mean(axis=0)


def kuhn_simplices(dimension: int) -> Integers:
    """The unit cube cut into simplices along its diagonal: (simplices, vertices, axes)."""
    unit = np.eye(dimension, dtype=np.int64)
    return np.cumsum([[0 * unit[0], *order] for order in permutations(unit)], axis=1)


def clamp(cell: basix.CellType, points: Array) -> Array:
    """Move points into the cell; those inside stay where they are."""
    points = np.clip(points, 0.0, 1.0)
    if is_simplex(cell):
        points /= np.maximum(points @ np.ones(points.shape[1]), 1.0)[:, None]
    return points


@cached_for_element
def to_bernstein(element: FiniteElement) -> Array:
    """The matrix from Lagrange to Bernstein coefficients, whose hull holds the polynomial."""
    degree, x = element.degree, np.asarray(element.points)[:, None, :]
    powers = np.array(list(product(range(degree + 1), repeat=x.shape[2])))
    factorial = np.cumprod([1.0, *range(1, degree + 1)])
    if is_simplex(element.cell_type):
        powers = powers[powers.sum(axis=1) <= degree]
        powers = np.column_stack([powers, degree - powers.sum(axis=1)])
        x = np.concatenate([x, 1 - x.sum(axis=2, keepdims=True)], axis=2)
        values = factorial[degree] * (x**powers / factorial[powers]).prod(axis=2)
    else:
        binomials = factorial[degree] / (factorial[powers] * factorial[degree - powers])
        values = (binomials * x**powers * (1 - x) ** (degree - powers)).prod(axis=2)
    return np.linalg.inv(values)


def solve_small(matrices: Array, vectors: Array) -> Array:
    """Solve many systems of size 0 to 3 by Cramer's rule; a singular one gives zero."""
    size = vectors.shape[1]
    if size < 2:
        numerators, determinants = vectors, matrices.reshape(vectors.shape)
    elif size == 2:
        (a, b), (c, d) = matrices.transpose(1, 2, 0)
        first, second = vectors.T
        numerators = np.column_stack([d * first - b * second, a * second - c * first])
        determinants = (a * d - b * c)[:, None]
    else:
        cofactors = np.cross(matrices[:, [1, 2, 0]], matrices[:, [2, 0, 1]])
        numerators = np.einsum("nij,ni->nj", cofactors, vectors)
        determinants = np.einsum("nj,nj->n", cofactors[:, 0], matrices[:, 0])[:, None]
    return np.divide(numerators, determinants, out=np.zeros_like(vectors), where=determinants != 0)


def quadratic_change(slope: Array, curvature: Array, step: Array) -> Array:
    """Evaluate g·s + ½ s·Hs for each slope g, curvature H and step s."""
    return np.einsum("ni,ni->n", step, slope + 0.5 * np.einsum("nij,nj->ni", curvature, step))


def minimize_quadratic(cell: basix.CellType, at: Array, slope: Array, curvature: Array) -> Array:
    """Minimise over the cell each quadratic, given by its derivatives at `at`.

    That is a stationary point on a vertex, an edge, a face or the interior, so all are tried.
    """
    best, lowest = at.copy(), np.full(len(at), np.inf)
    for origin, axes in _sub_entities(cell):
        slope_there = slope + np.einsum("nij,nj->ni", curvature, origin - at)
        along = solve_small(axes @ curvature @ axes.T, -slope_there @ axes.T)
        trial = clamp(cell, origin + along @ axes)
        value = quadratic_change(slope, curvature, trial - at)
        better = value < lowest
        best[better], lowest[better] = trial[better], value[better]
    return best


@cache
def _sub_entities(cell: basix.CellType) -> list[tuple[Array, Array]]:
    """An origin and spanning vectors for each sub-entity, the cell itself first."""
    corners = np.asarray(basix.geometry(cell), dtype=np.float64)
    spans = [
        (corners[vertices[0]], corners[vertices[1 : dimension + 1]] - corners[vertices[0]])
        for dimension, entities in enumerate(basix.topology(cell)[:-1])
        for vertices in entities
    ]
    return [(corners[0], np.eye(corners.shape[1])), *reversed(spans)]
