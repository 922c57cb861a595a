import numpy as np
import pytest
from dolfinx import mesh as dolfinx_mesh
from mesh_files import (
    COMM,
    POINTS,
    TRIANGLES,
    boundary_size,
    cells_in_file_order,
    group_centres,
    measure,
    meshio_file,
    refusal,
)

from nmom_fem.errors import InputError
from nmom_fem.mesh.files import read_mesh
from nmom_fem.mesh.files.rows import number_rows
from nmom_fem.mesh.quality import check_cells
from nmom_fem.mesh.tagged import global_cells

CUBE = [[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]


@pytest.fixture(params=["a.vtu", "a.xdmf"])
def path(request, shared_tmp):
    """One format that rank 0 reads, and one that all ranks read in parts."""
    return shared_tmp / request.param


def triangles(path, points=POINTS, cells=TRIANGLES):
    return meshio_file(path, points, [("triangle", cells)])


def test_duplicates_and_orphans_are_dropped_and_the_rest_keeps_its_order(path):
    mesh = read_mesh(
        triangles(path, [[9, 9, np.nan], *POINTS], 1 + np.array([*TRIANGLES, [4, 0, 1]]))
    )
    assert np.array_equal(cells_in_file_order(mesh), POINTS[TRIANGLES])
    assert (mesh.geometry.dim, mesh.cell_tags, mesh.facet_groups) == (2, None, {})
    assert [note.split()[:2] for note in mesh.labels.notes] == [["Ignored", "1"], ["Dropped", "1"]]


def test_one_cell_on_any_number_of_ranks(path):
    tags = {"tag": [np.array([3])]}
    mesh = read_mesh(meshio_file(path, CUBE, [("hexahedron", [range(8)])], tags))
    assert measure(mesh, 3) == pytest.approx(1)


@pytest.mark.parametrize(
    ("points", "dimension", "area", "note"),
    [
        (POINTS + np.array([0, 0, 5]), 2, 2, "z = 5"),
        (POINTS[:, [0, 2, 1]], 3, 2, ""),
        (POINTS[:, [0, 1, 1]], 3, 2 * 2**0.5, ""),
        (POINTS[:, [0, 1, 1]] * 1e-20, 3, 2e-40 * 2**0.5, ""),
        (POINTS + 1e-7 * POINTS[:, [2, 2, 0]], 3, 2, "z varies by 2.0e-07"),
    ],
)
def test_only_a_constant_z_is_dropped(path, points, dimension, area, note):
    mesh = read_mesh(triangles(path, points))
    assert (mesh.geometry.dim, measure(mesh) / area) == (dimension, pytest.approx(1))
    assert [note in each for each in mesh.labels.notes] == [True] * bool(note)


def test_lines(path):
    straight = read_mesh(meshio_file(path, POINTS[:3], [("line", [[0, 1], [2, 1]])]))
    assert (straight.geometry.dim, measure(straight)) == (1, pytest.approx(2))
    branching = read_mesh(meshio_file(path, POINTS, [("line", [[0, 1], [1, 2], [1, 4]])]))
    assert (branching.geometry.dim, measure(branching)) == (2, pytest.approx(3))


def test_a_quadrilateral_is_split_at_its_reflex_corner(path):
    points = [[0, 0], [2, 0], [0.5, 0.5], [0, 2], [1, -1]]
    cells = [("quad", [[1, 2, 3, 0]]), ("triangle", [[0, 1, 4]])]
    mesh = read_mesh(meshio_file(path, points, cells, {"tag": [[1], [2]]}))
    assert (global_cells(mesh), measure(mesh, 1)) == (3, pytest.approx(1))
    assert mesh.labels.notes == ("Split 1 quadrilaterals into triangles.",)


def test_curved_mixed_cells_stay_curved(shared_tmp):
    points = [*CUBE[:4], [0.5, -0.3, 0], [1, 0.5, 0], [0.5, 1, 0], [0, 0.5, 0]]
    points += [[2, 0, 0], [1.5, 0, 0], [1.5, 0.5, 0]]
    cells = [("quad8", [range(8)]), ("triangle6", [[1, 8, 2, 9, 10, 5]])]
    mesh = read_mesh(meshio_file(shared_tmp / "a.vtu", points, cells))
    assert (measure(mesh), boundary_size(mesh)) == (pytest.approx(1.7), 5)


@pytest.mark.parametrize("seed", range(6))
def test_mixed_solids_are_split_face_to_face_however_they_are_numbered(shared_tmp, seed):
    points = np.array([*CUBE, [0.5, 0.5, 2], [2, 0, 0], [2, 0, 1], [0.5, -1, 2]])
    number = np.random.default_rng(seed).permutation(len(points))
    cells = {
        "hexahedron": range(8),
        "pyramid": [4, 5, 6, 7, 8],
        "wedge": [1, 9, 2, 5, 10, 6],
        "tetra": [4, 5, 8, 11],
        "quad": [0, 1, 2, 3],
    }
    blocks = [(kind, number[[list(nodes)]]) for kind, nodes in cells.items()]
    tags = {"tag": [[tag] for tag in range(1, 6)]}
    mesh = read_mesh(meshio_file(shared_tmp / "a.vtu", points[np.argsort(number)], blocks, tags))
    assert [measure(mesh, tag) for tag in (1, 2, 3, 4)] == pytest.approx([1, 1 / 3, 1 / 2, 1 / 4])
    assert boundary_size(mesh) == 8 + 3 + 6 + 3
    assert len(group_centres(mesh, 5)) == 2


def test_mixtures_that_cannot_be_joined_are_refused(shared_tmp):
    cells = [("hexahedron", [range(8)]), ("tetra", [[4, 5, 6, 8], [4, 6, 7, 8]])]
    assert "pyramids" in refusal(meshio_file(shared_tmp / "a.vtu", [*CUBE, [0, 0, 2]], cells))
    cells = [("triangle", TRIANGLES), ("triangle6", [range(6)])]
    assert "order 1 and 2" in refusal(meshio_file(shared_tmp / "b.vtu", POINTS, cells))


def test_loose_cells_are_joined_despite_rounding(path):
    corners = POINTS[TRIANGLES].reshape(-1, 3) * (1 + 1e-7 * np.arange(12)[:, None])
    mesh = read_mesh(triangles(path, corners, np.arange(12).reshape(4, 3)))
    assert boundary_size(mesh) == 6
    assert mesh.labels.notes == ("Cells were listed without sharing nodes: merged 6 duplicates.",)


def test_cubic_cells_with_their_own_nodes_on_a_shared_edge(shared_tmp):
    lattice = np.array(
        [[0, 0], [3, 0], [0, 3], [1, 0], [2, 0], [2, 1], [1, 2], [0, 2], [0, 1], [1, 1]]
    )
    points, cells = np.concatenate([lattice, 3 - lattice]) / 3, np.arange(20).reshape(2, 10)
    cells[1, 1:3] = 2, 1
    path = shared_tmp / "a.vtu"
    mesh = read_mesh(meshio_file(path, points, [("VTK_LAGRANGE_TRIANGLE", cells)]))
    assert (measure(mesh), boundary_size(mesh)) == (pytest.approx(1), 4)
    points[15] += 0.05
    assert "disagree" in refusal(meshio_file(path, points, [("VTK_LAGRANGE_TRIANGLE", cells)]))


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ([*TRIANGLES, [0, 1, 2]], "1 cell(s), one of them at (1, 0), are degenerate"),
        ([*TRIANGLES, [2, 5, 5]], "node twice"),
        ([*TRIANGLES, [0, 1, 3]], "overlap"),
        ([*TRIANGLES, [1, 4, 2]], "overlap"),
        ([*TRIANGLES, [0, 1, 6]], "not among"),
        ([*TRIANGLES, [0, 1, -1]], "not among"),
    ],
)
def test_faulty_cells_are_refused(path, cells, words):
    assert words in refusal(triangles(path, cells=cells))


def test_tangled_and_infinite_cells_are_refused(path):
    assert "tangled" in refusal(meshio_file(path, CUBE[:4], [("quad", [[0, 1, 3, 2]])]))
    points = [[0, 0], [1, 0], [0, 1], [0.5, 0.6], [0.5, 0.5], [0, 0.5]]
    assert "tangled" in refusal(meshio_file(path, points, [("triangle6", [range(6)])]))
    assert "finite" in refusal(triangles(path, np.where(POINTS == 2, np.inf, POINTS)))


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_check_cells_passes_graded_meshes_and_finds_a_fold(cell):
    kind, ghosts = dolfinx_mesh.to_type(cell), dolfinx_mesh.GhostMode.shared_facet
    if cell.endswith("hedron"):
        mesh = dolfinx_mesh.create_unit_cube(COMM, 4, 4, 4, kind, ghost_mode=ghosts)
    else:
        mesh = dolfinx_mesh.create_unit_square(COMM, 4, 4, kind, ghost_mode=ghosts)
    x, uniform = mesh.geometry.x, mesh.geometry.x.copy()
    x[:] = 1e-30 * uniform**14
    check_cells(mesh)
    x[:] = uniform
    x[:, 0] = np.abs(x[:, 0] - 0.5)
    with pytest.raises(InputError, match="overlap"):
        check_cells(mesh)
    x[:, 0] = np.minimum(uniform[:, 0], 0.75)
    with pytest.raises(InputError, match="degenerate"):
        check_cells(mesh)


def test_rows_too_wide_for_one_integer_are_still_told_apart():
    rows = np.random.default_rng(0).integers(0, 3, (500, 5)) * 2**60
    assert np.array_equal(
        number_rows(rows), np.unique(rows, axis=0, return_inverse=True)[1].ravel()
    )
