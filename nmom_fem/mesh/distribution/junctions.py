"""Meshes with more than two cells at a facet, which DOLFINx tears where ranks meet."""

import numpy as np
from dolfinx.mesh import Mesh, create_mesh

from nmom_fem.errors import InputError
from nmom_fem.mesh.cellwise import geometry
from nmom_fem.mesh.distribution.partition import stay_in_place
from nmom_fem.mesh.distribution.routing import Route
from nmom_fem.mesh.tagged import cells_per_facet, owned_cells
from nmom_fem.runtime.parallel import anywhere


def has_junction(mesh: Mesh) -> bool:
    is_embedded = mesh.topology.dim < mesh.geometry.dim
    return is_embedded and anywhere(mesh.comm, (cells_per_facet(mesh) > 2).any())


def rejoin(mesh: Mesh) -> Mesh:
    """Rebuild a torn mesh in one piece, keeping each cell's rank and original number."""
    comm, names = mesh.comm, np.asarray(mesh.geometry.input_global_indices)
    order = np.argsort(mesh.topology.original_cell_index[: owned_cells(mesh)])
    count = max(comm.allgather(int(names.max(initial=-1)))) + 1
    share = -(-count // comm.size)
    route = Route(comm, names // share)
    points = np.zeros((np.clip(count - comm.rank * share, 0, share), mesh.geometry.dim))
    points[route.send(names) % share] = route.send(mesh.geometry.x[:, : mesh.geometry.dim])
    element = mesh.ufl_domain().ufl_coordinate_element()
    partitioner = stay_in_place(comm, mesh.topology.cell_name())
    return create_mesh(comm, names[geometry(mesh).dofs[order]], element, points, partitioner, None)


def require_whole(mesh: Mesh) -> None:
    """Refuse a mesh in which one of the nodes that it was built from is two vertices."""
    comm, topology = mesh.comm, mesh.topology
    if comm.size == 1:
        return
    vertices, owned = topology.connectivity(topology.dim, 0).array, topology.index_map(0).size_local
    corners = len(vertices) // max(len(geometry(mesh).dofs), 1)
    names = np.full(owned + topology.index_map(0).num_ghosts, -1, np.int64)
    nodes = geometry(mesh).dofs[:, :corners].ravel()
    names[vertices] = np.asarray(mesh.geometry.input_global_indices)[nodes]
    arrived = Route(comm, names[:owned] % comm.size).send(names[:owned])
    if torn := comm.allreduce(len(arrived) - len(np.unique(arrived))):
        raise InputError(
            f"the mesh is torn at {torn} vertices where ranks meet. DOLFINx does that at a "
            "junction, unless create_mesh is given max_facet_to_cell_links=None; to refine such "
            "a mesh, use nmom_fem.refine"
        )
