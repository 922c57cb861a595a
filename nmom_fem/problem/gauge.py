"""A vector potential away from any mesh: the phase that it gives along a segment.

That phase is all that starts and symmetries need to be independent of the gauge.
"""

import math
from collections.abc import Callable, Iterable
from functools import cached_property
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.classes import Division, Product, Sum
from ufl.core.expr import Expr

from nmom_fem.discrete.pointwise import OPERATIONS
from nmom_fem.discrete.spaces import is_lagrange
from nmom_fem.errors import InputError
from nmom_fem.mesh.cellwise import physical_points
from nmom_fem.mesh.measures import diameter
from nmom_fem.mesh.points.locate import Locator
from nmom_fem.mesh.reference import midpoint
from nmom_fem.mesh.tagged import TaggedMesh, owned_cells
from nmom_fem.problem.coefficients import Sampled
from nmom_fem.problem.expressions import evaluate, in_scalars, read_number, unindexed
from nmom_fem.problem.geometry.motions import Motion
from nmom_fem.runtime.parallel import Array, anywhere, largest

_NODES = 12  # of Gauss's rule along a segment
_STEP = 1e-5  # of a motion, for a central difference
_DISTANCES = np.geomspace(1e-4, 1e2, 4000)  # in diameters, at which a uniform field shows itself
_CORNERS = 24  # of the polygon that stands for a circle
_MOST_TRIANGLES = 300  # on each rank, whose fluxes are compared
_EXACT, _INTERPOLATED, _ROUNDING = 1e-7, 5e-3, 1e-12


class Gauge:
    """A on its mesh, at any points (n, 3). Every method is collective."""

    def __init__(self, mesh: TaggedMesh, potential: Expr) -> None:
        self._mesh, self._potential = mesh, potential
        self._parts = [in_scalars(part) for part in potential]
        self._is_interpolated = not all(isinstance(f, Sampled) for f in self._functions)

    def __call__(self, points: Array) -> Array:
        """Evaluate A; as 0 where it is not finite, as on a line of flux."""
        values = np.zeros_like(points)
        for axis, part in enumerate(self._parts):
            values[:, axis] = evaluate(part, lambda leaf: self._read(leaf, points))
        return np.nan_to_num(values, posinf=0, neginf=0)

    def transport(self, start: Array, end: Array) -> Array:
        """Integrate A along straight segments. u follows the flow if its phase grows by this."""
        steps = end - start
        mean = sum(w / 2 * self(start + (1 + t) / 2 * steps) for t, w in self._rule)
        return np.einsum("ni,ni->n", mean, steps)

    def drift(self, centre: Array, points: Array, velocity: Callable[[Array], Array]) -> Array:
        """Find the λ for which V·∇u - iλu is the change of u under a symmetry of the field."""
        ends = [(p, _STEP * velocity(p)) for p in (centre[None], points)]
        ahead, behind = (self.transport(*(p + s * v for p, v in ends)) for s in (1, -1))
        return (ahead - behind) / (2 * _STEP)

    def mean_field(self, centre: Array, radius: float) -> Array:
        """Find the vector B from the fluxes through three circles, however they are spread."""
        angles, field = np.linspace(0, 2 * math.pi, _CORNERS + 1), np.zeros(3)
        area = _CORNERS / 2 * math.sin(angles[1]) * radius**2
        for axis in range(3) if self._mesh.geometry.dim == 3 else [2]:
            across = np.roll(np.eye(3), -axis - 1, axis=0)[:2]
            ring = centre + radius * np.column_stack([np.cos(angles), np.sin(angles)]) @ across
            field[axis] = self.transport(ring[:-1], ring[1:]).sum() / area
        return self._mesh.comm.bcast(field)

    def strength(self, quadrature_degree: int) -> Expr:
        """Write |B|. A Python function has no derivative, so then differences stand in."""
        mesh, axes = self._mesh, list(combinations(range(len(self._parts)), 2))
        if self._is_interpolated or not self._functions:
            a = self._potential
            curls = [expand_derivatives(ufl.grad(a)[j, i] - ufl.grad(a)[i, j]) for i, j in axes]
            return ufl.sqrt(sum(in_scalars(curl) ** 2 for curl in curls))
        size = diameter(mesh)

        def by_differences(x: Array) -> Array:
            steps = _STEP * (size + np.linalg.norm(x, axis=0))[:, None]
            slopes = [
                (self(x.T + steps * e) - self(x.T - steps * e)) / 2 / steps for e in np.eye(3)
            ]
            squares = [(slopes[i][:, j] - slopes[j][:, i]) ** 2 for i, j in axes]
            return np.sqrt(np.sum(squares, axis=0)).astype(np.float32)  # or noise would be wells

        samples = by_differences(
            size * _DISTANCES * np.random.default_rng(0).normal(size=(3, len(_DISTANCES)))
        )
        if np.ptp(samples) <= 10 * _EXACT * samples.max():
            return fem.Constant(mesh, float(samples.max()))
        return Sampled(mesh, quadrature_degree, by_differences, "vector_potential")

    def sign_under(self, motion: Motion) -> int:
        """Give 1 if a motion keeps the field, -1 if it reverses it, and 0 if it does neither."""
        mesh, corners = self._mesh, self._triangles
        (before, sizes), (after, moved_sizes) = map(self._fluxes, (corners, map(motion, corners)))
        share = _INTERPOLATED if self._is_interpolated else _EXACT
        allowed = share * largest(mesh.comm, np.abs(before)) + _ROUNDING * (sizes + moved_sizes)
        misses = (
            anywhere(mesh.comm, (np.abs(after - s * before) > allowed).any()) for s in (1, -1)
        )
        return next((sign for sign, miss in zip((1, -1), misses, strict=True) if not miss), 0)

    def _fluxes(self, corners: Iterable[Array]) -> tuple[Array, Array]:
        """Find the flux through triangles, and the size of the terms that cancel in it."""
        first, second, third = corners
        sides = [self.transport(*pair) for pair in pairwise((first, second, third, first))]
        reach = np.linalg.norm(self(first), axis=1) * np.linalg.norm(first, axis=1)
        return np.sum(sides, axis=0), np.abs(sides).sum(axis=0) + reach

    @cached_property
    def _rule(self) -> Array:
        """Rows of a node and its weight. One is exact for a rotation or a uniform field."""
        is_affine = all(_find_degree(part) <= 1 for part in self._parts)
        return np.transpose(np.polynomial.legendre.leggauss(1 if is_affine else _NODES))

    @cached_property
    def _triangles(self) -> list[Array]:
        """The corners of a small triangle in each of some cells, turned at random."""
        mesh, cell = self._mesh, self._mesh.basix_cell()
        cells = np.arange(0, owned_cells(mesh), 1 + owned_cells(mesh) // _MOST_TRIANGLES)
        nudges = np.random.default_rng(0).uniform(-0.05, 0.05, (2, 3, mesh.topology.dim))
        corners = [physical_points(mesh, midpoint(cell) + each, cells) for each in nudges]
        return list(np.concatenate(corners).swapaxes(0, 1))

    @cached_property
    def _functions(self) -> list[fem.Function]:
        return list(extract_coefficients(self._potential))

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self._mesh)

    def _read(self, leaf: Expr, points: Array) -> Any:
        terminal, index = unindexed(leaf)
        if (number := read_number(leaf)) is not None:
            return number
        if isinstance(terminal, ufl.SpatialCoordinate):
            return points[:, index[0]]
        if isinstance(terminal, Sampled):
            return terminal.values_where_defined(points)
        if isinstance(terminal, fem.Function) and is_lagrange(terminal.function_space):
            return self._locator.evaluate(terminal, points)[0][:, index[0] if index else 0]
        raise InputError(
            "the vector potential must be made of x, numbers, callables and Lagrange functions; "
            "interpolate anything else, such as a derivative, first"
        )


def _find_degree(node: Expr) -> float:
    """Bound the degree of a scalar expression as a polynomial in x; infinite if it may be none."""
    if type(node) not in OPERATIONS:
        is_coordinate = isinstance(unindexed(node)[0], ufl.SpatialCoordinate)
        return 1 if is_coordinate else math.inf if read_number(node) is None else 0
    degrees = [*map(_find_degree, node.ufl_operands)]
    if isinstance(node, Product):
        return sum(degrees)
    is_linear = isinstance(node, Sum) or (isinstance(node, Division) and not degrees[1])
    return max(degrees) if is_linear or not any(degrees) else math.inf
