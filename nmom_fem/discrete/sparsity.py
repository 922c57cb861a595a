"""Quick ways to lay out PETSc matrices."""

import numpy as np
import scipy
from dolfinx import fem, la
from mpi4py import MPI
from petsc4py import PETSc

from nmom_fem.discrete.spaces import global_numbers
from nmom_fem.mesh.tagged import owned_cells
from nmom_fem.runtime.parallel import Array


def empty_matrix(space: fem.FunctionSpace) -> PETSc.Mat:
    """Allocate a matrix on a scalar space, from a bound on its rows and no exact pattern."""
    nodes, dofs = space.dofmap.index_map, space.dofmap.list[: owned_cells(space.mesh)]
    owned, per_cell = nodes.size_local, dofs.shape[1]
    per_facet = len(space.element.basix_element.entity_closure_dofs[space.mesh.topology.dim - 1][0])
    counts = la.vector(nodes, 2)
    cells, cells_with_ghosts = counts.array.reshape(-1, 2).T
    cells[:] = np.bincount(dofs.ravel(), minlength=len(cells))
    np.add.at(cells_with_ghosts, dofs[np.unique(np.flatnonzero(dofs >= owned) // per_cell)], 1)
    counts.scatter_reverse(la.InsertMode.add)
    # Each cell around a node, after the first, shares a facet with an earlier one.
    lengths = (per_facet + cells[:owned] * (per_cell - per_facet)).astype(PETSc.IntType)
    foreign = np.where(cells_with_ghosts[:owned] > 0, lengths, 0)
    room = np.minimum(lengths, owned), np.minimum(foreign, nodes.size_global - owned)
    sizes = (owned, nodes.size_global)
    matrix = PETSc.Mat().createAIJ((sizes, sizes), nnz=room, comm=space.mesh.comm)
    # Cells that meet only at a vertex or an edge break the bound, which costs only time.
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    numbering = PETSc.LGMap().create(global_numbers(space).astype(PETSc.IntType), comm=matrix.comm)
    matrix.setLGMap(numbering, numbering)
    numbering.destroy()
    return matrix


def matrix_of_rows(
    comm: MPI.Comm, lengths: np.ndarray, columns: np.ndarray, values: Array, owned_columns: int
) -> PETSc.Mat:
    """Make a matrix of this rank's rows, with global columns. It uses the arrays in place."""
    counts = comm.allgather(owned_columns)
    starts, first = np.cumsum(np.append(0, lengths), dtype=PETSc.IntType), sum(counts[: comm.rank])
    rows = scipy.sparse.csr_array((values, columns, starts), shape=(len(lengths), sum(counts)))
    rows.sort_indices()
    columns, values = rows.indices.astype(PETSc.IntType, copy=False), rows.data
    arrays: tuple = starts, columns, values
    if comm.size > 1:
        is_own = (columns >= first) & (columns < first + owned_columns)
        foreign = np.flatnonzero(~is_own)
        # Count the foreign entries before each row: they are few, so search for them, not for rows.
        gaps = np.diff(np.searchsorted(starts, foreign, "right"), prepend=0, append=len(starts))
        before = np.repeat(np.arange(len(gaps), dtype=PETSc.IntType), gaps)
        own = starts - before, columns[is_own] - first, values[is_own]
        arrays = own, (before, columns[foreign], values[foreign])
    sizes = (len(lengths), None), (owned_columns, None)
    return PETSc.Mat().createAIJWithArrays(sizes, arrays, comm=comm)


def compare_patterns(whole: PETSc.Mat, part: PETSc.Mat) -> PETSc.Mat.Structure:
    """Tell whether a pattern that lies in another is all of it, which makes a sum quick."""
    is_same = whole.getInfo()["nz_used"] == part.getInfo()["nz_used"]  # summed over the ranks
    return PETSc.Mat.Structure.SAME if is_same else PETSc.Mat.Structure.SUBSET
