import re

import h5py
import numpy as np
import pytest
from dolfinx import fem, io
from dolfinx import mesh as dolfinx_mesh
from mesh_files import (
    COMM,
    POINTS,
    TRIANGLES,
    cells_in_file_order,
    group_centres,
    made,
    measure,
    meshio_file,
    refusal,
    text_file,
)
from mpi4py import MPI

from nmom_fem.mesh.cellwise import with_geometry_degree
from nmom_fem.mesh.files import read_mesh
from nmom_fem.mesh.tagged import global_cells
from nmom_fem.storage.paraview import write_xdmf

FORMATS = [
    ("a.vtu", {}),
    ("a.vtu", {"binary": False}),
    ("a.vtk", {}),
    ("a.vtk", {"file_format": "vtk42", "binary": False}),
    ("a.mesh", {}),
    ("a.meshb", {}),
    ("a.xdmf", {}),
    ("a.xdmf", {"data_format": "XML"}),
]

ABAQUS = """*Heading
** A comment
*Part, name=Plate
*Node
1, 0., 0.
2, 1., 0.
3, 2., 0.
*NODE
14, 0., 1.
** Another, among the nodes
15, 1., 1.
16, 2., 1.
*Element, type=T2D2
9, 1, 14
*Element, type=CPE3, elset=Soft
1, 1, 2, 15
2, 1, 15, 14
*Element, type=DC2D3
3, 2, 3, 16
4, 2, 16, 15
*Elset, elset=Stiff
3
*Elset, elset=STIFF, generate
4, 4
*Elset, elset=Left
9,
*Nset, nset=Soft
1, 2, 14, 15
*End Part
*Assembly, name=Assembly
*Instance, name=Plate-1, part=Plate
*End Instance
*Node
1, 7., 7., 7.
*Nset, nset=Bottom, instance=Plate-1, generate
1, 3, 1
*Elset, elset=Bottom, instance=Plate-1
1, 3
*End Assembly"""


def tagged_file(path, options):
    cells = [("line", [[0, 1], [1, 2], [1, 4]]), ("triangle", TRIANGLES)]
    tags = {"material": [np.array([5, 5, 6]), np.array([11, 12, 12, 12])]}
    return meshio_file(path, POINTS, cells, tags, **options)


@pytest.mark.parametrize(("name", "options"), FORMATS)
def test_each_format_carries_cells_and_tags(shared_tmp, name, options):
    mesh = read_mesh(tagged_file(shared_tmp / name, options))
    assert np.array_equal(cells_in_file_order(mesh), POINTS[TRIANGLES])
    assert measure(mesh, 12) == pytest.approx(1.5)
    assert group_centres(mesh, 5) == [(0.5, 0), (1.5, 0)]
    assert group_centres(mesh, 6) == [(1, 0.5)]
    assert mesh.labels.notes == ()


@pytest.mark.parametrize(("name", "options"), FORMATS)
def test_a_truncated_file_never_gives_a_part_of_the_mesh(shared_tmp, name, options, capfd):
    path = tagged_file(shared_tmp / name, options)
    data, cut = path.read_bytes(), shared_tmp / f"cut{path.suffix}"
    capfd.readouterr()
    ends = [len(data) // 3, len(data) // 2, len(data) - 14]
    ends += [found.end() for found in re.finditer(rb"CELL_TYPES 7\n(\d\n){5}", data)]
    for end in ends:
        assert "truncated" in refusal(made(cut, lambda cut, end=end: cut.write_bytes(data[:end])))
    assert capfd.readouterr() == ("", "")


def test_files_that_are_not_meshes(shared_tmp):
    assert "no such file" in refusal(shared_tmp / "absent.msh")
    assert "not a file" in refusal(shared_tmp)
    assert "empty" in refusal(text_file(shared_tmp / "a.vtu", ""))
    assert ".xdmf" in refusal(text_file(shared_tmp / "a.txt", "solid"))
    assert "'MFEM mesh v1.0'" in refusal(text_file(shared_tmp / "a.mesh", "MFEM mesh v1.0\n"))
    assert "no cells" in refusal(meshio_file(shared_tmp / "b.vtu", POINTS, [("vertex", [[0]])]))


def test_rival_cell_data_is_not_guessed_between(shared_tmp):
    data = {"part": [np.arange(4)], "material": [np.arange(4)]}
    mesh = read_mesh(meshio_file(shared_tmp / "a.vtu", POINTS, [("triangle", TRIANGLES)], data))
    assert mesh.cell_tags is None
    assert "part, material" in mesh.labels.notes[0]


def test_medit_version_1_keeps_its_digits(shared_tmp):
    text = "MeshVersionFormatted 1\nDimension 2\nVertices 3\n0 0 0\n0.123456789012 0 0\n0 2 0\n"
    mesh = read_mesh(text_file(shared_tmp / "a.mesh", text + "Triangles 1\n1 2 3 0\nEnd\n"))
    assert measure(mesh) == pytest.approx(0.123456789012, rel=1e-14)
    assert mesh.cell_tags is None


def test_abaqus_sets_become_regions_and_boundaries(shared_tmp):
    text_file(shared_tmp / "part.txt", ABAQUS)
    mesh = read_mesh(text_file(shared_tmp / "a.inp", "*Include, input=part.txt\n"))
    assert {name: measure(mesh, tag) for name, tag in mesh.regions.items()} == pytest.approx(
        {"Soft": 1, "Stiff": 1}
    )
    assert group_centres(mesh, "Left") == [(0, 0.5)]
    assert group_centres(mesh, "Bottom") == [(0.5, 0), (1.5, 0)]
    assert mesh.labels.notes == ()


def test_a_region_that_loses_cells_to_a_smaller_one_loses_its_name(shared_tmp):
    text = ABAQUS.replace("*End Part", "*Elset, elset=All\nSoft, Stiff\n*End Part")
    mesh = read_mesh(text_file(shared_tmp / "a.inp", text))
    assert set(mesh.regions) == {"Soft", "Stiff"}
    assert mesh.labels.notes[0].endswith(": All.")


def test_abaqus_curved_lines_have_their_middle_second(shared_tmp):
    text = "*Node\n1, 0, 0\n2, 1, 0\n3, 2, 0\n*Element, type=T2D3\n1, 1, 2, 3\n"
    assert measure(read_mesh(text_file(shared_tmp / "a.inp", text))) == pytest.approx(2)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("*End Instance", "1., 0., 0.\n*End Instance", "moves"),
        ("*End Part", "*End Part\n*Part, name=Other", "more than one"),
        ("CPE3", "DCAX3", "axisymmetric"),
        ("16, 2., 1.", "1, 2., 1.", "same number"),
        (ABAQUS[ABAQUS.index("6, 15\n*Elset") + 4 :], "", "truncated"),
    ],
    ids=["translated", "two parts", "axisymmetric", "node twice", "cut"],
)
def test_abaqus_that_would_be_misread_is_refused(shared_tmp, old, new, words):
    assert words in refusal(text_file(shared_tmp / "a.inp", ABAQUS.replace(old, new)))


def write_dolfinx_box(path, cell, degree):
    box = dolfinx_mesh.create_unit_cube(COMM, 2, 2, 3, dolfinx_mesh.to_type(cell))
    box = with_geometry_degree(box, degree)
    box.topology.create_connectivity(2, 3)
    with io.XDMFFile(COMM, path, "w") as file:
        file.write_mesh(box)
        for name, dimension, limit in (("cells", 3, 0.6), ("facets", 2, 0.1), ("more", 2, 2)):
            found = dolfinx_mesh.locate_entities(box, dimension, lambda x, b=limit: x[0] < b)
            tags = dolfinx_mesh.meshtags(box, dimension, found, 7)
            tags.name = name
            file.write_meshtags(tags, box.geometry)
    return path


@pytest.mark.parametrize(("cell", "degree"), [("tetrahedron", 1), ("hexahedron", 2)])
def test_dolfinx_xdmf_with_meshtags(shared_tmp, cell, degree):
    path = write_dolfinx_box(shared_tmp / "box.xdmf", cell, degree)
    mesh = read_mesh(path)
    assert (measure(mesh), measure(mesh, 7)) == pytest.approx((1, 0.5))
    assert [x for x, _, _ in group_centres(mesh, 7)] == [0] * (12 if degree == 1 else 6)
    assert "'more'" in mesh.labels.notes[0]
    alone = read_mesh(path, MPI.COMM_SELF)
    assert np.array_equal(cells_in_file_order(mesh), cells_in_file_order(alone))


def test_each_rank_reads_only_its_share_of_an_xdmf(shared_tmp, monkeypatch):
    path = write_dolfinx_box(shared_tmp / "box.xdmf", "tetrahedron", 1)
    rows, read = [], h5py.Dataset.__getitem__

    def counting(dataset, selection):
        rows.append(len(read(dataset, selection)))
        return read(dataset, selection)

    monkeypatch.setattr(h5py.Dataset, "__getitem__", counting)
    assert global_cells(read_mesh(path)) == 72
    assert max(rows) <= -(-longest_array(path) // COMM.size)


def longest_array(path):
    return max(map(int, re.findall(r'Dimensions="(\d+)', path.read_text())))


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("cell", ["interval", "quadrilateral", "tetrahedron", "hexahedron"])
def test_our_own_output_reads_back(shared_tmp, cell, degree):
    kind = dolfinx_mesh.to_type(cell)
    if cell == "interval":
        box = dolfinx_mesh.create_unit_interval(COMM, 4)
    elif cell == "quadrilateral":
        box = dolfinx_mesh.create_unit_square(COMM, 2, 2, kind)
    else:
        box = dolfinx_mesh.create_unit_cube(COMM, 2, 2, 1, kind)
    write_xdmf(shared_tmp / "u.xdmf", fem.Function(fem.functionspace(box, ("Lagrange", degree))))
    mesh = read_mesh(shared_tmp / "u.xdmf")
    assert (mesh.geometry.dim, measure(mesh)) == (box.geometry.dim, pytest.approx(1))
    assert mesh.labels.notes == ()


def test_xdmf_without_its_data(shared_tmp):
    path = meshio_file(shared_tmp / "a.xdmf", POINTS, [("triangle", TRIANGLES)])
    data = path.with_suffix(".h5")
    made(data, lambda data: data.write_bytes(data.read_bytes()[:1000]))
    assert "truncated" in refusal(path)
    made(data, lambda data: data.unlink())
    assert "a.h5 is missing" in refusal(path)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_cubic_vtu_by_dolfinx(shared_tmp, cell):
    def write(path):
        box = dolfinx_mesh.create_unit_cube(MPI.COMM_SELF, 2, 1, 1, dolfinx_mesh.to_type(cell))
        with io.VTKFile(MPI.COMM_SELF, path, "w") as file:
            file.write_mesh(with_geometry_degree(box, 3))

    made(shared_tmp / "box.pvd", write)
    assert measure(read_mesh(next(shared_tmp.glob("*.vtu")))) == pytest.approx(1)
