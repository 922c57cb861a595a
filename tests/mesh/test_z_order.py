"""A file's cells are shared equally, and keep their numbers."""

import basix.ufl
import numpy as np
import pytest
from mpi4py import MPI
from scipy.spatial import Delaunay

from nmom_fem.mesh.distribution.z_order import mesh_in_z_order
from nmom_fem.mesh.tagged import boundary_facets, owned_cells

WORLD = MPI.COMM_WORLD


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_scattered_cells(cell):
    dimension = 2 if cell == "triangle" else 3
    points = np.random.default_rng(0).random((3000, dimension)) ** 3  # crowded at one corner
    hull = Delaunay(points)
    cells = hull.simplices.astype(np.int64)
    element = basix.ufl.element("Lagrange", cell, 1, shape=(dimension,))
    shares = [np.array_split(rows, WORLD.size)[WORLD.rank] for rows in (cells, points)]
    mesh = mesh_in_z_order(WORLD, element, *shares)

    nodes = mesh.geometry.dofmaps[0]
    assert (
        mesh.geometry.input_global_indices[nodes] == cells[mesh.topology.original_cell_index]
    ).all()
    assert (mesh.geometry.x[:, :dimension] == points[mesh.geometry.input_global_indices]).all()
    assert owned_cells(mesh) == pytest.approx(len(cells) / WORLD.size, rel=0.02)
    assert WORLD.allreduce(len(boundary_facets(mesh))) == len(hull.convex_hull)
    assert mesh.topology.index_map(0).size_global == len(points)
