"""Forms of the kind ∫ k ∇u·∇v + a u v, read from their UFL and applied by dense products.

Nothing is compiled, and at high degrees or on curved cells it is several times quicker than a
kernel for each cell.
"""

from collections.abc import Iterator
from functools import cached_property, reduce
from itertools import combinations_with_replacement, product
from operator import mul
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms.analysis import has_type
from ufl.classes import Argument, Conj, Dot, Grad, Inner, Product, Sum
from ufl.core.expr import Expr

from nmom_fem.discrete.pointwise import Pointwise, has_own_rule
from nmom_fem.mesh.cellwise import basis, components
from nmom_fem.mesh.measures import Jacobians
from nmom_fem.mesh.reference import batches
from nmom_fem.mesh.tagged import owned_cells
from nmom_fem.mesh.tensor_products import is_factored, weigh_table
from nmom_fem.runtime.parallel import Array

_MOST_NUMBERS = 2e7  # in a table, or of a term's geometry that is kept between products
_NOISE = 1e-14  # of a cell's first entry: what rounding leaves of a zero, as at a right angle


class DenseForm:
    """A bilinear form. Its methods are collective, and read the coefficients' present values."""

    def __init__(self, space: fem.FunctionSpace, terms: list["_Term"]) -> None:
        self._terms, self._width = terms, space.element.space_dimension
        self._dofs = space.dofmap.list[: owned_cells(space.mesh)]
        widest = max(self._width**2, *(12 * len(term.rule) for term in terms))
        self._matrix_blocks = self._blocks = list(batches(len(self._dofs), widest))
        if isinstance(terms[0], _FactoredTerm):
            self._blocks = list(batches(len(self._dofs), 8 * max(len(term.rule) for term in terms)))

    @classmethod
    def read(cls, form: ufl.Form, space: fem.FunctionSpace) -> "DenseForm | None":
        """Read the terms of a form; None if it is of another kind."""
        terms = []
        for integral in form.integrals():
            is_plain = (
                integral.integral_type() == "cell" and integral.subdomain_id() == "everywhere"
            )
            if (
                space.num_sub_spaces
                or not is_plain
                or {*integral.metadata()} != {"quadrature_degree"}
                or has_own_rule(integral.integrand(), integral.metadata()["quadrature_degree"])
            ):
                return None
            for factors in _expand(integral.integrand()):
                linear = [factor for factor in factors if has_type(factor, Argument)]
                if not ((has_slopes := _is_two_slopes(linear)) or _are_arguments(linear)):
                    return None
                rest = (factor for factor in factors if not has_type(factor, Argument))
                degree = integral.metadata()["quadrature_degree"]
                kind = _FactoredTerm if is_factored(space.element.basix_element) else _Term
                terms.append(kind(space, reduce(mul, rest, ufl.as_ufl(1.0)), has_slopes, degree))
        return cls(space, terms) if terms else None

    @property
    def suits_a_matrix(self) -> bool:
        """Whether its tables fit in memory, as they do not on hexahedra of a high degree."""
        sizes = (len(term.pairs) * len(term.rule) * self._width**2 for term in self._terms)
        return max(sizes) <= _MOST_NUMBERS

    def add_action(self, values: Array, target: Array) -> None:
        """Add the form's product with `values` to `target`; both include the ghosts."""
        for cells, weights in self._weights(self._blocks, keep=True):
            dofs = self._dofs[cells].T.astype(np.intp, order="C")
            local = values.take(dofs, mode="wrap")
            image = sum(t.apply(w, local) for t, w in zip(self._terms, weights, strict=True))
            np.add.at(target, dofs.ravel(), np.ravel(image))

    def add_diagonal(self, target: Array) -> None:
        for cells, weights in self._weights(self._blocks, keep=False):
            entries = sum(t.diagonal(w) for t, w in zip(self._terms, weights, strict=True))
            np.add.at(target, self._dofs[cells].ravel(), np.ravel(entries))

    def add_entries(self, matrix: PETSc.Mat) -> None:
        """Add the form to a matrix, without the zeros: on a lattice they are half of all."""
        matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)
        for cells, entries in self._entries([term.products for term in self._terms]):
            noise = entries * (np.abs(entries) < _NOISE * np.abs(entries[:, :1]))
            entries -= noise
            # Rows keep their sums, whose errors would add up in the energy.
            sums = noise.reshape(-1, self._width) @ np.ones(self._width)
            entries[:, :: self._width + 1] += sums.reshape(len(entries), -1)
            dofs = self._dofs[cells].astype(PETSc.IntType)
            matrix.setValuesLocalRCV(dofs, dofs, entries, PETSc.InsertMode.ADD)
        matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, False)

    def _entries(self, tables: list[Array]) -> Iterator[tuple[slice, Array]]:
        summed = [table.sum(axis=1, keepdims=True) for table in tables]
        for cells, weights in self._weights(self._matrix_blocks, keep=False):
            parts = [
                np.tensordot(w, table if w.shape[1] > 1 else constant, ((0, 1), (0, 1)))
                for w, table, constant in zip(weights, tables, summed, strict=True)
            ]
            yield cells, reduce(np.add, parts)

    def _weights(self, blocks: list[slice], keep: bool) -> Iterator[tuple[slice, list[Array]]]:
        """Yield blocks of cells with each term's weights: (pairs, points or just 1, cells)."""
        coefficients = [Pointwise([t.coefficient], t.mesh, t.points) for t in self._terms]
        for cells in blocks:
            pairs = zip(self._terms, coefficients, strict=True)
            yield cells, [t.geometry(cells, keep) * np.transpose(c(cells)[0]) for t, c in pairs]


class _Term:
    """A coefficient times ∇u·∇v, or times u v, with its rule of quadrature."""

    def __init__(
        self, space: fem.FunctionSpace, coefficient: Expr, has_slopes: bool, degree: int
    ) -> None:
        self.mesh, self.coefficient, self._has_slopes = space.mesh, coefficient, has_slopes
        points, rule = basix.make_quadrature(self.mesh.basix_cell(), degree)
        self.points, self.rule = np.asarray(points), np.asarray(rule)
        (self._part,), axes = components(space), self.mesh.topology.dim if has_slopes else 1
        self.pairs = list(combinations_with_replacement(range(axes), 2))
        self._jacobians = Jacobians(self.mesh, self.points)
        self._kept: dict[tuple[int, int], Array] = {}

    def geometry(self, cells: slice, keep: bool) -> Array:
        if (found := self._kept.get((cells.start, cells.stop))) is None:
            jacobians = self._jacobians
            found = (
                jacobians.stiffness(cells) if self._has_slopes else jacobians.volumes(cells)[None]
            )
            if keep and found[..., 0].size * owned_cells(self.mesh) <= _MOST_NUMBERS:
                self._kept[cells.start, cells.stop] = found
        return found

    def apply(self, weights: Array, local: Array) -> Array:
        """Turn the cells' unknowns, (functions, cells), into their shares of the image."""
        slopes = self._basis @ local
        fluxes = np.zeros_like(slopes)
        for (i, j), weight in zip(self.pairs, weights, strict=True):
            fluxes[i] += weight * slopes[j]
            if i != j:
                fluxes[j] += weight * slopes[i]
        return np.tensordot(self._weighted, fluxes, ((0, 1), (0, 1)))

    def diagonal(self, weights: Array) -> Array:
        """Find the diagonals of the cells' matrices: (cells, functions)."""
        table = self._diagonals if weights.shape[1] > 1 else self._diagonals.sum(1, keepdims=True)
        return np.tensordot(weights, table, ((0, 1), (0, 1)))

    @cached_property
    def _basis(self) -> Array:
        """(axes, points, functions)."""
        if self._has_slopes:
            return self._part.basis_gradients(self.points)
        return basis(self._part.element, self.points)[None]

    @cached_property
    def _weighted(self) -> Array:
        return self._basis * self.rule[:, None]

    @cached_property
    def _diagonals(self) -> Array:
        """The diagonals of the cell matrices: (pairs, points, functions)."""
        return np.array(
            [(1 + (i != j)) * self._weighted[i] * self._basis[j] for i, j in self.pairs]
        )

    @cached_property
    def products(self) -> Array:
        """The entries of the cell matrices: (pairs, points, functions²)."""
        halves = [
            self._weighted[i][:, :, None] * self._basis[j][:, None] / (1 + (i == j))
            for i, j in self.pairs
        ]
        return np.array([half + half.mT for half in halves]).reshape(
            len(halves), len(self.rule), -1
        )


class _FactoredTerm(_Term):
    """The same by sum factorisation."""

    def apply(self, weights: Array, local: Array) -> Array:
        return self._apply_to_rows(weights, local.T).T

    def _apply_to_rows(self, weights: Array, local: Array) -> Array:
        if weights.shape[1] == 1:  # so the points can be summed over beforehand
            pairs = ((each, w) for (i, j), w in self._coupled(weights) for each in {(i, j), (j, i)})
            return sum((w * (local @ self._cell_matrices[each]) for each, w in pairs), 0 * local)
        slopes, fluxes = [local @ trial for trial, _ in self._tables], dict[int, Array]()
        for (i, j), weight in self._coupled(weights):
            for target, source in {(i, j), (j, i)}:
                flux = weight * slopes[source]
                fluxes[target] = fluxes[target] + flux if target in fluxes else flux
        return sum((flux @ self._tables[k][1] for k, flux in fluxes.items()), 0 * local)

    def diagonal(self, weights: Array) -> Array:
        found = np.zeros((weights.shape[2], self._part.element.dim))
        for (i, j), weight in self._coupled(weights):
            table = self._tables[i][0].T * self._tables[j][1]
            found += (1 + (i != j)) * (weight * np.ones(len(self.rule))) @ table
        return found

    def _coupled(self, weights: Array) -> Iterator[tuple[tuple[int, int], Array]]:
        """Yield each pair of axes with its weights, (cells, points); a box couples no two."""
        for (i, j), weight in zip(self.pairs, weights, strict=True):
            if i == j or (np.abs(weight) > _NOISE * np.abs(weights[0])).any():
                yield (i, j), weight.T

    @cached_property
    def _cell_matrices(self) -> dict[tuple[int, int], Any]:
        pairs = product(enumerate(self._tables), repeat=2)
        return {(i, j): trial @ test for (i, (trial, _)), (j, (_, test)) in pairs}

    @cached_property
    def _tables(self) -> list[tuple[Any, Any]]:
        axes = range(3) if self._has_slopes else [None]
        tables = [self._part.table(self.points, axis) for axis in axes]
        return [(table, weigh_table(table, self.rule)) for table in tables]


def _expand(node: Expr) -> list[list[Expr]]:
    """Expand into a sum of products, as far as the trial and test functions are concerned."""
    if not (isinstance(node, Sum | Product | Conj) and has_type(node, Argument)):
        return [[node]]
    first, *others = map(_expand, node.ufl_operands)
    if isinstance(node, Product):
        return [left + right for left in first for right in others[0]]
    return first + others[0] if others else first


def _are_arguments(factors: list[Expr]) -> bool:
    return len(factors) == 2 and all(isinstance(factor, Argument) for factor in factors)


def _is_two_slopes(factors: list[Expr]) -> bool:
    if len(factors) != 1 or not isinstance(factors[0], Inner | Dot):
        return False
    slopes = [each for each in factors[0].ufl_operands if isinstance(each, Grad)]
    return _are_arguments([slope.ufl_operands[0] for slope in slopes])
