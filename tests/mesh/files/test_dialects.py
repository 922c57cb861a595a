"""Other programs' formats, in the forms that the libraries alone would misread."""

import re

import basix
import numpy as np
import pytest
import scipy
from mesh_files import (
    POINTS,
    SAMPLES,
    TRIANGLES,
    group_centres,
    made,
    measure,
    meshio_file,
    refusal,
    text_file,
)
from pytest import approx

from nmom_fem.mesh.files import read_mesh
from nmom_fem.mesh.files.formats.vtk.vtk_cells import make_vtk_block

pytestmark = pytest.mark.lengthy  # rank 0 alone reads these


@pytest.mark.parametrize("suffix", "avs bdf dat hmf mdpa med post su2 lb8.ugrid vol.gz wkt".split())  # noqa: SIM905
def test_what_meshio_writes(shared_tmp, suffix):
    points = POINTS[:, :2] if suffix == "su2" else POINTS
    options = {"file_format": "netgen"} if suffix == "vol.gz" else {}
    path = meshio_file(shared_tmp / f"a.{suffix}", points, [("triangle", TRIANGLES)], **options)
    mesh = read_mesh(path)
    assert (measure(mesh), mesh.labels.notes) == (approx(2), ())


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.dat", 'VARIABLES = "X"\nZONE NODES = 3,\n'),
        ("a.wkt", "TIN (" + "((0 0 0, 1 0 0, 0 1 0, 0 0 0))," * 40),
    ],
    ids=["Tecplot", "WKT"],
)
def test_a_truncated_file_does_not_hang_meshio(shared_tmp, name, text):
    assert "truncated" in refusal(text_file(shared_tmp / name, text))


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("before_vtk_9", [False, True])
def test_lagrange_hexahedra_in_both_orders(shared_tmp, degree, before_vtk_9):
    nodes = np.arange((degree + 1) ** 3)
    points = make_vtk_block("hexahedron", nodes[None]).lattice / degree
    points[:, 1] += points[:, 0] ** 2
    if before_vtk_9:
        last_edges = slice(8 + 10 * (degree - 1), 8 + 12 * (degree - 1))
        nodes[last_edges] = np.roll(nodes[last_edges], degree - 1)
    path = meshio_file(shared_tmp / "a.vtu", points, [("VTK_LAGRANGE_HEXAHEDRON", [nodes])])
    assert measure(read_mesh(path)) == approx(1)


def test_pieces_are_joined_and_one_alone_is_named(shared_tmp):
    for piece in (0, 1):
        used, cells = np.unique(TRIANGLES[2 * piece : 2 * piece + 2], return_inverse=True)
        meshio_file(shared_tmp / f"a{piece}.vtu", POINTS[used], [("triangle", cells.reshape(2, 3))])
    listing = """<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid>
        <Piece Source="a0.vtu"/><Piece Source="a1.vtu"/></PUnstructuredGrid></VTKFile>"""
    mesh = read_mesh(text_file(shared_tmp / "a.pvtu", listing))
    assert (measure(mesh), mesh.labels.notes) == (approx(2), ())
    assert "Give a.pvtu" in read_mesh(shared_tmp / "a1.vtu").labels.notes[0]


def write_exodus_cube(path):
    """One hexahedron of 20 nodes, whose upright edges come before its top ones."""
    points = make_vtk_block("hexahedron", np.arange(20)[None]).lattice / 2
    arrays = {
        "coord": points.T,
        "connect1": 1 + np.r_[:12, 16:20, 12:16][None].astype("i4"),
        "ss_names": np.frombuffer(b"lid\0\0", "S1")[None],
    }
    numbers = {"eb_prop1": 40, "ss_prop1": 7, "elem_ss1": 1, "side_ss1": 6}
    arrays |= {name: np.array([number], "i4") for name, number in numbers.items()}
    with scipy.io.netcdf_file(path, "w") as file:
        for size in {size for array in arrays.values() for size in array.shape}:
            file.createDimension(f"n{size}", size)
        for name, array in arrays.items():
            file.createVariable(name, array.dtype, [f"n{size}" for size in array.shape])[:] = array
        file.variables["connect1"].elem_type = "HEX20"


def test_exodus_keeps_its_blocks_and_side_sets(shared_tmp):
    mesh = read_mesh(made(shared_tmp / "a.e", write_exodus_cube))
    assert (measure(mesh, 40), mesh.boundaries) == (approx(1), {"lid": 7})
    assert group_centres(mesh, "lid") == [(0.5, 0.5, 1)]


def test_tetgen_from_nought_with_curved_cells_and_marked_faces(shared_tmp):
    corners = basix.geometry(basix.CellType.tetrahedron)
    middles = corners[[[2, 3], [0, 3], [0, 1], [1, 2], [1, 3], [0, 2]]].mean(axis=1)
    rows = [f"{i} {x} {y} {z}\n" for i, (x, y, z) in enumerate([*corners, *middles])]
    text_file(shared_tmp / "a.ele", "1 10 1\n0 0 1 2 3 4 5 6 7 8 9 5\n")
    text_file(shared_tmp / "a.face", "2 1\n0 1 2 3 8\n1 0 1 2 0\n")
    mesh = read_mesh(text_file(shared_tmp / "a.node", "".join(["10 3 0 0 # nodes\n", *rows])))
    assert (measure(mesh, 5), list(mesh.facet_groups)) == (approx(1 / 6), [8])
    assert group_centres(mesh, 8) == [approx((1 / 3,) * 3)]
    assert "b.node, is missing" in refusal(text_file(shared_tmp / "b.ele", "1 3 0\n1 1 2 3\n"))


NASTRAN = "GRID,1,,0.,0.,0.\nGRID,2,,2.,0.,0.\nGRID,3,,0.,1.,0.\nCTRIA3,1,4,1,2,3\nENDDATA\n"


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("GRID,2,,", "GRID,2,5,", "local coordinate"),
        ("GRID,2,,2.,0.,0.", "GRID    2       5       2.      0.      0.", "local coordinate"),
        ("CTRIA3", "CTRIAX", "axisymmetric"),
        ("ENDDATA", "INCLUDE 'more.bdf'", "INCLUDE"),
    ],
)
def test_nastran_that_would_be_misread_is_refused(shared_tmp, old, new, words):
    assert measure(read_mesh(text_file(shared_tmp / "a.dat", NASTRAN)), 4) == approx(1)
    assert words in refusal(text_file(shared_tmp / "b.dat", NASTRAN.replace(old, new)))


def test_obj_with_normals_textures_and_colours(shared_tmp):
    text = "v 0 0 0 1 1 1\nv 2 0 0 1 1 1\nv 2 1 0 1 1 1\nv 0 1 0 1 1 1\nvn 0 0 1\nvt 0 0\n"
    path = text_file(shared_tmp / "a.obj", text + "f 1/1/1 2/1/1 3/1/1 4/1/1\n")
    assert measure(read_mesh(path)) == approx(2)


def test_xml_with_many_comments(shared_tmp):
    text = "<!-- a remark -->\n" * 100 + (SAMPLES / "dolfin.xml").read_text()
    assert measure(read_mesh(text_file(shared_tmp / "a.xml", text))) == approx(1.28885)


def test_a_mesh_that_moves_in_time_is_refused(shared_tmp):
    text = (SAMPLES / "flat_arrays.xdmf").read_text()
    step = re.search(r"(?s)<Grid.*</Grid>", text)[0]
    moved = re.sub(r"(?s)(<Geometry.*?<DataItem.*?>\s*)\S+", r"\g<1>-1", step)
    series = text.replace(step, f'<Grid CollectionType="Temporal">{step}{moved}</Grid>')
    assert "different meshes" in refusal(text_file(shared_tmp / "a.xdmf", series))
