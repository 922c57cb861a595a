"""Lagrange elements on hexahedra, as products of those on an interval.

At a grid of points a function is then evaluated axis by axis (sum factorisation), with k⁴
operations for each cell at degree k in place of k⁶.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import basix
import numpy as np
from basix.finite_element import FiniteElement

from nmom_fem.mesh.reference import cached_for_element
from nmom_fem.runtime.parallel import Array, Integers

_LEAST_DEGREE = 3  # below it one dense product is as quick


def is_factored(element: FiniteElement) -> bool:
    is_high = element.cell_type == basix.CellType.hexahedron and element.degree >= _LEAST_DEGREE
    return is_high and element.interpolation_is_identity


@cached_for_element
def split_element(element: FiniteElement) -> tuple[FiniteElement, Integers]:
    """Give the interval's element, and which of its functions each function has on each axis."""
    line = basix.create_element(
        basix.ElementFamily.P, basix.CellType.interval, element.degree, element.lagrange_variant
    )
    return line, np.abs(np.asarray(element.points)[..., None] - line.points[:, 0]).argmin(axis=2)


def order_in_product(element: FiniteElement) -> Integers:
    """Number each function as the Kronecker product of the intervals' does."""
    return np.ravel_multi_index(tuple(split_element(element)[1].T), (element.degree + 1,) * 3)


def tabulate_line(element: FiniteElement, places: Array, order: int = 0) -> Array:
    """Tabulate a derivative of the interval's functions: (places, functions)."""
    table = split_element(element)[0].tabulate(order, np.ascontiguousarray(places)[:, None])
    return np.asarray(table)[order, :, :, 0]


def tabulate_products(element: FiniteElement, points: Array, orders: Iterable[int]) -> Array:
    """Tabulate a mixed derivative of the basis at any points: (points, functions)."""
    columns = split_element(element)[1].T
    x, y, z = (tabulate_line(element, *each) for each in zip(points.T, orders, strict=True))
    return x[:, columns[0]] * y[:, columns[1]] * z[:, columns[2]]


def evaluate_jets(element: FiniteElement, weights: Array, points: Array) -> Array:
    """Evaluate each row of weights and two derivatives at its own point, in basix's order."""
    line = split_element(element)[0]
    x, y, z = (np.asarray(line.tabulate(2, p[:, None].copy()))[..., 0] for p in points.T)
    grid = weights[:, np.argsort(order_in_product(element))].reshape(-1, *[line.dim] * 3)
    mixed = np.einsum("nijk,cnk->nijc", grid, z)
    mixed = np.einsum("nibc,ani->abcn", np.einsum("nijc,bnj->nibc", mixed, y), x)
    orders = sorted((o for o in np.ndindex(3, 3, 3) if sum(o) <= 2), key=lambda o: basix.index(*o))
    return np.column_stack([mixed[order] for order in orders])


@dataclass(frozen=True)
class FactoredTable:
    """A matrix that is a Kronecker product, once its rows and columns are sorted. Use `rows @`."""

    factors: tuple[Array, ...]
    rows: Integers  # of each row, in the product
    columns: Integers

    __array_ufunc__ = None  # so that NumPy leaves the product to this class

    @classmethod
    def of(
        cls, element: FiniteElement, points: Array, axis: int | None = None
    ) -> "FactoredTable | None":
        """Tabulate (functions, points), or the slopes along an axis; None unless that pays."""
        if not is_factored(element):
            return None
        found = [np.unique(x.round(14), return_index=True, return_inverse=True) for x in points.T]
        counts = [len(first) for _, first, _ in found]
        if math.prod(counts) != len(points):
            return None
        factors = tuple(
            tabulate_line(element, points[first, k], int(k == axis)).T.copy()
            for k, (_, first, _) in enumerate(found)
        )
        columns = np.ravel_multi_index([each for *_, each in found], counts)
        return cls(factors, order_in_product(element), columns)

    @property
    def T(self) -> "FactoredTable":
        return FactoredTable(tuple(f.T.copy() for f in self.factors), self.columns, self.rows)

    def __mul__(self, other: "FactoredTable") -> "FactoredTable":
        """Multiply entry by entry."""
        factors = tuple(a * b for a, b in zip(self.factors, other.factors, strict=True))
        return replace(self, factors=factors)

    def __matmul__(self, other: "FactoredTable") -> "FactoredTable":
        """Multiply by a table whose rows are these columns."""
        factors = tuple(a @ b for a, b in zip(self.factors, other.factors, strict=True))
        return FactoredTable(factors, self.rows, other.columns)

    def __rmatmul__(self, values: Array) -> Array:
        """Work with the rows innermost, where each axis is a few long products."""
        (gather, scatter), found, inner = self._orders, values.T, len(values)
        if not inner:
            return np.empty((0, len(self.columns)))
        found = np.ascontiguousarray(found) if gather is None else found.take(gather, axis=0)
        for factor in reversed(self.factors):
            found = factor.T @ found.reshape(-1, len(factor), inner)
            inner *= factor.shape[1]
        found = found.reshape(len(self.columns), -1)
        return (found if scatter is None else found.take(scatter, axis=0)).T

    @cached_property
    def _orders(self) -> list[Integers | None]:
        orders = np.argsort(self.rows), self.columns
        return [None if (np.diff(each) > 0).all() else each for each in orders]


def weigh_table(table: Array | FactoredTable, rule: Array) -> Array | FactoredTable:
    """Turn the table at a rule's points into the one that integrates against each function."""
    if not isinstance(table, FactoredTable):
        return np.ascontiguousarray((table * rule).T)
    grid = np.empty(len(rule))
    grid[table.columns] = rule
    grid = grid.reshape([factor.shape[1] for factor in table.factors])
    lines = (grid.sum(axis=others) for others in ((1, 2), (0, 2), (0, 1)))  # the cell's volume is 1
    return replace(table, factors=tuple(map(np.multiply, table.factors, lines))).T
