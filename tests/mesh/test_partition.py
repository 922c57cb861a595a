"""Meshes on which a graph partitioner gives up are shared out, from a file and from a state."""

import basix
import basix.ufl
import numpy as np
import pytest
from dolfinx import fem
from mesh_files import COMM, meshio_file

from nmom_fem import read_mesh
from nmom_fem.mesh.distribution.z_order import share_in_z_order
from nmom_fem.mesh.tagged import boundary_facets, owned_cells, tagged
from nmom_fem.storage.state import load_state, write_state


def assert_sizes(mesh, cells, boundary):
    assert COMM.allreduce(owned_cells(mesh)) == cells
    assert COMM.allreduce(len(boundary_facets(mesh))) == boundary
    assert COMM.allreduce(owned_cells(mesh) <= cells / COMM.size + 2) == COMM.size


def store_and_load(mesh, folder):
    write_state(folder / "state.h5", fem.Function(fem.functionspace(mesh, ("P", 1))), {}, [])
    return load_state(folder / "state.h5", COMM).u.function_space.mesh


@pytest.mark.parametrize("count", [1, 2, 50])
def test_a_line_from_a_file(shared_tmp, count):
    points = [[x, 0, 0] for x in range(count + 1)]
    cells = np.random.default_rng(0).permutation(count)[:, None] + [0, 1]
    mesh = read_mesh(meshio_file(shared_tmp / "line.vtu", points, [("line", cells)]))
    assert_sizes(mesh, count, 2)
    assert_sizes(store_and_load(mesh, shared_tmp), count, 2)


@pytest.mark.parametrize("count", [1, 2, 700])
@pytest.mark.parametrize("cell", ["interval", "triangle", "hexahedron"])
def test_cubic_cells_that_touch_no_other(shared_tmp, cell, count):
    shape, variant = basix.CellType[cell], basix.LagrangeVariant.equispaced
    nodes = basix.create_element(basix.ElementFamily.P, shape, 3, variant).points
    element = basix.ufl.element("P", cell, 3, variant, shape=nodes.shape[1:])
    mine = count if COMM.rank == 0 else 0
    points = (nodes + 2 * np.arange(mine)[:, None, None]).reshape(-1, nodes.shape[1])
    cells = np.arange(len(points)).reshape(mine, len(nodes))
    mesh = tagged(share_in_z_order(COMM, element, cells, points))
    facets = count * len(basix.topology(shape)[-2])
    assert_sizes(mesh, count, facets)
    assert_sizes(store_and_load(mesh, shared_tmp), count, facets)
