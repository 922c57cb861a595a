"""The DOLFINx mesh of a file's cells, however they are shared among the ranks."""

import basix
import basix.ufl
import numpy as np
from dolfinx.mesh import Mesh
from mpi4py import MPI

from nmom_fem.errors import InputError
from nmom_fem.mesh.distribution.routing import Slab
from nmom_fem.mesh.distribution.z_order import mesh_in_z_order, share_in_z_order
from nmom_fem.mesh.files.contents import Contents
from nmom_fem.mesh.files.repairs.uniform import require_known_nodes
from nmom_fem.mesh.files.rows import find_repeats
from nmom_fem.mesh.quality import refuse_cells
from nmom_fem.runtime.parallel import Array, Integers, anywhere, largest, shared_failure, smallest

# As shares of the mesh's width: an extent that is dropped, and one that looks like rounding.
_FLATNESS, _NEAR_FLATNESS = 1e-12, 1e-5


def build_mesh(comm: MPI.Comm, contents: Contents) -> Mesh:
    """Build the distributed mesh, and add its repairs to `contents.notes`. Collective."""
    (block,), points, notes = contents.cells, contents.points, contents.notes
    all_points = Slab.of(comm, points)
    with shared_failure(comm):
        require_known_nodes([block, *contents.members], all_points.starts[-1])
    if not anywhere(comm, len(block.nodes) > 0):
        raise InputError("it has no cells")
    used = _select_used_points(block.nodes, all_points)
    if anywhere(comm, not np.isfinite(used).all()):
        raise InputError("a node has a coordinate that is not a finite number")
    unused = comm.allreduce(len(points) - len(used))
    if unused and not contents.has_spare_nodes:
        notes.append(f"Ignored {unused} node(s) that no cell uses.")
    ascending = np.sort(block.nodes, axis=1)
    _refuse_repeated_nodes(ascending, all_points)
    corners = ascending if block.degree == 1 else np.sort(block.corners, axis=1)
    nodes = _drop_duplicates(comm, block.nodes, corners, notes)
    dimension = _choose_space_dimension(comm, used, block.dimension, notes)
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", block.shape, block.degree, variant, shape=(dimension,))
    if block.dimension > 1 and block.degree <= 2:
        return mesh_in_z_order(comm, element, nodes, points[:, :dimension])
    return share_in_z_order(comm, element, nodes, points[:, :dimension])


def _select_used_points(nodes: Integers, points: Slab) -> Array:
    used = np.zeros(len(points.rows), bool)
    used[nodes if points.comm.size == 1 else points.request(nodes)[1]] = True
    return points.rows[used]


def _refuse_repeated_nodes(nodes: Integers, points: Slab) -> None:
    """Refuse cells that list a node twice, whose edges DOLFINx cannot number. Rows are sorted."""
    repeated = nodes[:, 1:][nodes[:, 1:] == nodes[:, :-1]]
    refuse_cells(points.comm, points.fetch(repeated), "degenerate: they list a node twice")


def _drop_duplicates(
    comm: MPI.Comm, nodes: Integers, corners: Integers, notes: list[str]
) -> Integers:
    again = find_repeats(comm, corners)
    if count := comm.allreduce(int(again.sum())):
        notes.append(f"Dropped {count} cell(s) that were listed before.")
    return nodes[~again] if count else nodes


def _choose_space_dimension(
    comm: MPI.Comm, points: Array, cell_dimension: int, notes: list[str]
) -> int:
    """The geometric dimension: z, then y, is dropped if constant and the cells allow it."""
    low = np.array([smallest(comm, axis) for axis in points.T])
    high = np.array([largest(comm, axis) for axis in points.T])
    tolerance = _FLATNESS * np.max(high - low)
    dimension = 3
    while dimension > cell_dimension and (high - low)[dimension - 1] <= tolerance:
        dimension -= 1
        if abs(level := low[dimension]) > tolerance:
            axis = "xyz"[dimension]
            notes.append(
                f"Dropped the constant coordinate {axis} = {level:g}; r does not count it."
            )
    extent = (high - low)[dimension - 1]
    if dimension > cell_dimension and extent <= _NEAR_FLATNESS * np.max(high - low):
        axis, kind = "xyz"[dimension - 1], "curve" if cell_dimension == 1 else "surface"
        notes.append(
            f"The domain is a {kind} in {dimension}D, since {axis} varies by {extent:.1e}. "
            f"If it is meant to be flat, give all nodes the same {axis}."
        )
    return dimension
