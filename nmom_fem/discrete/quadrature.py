"""Integrals ∫ g f(u) v by dense products over blocks of cells.

With g and the Jacobian stored at the quadrature points, this is three to five times quicker than
calling a compiled kernel for each cell, and curved cells cost no more than straight ones.
"""

from collections.abc import Callable, Iterator

import basix
import numpy as np
from ufl.core.expr import Expr

from nmom_fem.discrete.assembly import Assembler
from nmom_fem.discrete.pointwise import Pointwise
from nmom_fem.mesh.cellwise import basis, components
from nmom_fem.mesh.measures import volume_elements
from nmom_fem.mesh.tagged import owned_cells
from nmom_fem.problem.coefficients import sample
from nmom_fem.runtime.parallel import Array

_POINTS_AT_ONCE = 16_000  # so that the work arrays stay in the cache


class WeightedQuadrature:
    """For a scalar space. `weights` is g times the measure of each point of each owned cell."""

    def __init__(self, assembler: Assembler, weight: Expr, name: str) -> None:
        self._assembler, problem = assembler, assembler.problem
        mesh, (part,) = problem.mesh, components(problem.space)
        points, rule = basix.make_quadrature(mesh.basix_cell(), problem.quadrature_degree)
        self._dofs = part.dofs[: owned_cells(mesh)]
        self._test = np.ascontiguousarray(basis(part.element, points))
        self._trial = self._test.T.copy()
        self.weights = sample(weight, mesh, problem.quadrature_degree, name)
        for cells, elements in volume_elements(mesh, points):
            self.weights[cells] *= elements * rule

    def load(self, f: Pointwise, x: Array) -> Array:
        """The vector ∫ g f(u) v."""
        return self._tested(x, lambda cells, values: f(values) * self.weights[cells])

    def mass(self, f: Pointwise, x: Array) -> Callable[[Array], Array]:
        """The operator w ↦ ∫ g f(u) w v."""
        weights = np.empty_like(self.weights)
        for cells, _, values in self._values(x):
            np.multiply(f(values), self.weights[cells], out=weights[cells])

        def apply(w: Array) -> Array:
            free = self._assembler.constrained(w.copy())
            return self._tested(free, lambda cells, values: values * weights[cells])

        return apply

    def _values(self, x: Array) -> Iterator[tuple[slice, np.ndarray, Array]]:
        array, size = self._assembler.set(x).x.array, max(1, _POINTS_AT_ONCE // len(self._test))
        for start in range(0, len(self._dofs), size):
            cells = slice(start, start + size)
            dofs = self._dofs[cells].astype(np.intp)
            yield cells, dofs, array.take(dofs) @ self._trial

    def _tested(self, x: Array, integrand: Callable[[slice, Array], Array]) -> Array:
        local = self._assembler.cleared()
        with np.errstate(over="ignore", invalid="ignore"):
            for cells, dofs, values in self._values(x):
                np.add.at(local, dofs.ravel(), (integrand(cells, values) @ self._test).ravel())
        return self._assembler.constrained(self._assembler.collected())
