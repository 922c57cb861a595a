"""Bounds and maxima of polynomials on the reference cell, given by their Lagrange weights."""

from itertools import product

import basix
import numpy as np
from basix.finite_element import FiniteElement

from nmom_fem.mesh import reference
from nmom_fem.mesh.cellwise import basis
from nmom_fem.mesh.points.boxtree import Positions
from nmom_fem.mesh.tensor_products import (
    FactoredTable,
    evaluate_jets,
    is_factored,
    order_in_product,
    split_element,
)
from nmom_fem.runtime.parallel import Array

_MAX_STEPS = 60
_SAMPLES_PER_DEGREE = 3


def bounds(element: FiniteElement, weights: Array) -> tuple[Array, Array]:
    """Bound each column of `weights` from below and above, by its Bernstein coefficients."""
    if element.degree == 1:
        return weights.min(axis=0), weights.max(axis=0)
    # The change of basis is ill-conditioned at high degree, so keep the constant out of it.
    coefficients = ((weights - weights[0]).T @ _to_bernstein(element)).T
    return weights[0] + coefficients.min(axis=0), weights[0] + coefficients.max(axis=0)


def local_maxima(element: FiniteElement, weights: Array) -> tuple[Positions, Array, Array]:
    """Find the local maxima of the rows of `weights`: their rows, reference points and values."""
    lattice, table, neighbours = _lattice(element)
    samples = np.ascontiguousarray((weights @ table).T)
    summit = np.ones(samples.shape, bool)
    for neighbour in neighbours.T:
        summit &= samples >= samples[neighbour]
    starts, rows = np.nonzero(summit)
    return rows, *_climb(element, weights[rows], lattice[starts])


def _climb(element: FiniteElement, weights: Array, at: Array) -> tuple[Array, Array]:
    """Climb by Newton's method in a trust region, from one start for each row of `weights`."""
    noise = 8 * np.finfo(np.float64).eps * np.abs(weights).max(axis=1)
    radii = np.full(len(at), 1.0 / element.degree)
    jets = _jets(element, weights, at)
    moving = np.arange(len(at))
    for _ in range(_MAX_STEPS):
        trial, promised = _trust_step(element.cell_type, at[moving], jets[moving], radii[moving])
        there = _jets(element, weights[moving], trial)
        gained = there[:, 0] - jets[moving, 0]
        good = gained >= 0.1 * promised - noise[moving]
        at[moving[good]], jets[moving[good]] = trial[good], there[good]
        radii[moving[~good]] /= 4
        moving = moving[promised > noise[moving]]
        if len(moving) == 0:
            break
    return at, jets[:, 0]


def _jets(element: FiniteElement, weights: Array, points: Array) -> Array:
    """Evaluate each row and its first two derivatives at its point, in basix's order."""
    if is_factored(element):
        return evaluate_jets(element, weights, points)
    return np.einsum("dni,ni->nd", np.asarray(element.tabulate(2, points))[..., 0], weights)


def _trust_step(cell: basix.CellType, at: Array, jets: Array, radii: Array) -> tuple[Array, Array]:
    """Find the top of the quadratic model near `at`, and the rise that the model promises."""
    unit = np.eye(at.shape[1], dtype=int)
    slope = jets[:, [basix.index(*i) for i in unit]]
    curvature = jets[:, [[basix.index(*(i + j)) for j in unit] for i in unit]]
    # The trust region, cut off at the cell's sides, is a smaller copy of the cell.
    origin = np.maximum(at - radii[:, None], 0.0)
    if reference.is_simplex(cell):
        size = np.minimum(at.sum(axis=1) + radii, 1.0) - origin.sum(axis=1)
        sizes = np.broadcast_to(size[:, None], at.shape)
    else:
        sizes = np.minimum(at + radii[:, None], 1.0) - origin
    scaled = curvature * sizes[:, :, None] * sizes[:, None, :]
    top = origin + sizes * reference.minimize_quadratic(
        cell, (at - origin) / sizes, -slope * sizes, -scaled
    )
    return top, reference.quadratic_change(slope, curvature, top - at)


@reference.cached_for_element
def _to_bernstein(element: FiniteElement) -> Array | FactoredTable:
    """Give the matrix that takes rows of weights to Bernstein coefficients."""
    if not is_factored(element):
        return reference.to_bernstein(element).T
    factor = reference.to_bernstein(split_element(element)[0]).T
    return FactoredTable((factor,) * 3, order_in_product(element), np.arange(element.dim))


@reference.cached_for_element
def _lattice(element: FiniteElement) -> tuple[Array, Array | FactoredTable, Positions]:
    """List sample points, the basis there, and their neighbours (itself where one lacks)."""
    steps = _SAMPLES_PER_DEGREE * element.degree
    points = np.asarray(
        basix.create_lattice(element.cell_type, steps, basix.LatticeType.equispaced, True)
    )
    # No k-d tree: only the rank with the peak gets here, and the rest would wait for its import.
    dimension, places = points.shape[1], np.rint(points * steps).astype(np.intp) + 1
    numbers = np.full((steps + 3,) * dimension, -1)
    numbers[tuple(places.T)] = own = np.arange(len(points))
    moves = [m for m in product((-1, 0, 1), repeat=dimension) if 1 <= np.count_nonzero(m) <= 2]
    near = np.column_stack([numbers[tuple((places + move).T)] for move in moves])
    table = FactoredTable.of(element, points) or basis(element, points).T
    return points, table, np.where(near >= 0, near, own[:, None])
