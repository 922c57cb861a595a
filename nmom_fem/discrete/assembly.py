"""Assembly, ghost updates and the passage between arrays and PETSc, in one place.

A vector is a numpy array of the unknowns that this rank owns. It is zero where u is held:
the function that a state x stands for has the values x + lift.
"""

from collections.abc import Callable
from functools import cached_property

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from nmom_fem.discrete.dense import DenseForm
from nmom_fem.discrete.discretisation import Discretisation
from nmom_fem.discrete.spaces import nodes, owned_size
from nmom_fem.discrete.sparsity import empty_matrix
from nmom_fem.mesh.cellwise import components
from nmom_fem.mesh.tagged import global_cells
from nmom_fem.runtime.forms.jit import compile_form
from nmom_fem.runtime.parallel import Array, Indices, Linear, total

_WORTH_DENSE = 200_000  # entries of cell matrices; below it, tables cost more than they save

# Stands in for an exact zero, where UFL's derivative of u² |u|^q would be 0 × ∞.
NEARLY_ZERO = 1e-100

type Bilinear = fem.Form | DenseForm


def nearly_zero(count: int) -> Array:
    """Make tiny values that are uneven, so that the gradient does not vanish either."""
    return NEARLY_ZERO * (1 + np.arange(count, dtype=np.float64) * 0.618034 % 1)


class Assembler:
    """Assembles forms that are written in the discretisation's `u`, `trial` and `test`."""

    def __init__(self, discretisation: Discretisation) -> None:
        self.discretisation, self.comm = discretisation, discretisation.mesh.comm
        self.size = owned_size(discretisation.space)
        is_owned = discretisation.held < self.size
        self.held: Indices = discretisation.held[is_owned]
        self._work = discretisation.u.copy().x
        self._work_array = self._work.array  # each look-up costs as much as a small product
        self.lift: Array | None = None
        if (values := discretisation.boundary_values()) is not None:
            self.lift = np.zeros(self.size)
            self.lift[self.held] = values[is_owned]

    @cached_property
    def nodes(self) -> tuple[Array, Indices]:
        """The place of each owned unknown, (n, 3), and the component that it belongs to."""
        return nodes(self.discretisation.space)

    @cached_property
    def by_node(self) -> Indices:
        """The owned unknowns as (nodes, components), if all components share an element."""
        parts = components(self.discretisation.space)
        table = np.empty((self.size, len(parts)), np.int32)
        is_owned = parts[0].dofs < self.size
        for number, part in enumerate(parts):
            table[parts[0].dofs[is_owned], number] = part.dofs[is_owned]
        return table[self.nodes[1] == 0]

    def as_complex(self, x: Array) -> np.ndarray:
        """Read pairs of components as complex numbers: (nodes, fields)."""
        return x[self.by_node[:, ::2]] + 1j * x[self.by_node[:, 1::2]]

    def from_complex(self, values: np.ndarray) -> Array:
        x = np.empty(self.size)
        x[self.by_node[:, ::2]], x[self.by_node[:, 1::2]] = values.real, values.imag
        return x

    def times_i(self, x: Array) -> Array:
        """Turn each pair of components by a right angle; x may be complex itself."""
        turned, real, imaginary = np.empty_like(x), self.by_node[:, ::2], self.by_node[:, 1::2]
        turned[real], turned[imaginary] = -x[imaginary], x[real]
        return turned

    def ones(self) -> Array:
        return self.constrained(np.ones(self.size))

    def lifted(self, x: Array) -> Array:
        return x if self.lift is None else x + self.lift

    def set(self, x: Array) -> fem.Function:
        """Give the forms' `u` these values."""
        self.discretisation.u.x.array[: self.size] = x
        self.discretisation.u.x.scatter_forward()
        return self.discretisation.u

    def set_state(self, x: Array) -> None:
        """Give the forms' `u` a state with its boundary values, and with no exact zero."""
        values = self.set(self.lifted(x)).x.array
        zeros = np.flatnonzero(values == 0)
        values[zeros] = nearly_zero(len(zeros))

    def function(self, x: Array) -> fem.Function:
        u = self.discretisation.u.copy()
        u.x.array[: self.size] = x
        u.x.scatter_forward()
        return u

    def values(self, u: fem.Function) -> Array:
        return self.constrained(u.x.array[: self.size].copy())

    def constrained(self, x: Array) -> Array:
        x[self.held] = 0
        return x

    def scalar(self, form: fem.Form) -> float:
        return float(total(self.comm, np.array([fem.assemble_scalar(form)]))[0])

    def vector(self, form: fem.Form) -> Array:
        return self.constrained(self.whole_vector(form))

    def whole_vector(self, form: fem.Form) -> Array:
        """Assemble a linear form, the rows of the held unknowns included."""
        fem.assemble_vector(self.cleared(), form)
        return self.collected()

    def action(self, form: ufl.Form) -> Linear:
        """Apply a bilinear form without its matrix, on and to all unknowns."""
        argument, dense = (
            self.discretisation.u.copy(),
            DenseForm.read(form, self.discretisation.space),
        )
        compiled = None if dense else compile_form(ufl.action(form, argument))

        def apply(x: Array) -> Array:
            argument.x.array[: self.size] = x
            argument.x.scatter_forward()
            if dense is None:
                return self.whole_vector(compiled)
            dense.add_action(argument.x.array, self.cleared())
            return self.collected()

        return apply

    def diagonal(self, form: ufl.Form) -> Array:
        if (dense := DenseForm.read(form, self.discretisation.space)) is None:
            return self.vector(compile_form(form, diagonal=True))
        dense.add_diagonal(self.cleared())
        return self.constrained(self.collected())

    def summed(self, dofs: Indices, values: Array) -> Array:
        """Add up values that owned cells give to their local unknowns."""
        np.add.at(self.cleared(), dofs.ravel(), values.ravel())
        return self.collected()

    def cleared(self) -> Array:
        """Zero and return the work array of the local unknowns, which `collected` sums."""
        self._work_array.fill(0)
        return self._work_array

    def collected(self) -> Array:
        self._work.scatter_reverse(la.InsertMode.add)
        return self._work_array[: self.size].copy()

    def prepare(self, form: ufl.Form, is_novel: bool = False) -> Bilinear:
        """Compile a bilinear form, or read it for dense products, for repeated assembly.

        One that `is_novel` has the numbers of a formula in it, and is unlikely to be in the cache.
        """
        space = self.discretisation.space
        is_large = global_cells(space.mesh) * space.element.space_dimension**2 >= _WORTH_DENSE
        dense = DenseForm.read(form, space) if is_large or is_novel else None
        return dense if dense and dense.suits_a_matrix else compile_form(form)

    def matrix(self, form: ufl.Form | Bilinear, diagonal: float = 1.0) -> PETSc.Mat:
        """Assemble a matrix whose held rows and columns are zero but for `diagonal`."""
        prepared = self.prepare(form) if isinstance(form, ufl.Form) else form
        space = self.discretisation.space
        is_scalar = space.num_sub_spaces == 0
        matrix = empty_matrix(space) if is_scalar else dolfinx.fem.petsc.create_matrix(prepared)
        if isinstance(prepared, DenseForm):
            prepared.add_entries(matrix)
        else:
            dolfinx.fem.petsc.assemble_matrix(matrix, prepared)
        matrix.assemble()
        matrix.zeroRowsColumns(self.held + matrix.getOwnershipRange()[0], diagonal)
        return matrix


class Bridge:
    """Lets PETSc read one array and write another, without copies."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._source, self._target = matrix.createVecs()

    def __call__(self, operation: Callable[[PETSc.Vec, PETSc.Vec], object], x: Array) -> Array:
        result = np.zeros(self._target.getLocalSize())
        is_plain = x.flags.carray and x.dtype == result.dtype
        self._source.placeArray(x if is_plain else np.array(x, np.float64))
        self._target.placeArray(result)
        try:
            operation(self._source, self._target)
        finally:
            self._source.resetArray()
            self._target.resetArray()
        return result

    def destroy(self) -> None:
        self._source.destroy()
        self._target.destroy()


class Operator:
    """A PETSc matrix that acts on arrays, and is destroyed by `close` on every rank at once."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix = self.for_solver = matrix
        self.bridge = Bridge(matrix)

    def __call__(self, x: Array) -> Array:
        return self.bridge(self.matrix.mult, x)

    def diagonal(self) -> Array:
        rows = np.empty(self.matrix.getLocalSize()[0])
        return self.bridge(lambda _, target: self.matrix.getDiagonal(target), rows)

    def close(self) -> None:
        self.bridge.destroy()
        self.matrix.destroy()
