import json
import math
import signal

import numpy as np
import pytest
from mesh_files import (
    COMM,
    facet_centres,
    gmsh_session,
    group_centres,
    made,
    measure,
    refusal,
    text_file,
)
from places import ROOT

from nmom_fem.mesh.cellwise import geometry_element, physical_points
from nmom_fem.mesh.files import read_mesh
from nmom_fem.mesh.tagged import boundary_facets, global_cells

PUBLIC = ROOT.parent / "shared" / "meshes"
EXPECTED = json.loads((PUBLIC / "expected.json").read_text())["meshes"] if PUBLIC.exists() else {}

# Gaps in the numbering, a tagged orphan off the plane, both orientations, a cell listed twice,
# and groups that differ within one entity.
UNTIDY = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
4
1 1 "côté bas"
1 2 "walls"
2 1 "soft"
2 2 "stiff"
$EndPhysicalNames
$Nodes
5
10 0 0 0
20 2 0 0
35 2 1 0
7 0 1 0
99 5 5 5
$EndNodes
$Elements
7
1 15 2 9 1 99
2 1 2 1 1 10 20
3 1 2 2 1 10 20
4 1 2 2 1 20 35
5 2 2 1 1 10 20 35
6 2 2 2 1 10 7 35
7 2 2 2 1 35 10 7
$EndElements
"""


@pytest.mark.parametrize("name", EXPECTED)
def test_public_files(name):
    expected, mesh = EXPECTED[name], read_mesh(PUBLIC / name)
    assert mesh.topology.dim == expected["dimension"]
    split = sum(int(note.split()[1]) for note in mesh.labels.notes if note.startswith("Split"))
    assert global_cells(mesh) == expected["cells"] + split
    round_measure = math.pi / 4 if expected["dimension"] == 2 else math.pi / 6
    tolerance = 1e-12 if "measure" in expected else 1e-3
    assert measure(mesh) == pytest.approx(expected.get("measure", round_measure), rel=tolerance)


def test_an_untidy_file_from_windows(shared_tmp):
    path = text_file(shared_tmp / "Pièce n°1.MSH", UNTIDY.replace("\n", "\r\n"), "utf-8-sig")
    text_file(shared_tmp / "Pièce n°1.MSH.opt", f'Printf("ran") > "{shared_tmp}/ran";\n')
    mesh = read_mesh(path)
    assert (global_cells(mesh), mesh.geometry.dim) == (2, 2)
    assert mesh.labels.source == {"file": str(path)}
    assert group_centres(mesh, "côté bas") == [(1, 0)]
    assert group_centres(mesh, "walls") == [(1, 0), (2, 0.5)]
    assert [measure(mesh, mesh.regions[name]) for name in ("soft", "stiff")] == pytest.approx(
        [1, 1]
    )
    assert [note.split()[:2] for note in mesh.labels.notes] == [["Ignored", "1"], ["Dropped", "1"]]
    assert not (shared_tmp / "ran").exists()


def write_cube(path, version, binary):
    with gmsh_session() as gmsh:
        gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(3, [1], 1, "body")
        gmsh.model.addPhysicalGroup(2, [1], 1, "left")
        gmsh.model.addPhysicalGroup(2, [1, 2, 3, 4, 5, 6], 2, "skin")
        gmsh.option.setNumber("Mesh.MeshSizeMin", 0.6)
        gmsh.model.mesh.generate(3)
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.write(str(path))


@pytest.mark.parametrize(("version", "binary"), [(2.2, 1), (4.1, 0), (4.1, 1)])
def test_overlapping_groups_in_each_format(shared_tmp, version, binary):
    path = made(shared_tmp / "cube.msh", lambda path: write_cube(path, version, binary))
    mesh = read_mesh(path)
    skin = facet_centres(mesh, boundary_facets(mesh))
    assert measure(mesh, mesh.regions["body"]) == pytest.approx(1)
    assert group_centres(mesh, "skin") == skin
    assert group_centres(mesh, "left") == [centre for centre in skin if centre[0] == 0]
    cut = made(shared_tmp / "cut.msh", lambda cut: cut.write_bytes(path.read_bytes()[:-40]))
    assert "truncated" in refusal(cut)


@pytest.mark.parametrize("suffix", [".inp", ".vtk"])
def test_gmsh_s_exports_keep_their_groups(shared_tmp, suffix):
    mesh = read_mesh(made(shared_tmp / f"cube{suffix}", lambda path: write_cube(path, 4.1, 0)))
    body, left = (mesh.regions["body"], "left") if suffix == ".inp" else (1, 1)
    assert measure(mesh, body) == pytest.approx(1)
    assert {x for x, _, _ in group_centres(mesh, left)} == {0}


def write_bent_box(path, dimension, degree, tensor, serendipity):
    """The unit box under the map that adds x^2 to y, which every curved cell holds exactly."""
    with gmsh_session() as gmsh:
        if dimension == 2:
            gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
        else:
            gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.option.setNumber("Mesh.MeshSizeMin", 0.5)
        if tensor:
            gmsh.model.mesh.setTransfiniteAutomatic()
        gmsh.model.mesh.generate(dimension)
        gmsh.option.setNumber("Mesh.SecondOrderIncomplete", serendipity)
        gmsh.model.mesh.setOrder(degree)
        tags, points, _ = gmsh.model.mesh.getNodes()
        for tag, (x, y, z) in zip(tags, points.reshape(-1, 3), strict=True):
            gmsh.model.mesh.setNode(tag, [x, y + x * x, z], [])
        gmsh.write(str(path))


@pytest.mark.parametrize(
    ("cell", "degree", "serendipity"),
    [("triangle", 5, 0), ("quadrilateral", 3, 1), ("tetrahedron", 4, 1), ("hexahedron", 3, 1)],
)
def test_curved_cells_keep_their_shape(shared_tmp, cell, degree, serendipity):
    dimension = 3 if cell.endswith("hedron") else 2
    options = dimension, degree, cell in ("quadrilateral", "hexahedron"), serendipity
    mesh = read_mesh(made(shared_tmp / "bent.msh", lambda path: write_bent_box(path, *options)))
    assert (mesh.basix_cell().name, geometry_element(mesh).degree) == (cell, degree)
    assert measure(mesh) == pytest.approx(1, rel=1e-10)
    # With the map undone, every cell is straight again.
    points = physical_points(mesh, np.outer([0.1, 0.2, 0.3], [1.0, 0.7, 0.4][:dimension]))
    points[..., 1] -= points[..., 0] ** 2
    assert np.abs(np.diff(points, 2, axis=1)).max(initial=0) < 1e-10
    assert mesh.labels.notes == ()


def test_only_a_geo_is_run_as_a_script(shared_tmp):
    script = f'Printf("ran") > "{shared_tmp}/ran";\n'
    for name in ("a.msh", "a.mesh", "a.inp", "a.vtk", "a.vtu", "a.xdmf", "a.txt"):
        assert "Cannot use" in refusal(text_file(shared_tmp / name, script + UNTIDY))
    assert not (shared_tmp / "ran").exists()


def test_gmsh_s_complaints_are_passed_on(shared_tmp):
    assert "line 2" in refusal(text_file(shared_tmp / "a.geo", "a = 1;\nPoint(1) = {0, 0;\n"))
    assert "98" in refusal(text_file(shared_tmp / "a.msh", UNTIDY.replace("10 7 35", "10 98 35")))


def test_a_script_keeps_its_includes_its_own_mesh_and_its_physical_cells(shared_tmp):
    text_file(shared_tmp / "size.txt", "n = 4;\n")
    script = """Include "size.txt";
        Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {5, 0, 0};
        Line(1) = {1, 2}; Line(2) = {2, 3}; Transfinite Curve{1, 2} = n;
        Physical Curve("rod") = {1}; Physical Point("tip") = {2};
        Mesh 1; RefineMesh;"""
    text_file(shared_tmp / "ROD.GEO.opt", f'Printf("ran") > "{shared_tmp}/ran";\n')
    mesh = read_mesh(text_file(shared_tmp / "ROD.GEO", script, "utf-8-sig"))
    assert (global_cells(mesh), mesh.geometry.dim) == (6, 1)
    assert group_centres(mesh, "tip") == [(1,)]
    assert mesh.labels.notes == ("Left out 6 cells that are in no physical group.",)
    assert not (shared_tmp / "ran").exists()


def test_two_materials_is_read_silently_beside_the_user_s_own_gmsh(capfd):
    with gmsh_session() as gmsh:
        gmsh.model.add("mine")
        handler = signal.getsignal(signal.SIGINT)
        mesh = read_mesh(ROOT / "meshes" / "two_materials.geo", COMM)
        assert (gmsh.model.getCurrent(), gmsh.model.getEntities()) == ("mine", [])
        assert signal.getsignal(signal.SIGINT) is handler
    assert capfd.readouterr() == ("", "")
    assert set(mesh.boundaries) == {"bottom", "right", "top", "left"}
    assert measure(mesh, mesh.regions["stiff"]) == pytest.approx(math.pi / 4, rel=1e-5)
    assert measure(mesh, mesh.regions["soft"]) == pytest.approx(6 - math.pi / 4, rel=1e-5)


def test_the_torus_is_a_curved_surface():
    mesh = read_mesh(ROOT / "meshes" / "torus.geo")
    assert (mesh.topology.dim, mesh.geometry.dim) == (2, 3)
    assert mesh.labels.notes == ()
    assert measure(mesh) == pytest.approx(4 * math.pi**2 * 0.4, rel=1e-4)


@pytest.mark.slow
def test_the_ellipsoid_has_a_cavity():
    mesh = read_mesh(ROOT / "meshes" / "ellipsoid_with_cavity.geo")
    assert measure(mesh) == pytest.approx(4 / 3 * math.pi * (1.2 - 0.4**3), rel=1e-4)
    radii = np.linalg.norm(np.subtract(group_centres(mesh, "cavity"), [0.5, 0.1, 0]), axis=1)
    assert radii == pytest.approx(0.4, abs=0.02)
