"""Integrals of functions of x and u, by dense products over blocks of cells.

This is three to five times quicker than calling a compiled kernel for each cell, and curved cells
cost no more than straight ones.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import basix
import numpy as np
from ufl.core.expr import Expr

from nmom_fem.discrete.assembly import Assembler
from nmom_fem.discrete.pointwise import Pointwise
from nmom_fem.discrete.sampling import sample
from nmom_fem.mesh.cellwise import components
from nmom_fem.mesh.measures import volume_elements
from nmom_fem.mesh.tagged import owned_cells
from nmom_fem.mesh.tensor_products import FactoredTable, weigh_table
from nmom_fem.runtime.parallel import Array, Linear

_POINTS_AT_ONCE = 16_000  # so that the work arrays stay in the cache

# From a block of cells and the values of u's components there, to one array for each result.
type Integrand = Callable[[slice, Sequence[Array]], Sequence[Any]]


class CellQuadrature:
    """Integrates functions of the values of u, boundary values included, over the domain."""

    def __init__(self, assembler: Assembler) -> None:
        self.assembler, self._on = assembler, assembler.discretisation
        mesh, self._count = self._on.mesh, owned_cells(self._on.mesh)
        self._points, self._rule = basix.make_quadrature(
            mesh.basix_cell(), self._on.quadrature_degree
        )
        self._parts = components(self._on.space)
        tables = [part.table(self._points) for part in self._parts]
        self._trials = [t if isinstance(t, FactoredTable) else t.copy() for t in tables]
        self._tests = [weigh_table(table, self._rule) for table in tables]
        blocks = [elements for _, elements in volume_elements(mesh, self._points)]
        self.weights = np.concatenate(blocks) if blocks else np.empty((0, 1))

    def times(self, weight: Expr, name: str, factor: float = 1.0) -> Self:
        """Make a copy that integrates against a multiple of `weight`, which errors call `name`."""
        values = sample(weight, self._on.mesh, self._on.quadrature_degree, name)[: self._count]
        weighted = copy.copy(self)
        if values.strides[1]:
            weighted.weights = np.multiply(values, factor * self.weights, out=values)
        else:
            weighted.weights = factor * self.weights * values[:, :1]
        return weighted

    def integrand(self, expressions: Sequence[Expr]) -> Integrand:
        return Pointwise(expressions, self._on.mesh, self._points, self._on.u)

    def by_cell(self, f: Integrand, x: Array) -> Array:
        """Integrate f(u) over each owned cell."""
        sums = np.empty(self._count)
        with np.errstate(all="ignore"):
            for cells, _, values in self._blocks(x):
                sums[cells] = self._weighted(f(cells, values)[0], cells) @ self._rule
        return sums

    def load(self, f: Integrand, x: Array) -> Array:
        """Assemble the vector ∫ f(u)·v."""
        local = self.assembler.cleared()
        with np.errstate(all="ignore"):
            for cells, dofs, values in self._blocks(x):
                for rows, test, density in zip(dofs, self._tests, f(cells, values), strict=True):
                    np.add.at(local, rows.ravel(), (self._weighted(density, cells) @ test).ravel())
        return self.assembler.constrained(self.assembler.collected())

    def linearise(self, derivatives: Integrand, x: Array) -> Linear:
        """Make the operator w ↦ ∫ v·f′(u) w, given f′ row by row."""
        fields = len(self._parts)
        table = np.empty((fields**2, self._count, len(self._rule)))
        for cells, _, values in self._blocks(x):
            for entry, found in zip(table, derivatives(cells, values), strict=True):
                entry[cells] = found
        rows = table.reshape(fields, fields, *table.shape[1:])

        def multiply(cells: slice, values: Sequence[Array]) -> list[Array]:
            if fields == 1:
                return [table[0, cells] * values[0]]
            return [sum(a[cells] * w for a, w in zip(row, values, strict=True)) for row in rows]

        return lambda w: self.load(multiply, w)

    def mass(self, x: Array) -> Array:
        """Assemble the vector ∫ u·v."""
        return self.load(lambda _, values: values, x)

    @cached_property
    def volumes(self) -> Array:
        """The vector ∫ v."""
        return self.mass(np.ones(self.assembler.size))

    def squares_by_cell(self, x: Array) -> Array:
        return self.by_cell(lambda _, values: [sum(part * part for part in values)], x)

    def squared_norm(self, x: Array) -> float:
        return self.assembler.comm.allreduce(float(self.squares_by_cell(x).sum()))

    def _weighted(self, density: Any, cells: slice) -> Array:
        product = density * self.weights[cells]
        return product if product.shape[1] > 1 else product.repeat(len(self._rule), axis=1)

    def _blocks(self, x: Array) -> Iterator[tuple[slice, list[np.ndarray], list[Array]]]:
        array, size = self.assembler.set(x).x.array, max(1, _POINTS_AT_ONCE // len(self._rule))
        for start in range(0, self._count, size):
            cells = slice(start, min(start + size, self._count))
            dofs = [part.dofs[cells].astype(np.intp) for part in self._parts]
            pairs = zip(dofs, self._trials, strict=True)
            yield cells, dofs, [array.take(rows, mode="wrap") @ trial for rows, trial in pairs]
