"""Small meshes of every kind, and known functions on them, for the evaluation and output tests."""

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh
from mpi4py import MPI

from nmom_fem import domains
from nmom_fem.mesh.cellwise import components, distinct_nodes, with_geometry_degree

WORLD = MPI.COMM_WORLD


def bent(mesh, degree):
    """The mesh under a smooth map that curves every cell."""
    mesh = with_geometry_degree(mesh, degree)
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    x += 0.1 * np.sin(1.5 * np.roll(x, 1, axis=1))
    return mesh


def sphere(comm, cells=4):
    ball = domains.ball(cells, comm=comm)
    ball.topology.create_connectivity(2, 3)
    return dmesh.create_submesh(ball, 2, dmesh.exterior_facet_indices(ball.topology))[0]


MESHES = {
    "interval": lambda comm: domains.interval(5, comm=comm),
    "triangles": lambda comm: domains.square(3, comm=comm),
    "two cells": lambda comm: domains.square(1, comm=comm),
    "ghosted": lambda comm: dmesh.create_rectangle(comm, [(-1, -1), (1, 1)], (4, 4)),
    "quadrilaterals": lambda comm: domains.square(3, cell_type="quadrilateral", comm=comm),
    "tetrahedra": lambda comm: domains.cube(2, comm=comm),
    "hexahedra": lambda comm: domains.cube(2, cell_type="hexahedron", comm=comm),
    "disk": lambda comm: domains.disk(4, geometry_degree=4, comm=comm),
    "ball": lambda comm: domains.ball(2, geometry_degree=3, comm=comm),
    "bent quadrilaterals": lambda comm: bent(MESHES["quadrilaterals"](comm), 3),
    "bent hexahedra": lambda comm: bent(MESHES["hexahedra"](comm), 2),
    "sphere": sphere,
}


def space_on(mesh, degree):
    """Scalar for a number, mixed for a list of degrees, vector-valued for (degree, size)."""
    cell = mesh.basix_cell()
    if isinstance(degree, list):
        element = basix.ufl.mixed_element([basix.ufl.element("Lagrange", cell, k) for k in degree])
    elif isinstance(degree, tuple):
        element = basix.ufl.element("Lagrange", cell, degree[0], shape=degree[1:])
    else:
        element = basix.ufl.element("Lagrange", cell, degree)
    return fem.functionspace(mesh, element)


def wave(x):
    return np.sin(2 * x[:, 0] + 0.3) * np.cos(x[:, 1] - 0.2) + 0.5 * x[:, 2]


def function_on(mesh, degree, formula=wave):
    """Component i interpolates (i + 1) times the formula."""
    u = fem.Function(space_on(mesh, degree))
    for index, part in enumerate(components(u.function_space)):
        slots, points = distinct_nodes(mesh, part)
        u.x.array[part.dofs.ravel()[slots]] = (index + 1) * formula(points)
    u.x.scatter_forward()
    return u
