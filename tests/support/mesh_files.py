"""Writing small mesh files in tests, and measuring what is read from them."""

from contextlib import contextmanager

import basix
import meshio
import numpy as np
import pytest
from dolfinx.mesh import compute_midpoints
from mpi4py import MPI
from places import TESTS

from nmom_fem.errors import InputError
from nmom_fem.mesh.cellwise import geometry
from nmom_fem.mesh.files import read_mesh
from nmom_fem.mesh.tagged import boundary_facets, owned_cells

COMM = MPI.COMM_WORLD
SAMPLES = TESTS / "samples" / "meshes"

# The rectangle (0, 2) x (0, 1), in triangles of both orientations.
POINTS = np.array([[x, y, 0.0] for y in (0, 1) for x in (0, 1, 2)])
TRIANGLES = np.array([[0, 1, 4], [0, 3, 4], [1, 2, 5], [1, 4, 5]])


def made(path, write):
    if COMM.rank == 0:
        write(path)
    COMM.barrier()
    return path


def text_file(path, text, encoding="utf-8"):
    return made(path, lambda path: path.write_bytes(text.encode(encoding)))


def meshio_file(path, points, cells, cell_data=None, **options):
    mesh = meshio.Mesh(np.array(points, dtype=float), cells, cell_data=cell_data)
    return made(path, lambda path: mesh.write(path, **options))


def unit_sphere(folder, size=0.25):
    """Its surface."""
    script = 'SetFactory("OpenCASCADE"); Sphere(1) = {0, 0, 0, 1}; Delete{ Volume{1}; }\n'
    script += f"Mesh.MeshSizeMax = {size}; Mesh.ElementOrder = 2;\n"
    return read_mesh(text_file(folder / "sphere.geo", script))


def unstructured(folder, shape, size):
    """The unit Disk or Sphere."""
    script = f'SetFactory("OpenCASCADE"); {shape}(1) = {{0, 0, 0, 1}};\n'
    script += f"Mesh.MeshSizeMax = {size}; Mesh.ElementOrder = 2;\n"
    return read_mesh(text_file(folder / "round.geo", script))


@contextmanager
def gmsh_session():
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        yield gmsh
    finally:
        gmsh.finalize()


def refusal(path):
    with pytest.raises(InputError) as caught:
        read_mesh(path)
    (message,) = set(COMM.allgather(str(caught.value)))
    assert str(path) in message
    return message.replace(str(path), "FILE")


def cell_measures(mesh):
    """By quadrature in numpy, which needs no compiled form."""
    shape = geometry(mesh)
    points, weights = basix.make_quadrature(mesh.basix_cell(), 3 * shape.element.degree + 2)
    slopes = shape.element.tabulate(1, points)[1:, :, :, 0]
    nodes = mesh.geometry.x[shape.dofs[: owned_cells(mesh)]]
    tangents = np.einsum("apn,cnk->cpak", slopes, nodes)
    return np.sqrt(np.linalg.det(tangents @ tangents.swapaxes(2, 3))) @ weights


def measure(mesh, region=None):
    sizes = cell_measures(mesh)
    if region is not None:
        sizes = sizes[np.isin(np.arange(len(sizes)), mesh.cell_tags.find(region))]
    return mesh.comm.allreduce(sizes.sum())


def facet_centres(mesh, facets):
    """The distinct midpoints of the facets that all ranks give, sorted."""
    centres = compute_midpoints(mesh, mesh.topology.dim - 1, facets)[:, : mesh.geometry.dim]
    return sorted(
        {tuple(x) for part in mesh.comm.allgather(centres.round(9)) for x in part.tolist()}
    )


def group_centres(mesh, group):
    return facet_centres(mesh, mesh.facet_groups[mesh.boundaries.get(group, group)])


def boundary_size(mesh):
    return mesh.comm.allreduce(len(boundary_facets(mesh)))


def cells_in_file_order(mesh):
    """The nodes' coordinates, cell by cell."""
    count = owned_cells(mesh)
    order = np.concatenate(mesh.comm.allgather(mesh.topology.original_cell_index[:count]))
    nodes = np.concatenate(mesh.comm.allgather(mesh.geometry.x[geometry(mesh).dofs[:count]]))
    return nodes[np.argsort(order)]
