"""An empty matrix with room for a bilinear form on a scalar space."""

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from nmom_fem.mesh.tagged import owned_cells
from nmom_fem.problem.spaces import global_numbers


def empty_matrix(space: fem.FunctionSpace) -> PETSc.Mat:
    """A bound on each row's length saves finding the exact pattern."""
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
