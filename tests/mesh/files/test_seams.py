"""Parts that are not joined are named, and nothing else is."""

import numpy as np
import pytest
from mesh_files import boundary_size, measure, meshio_file
from scipy.spatial import Delaunay
from scipy.spatial.transform import Rotation

from nmom_fem.mesh.files import read_mesh


def make_box(low, high, count):
    """Lines, quadrilaterals or hexahedra."""
    axes = [np.linspace(a, b, count + 1) for a, b in zip(low, high, strict=True)]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(low))
    numbers = np.arange(len(points)).reshape((count + 1,) * len(low))
    around = [
        (0, 0, 0),
        (1, 0, 0),
        (1, 1, 0),
        (0, 1, 0),
        (0, 0, 1),
        (1, 0, 1),
        (1, 1, 1),
        (0, 1, 1),
    ]
    corners = [numbers[tuple(slice(i, i + count) for i in at[: len(low)])] for at in around]
    return points, np.stack(corners[: 2 ** len(low)], axis=-1).reshape(-1, 2 ** len(low))


def make_ring(inner, outer, count, turn=0.0):
    angles = turn + 2 * np.pi * np.arange(count) / count
    circle, here = np.column_stack([np.cos(angles), np.sin(angles)]), np.arange(count)
    ahead = np.roll(here, -1)
    cells = np.column_stack([here, here + count, ahead + count, ahead])
    return np.concatenate([inner * circle, outer * circle]), cells


def read_parts(folder, *parts, tilted=False):
    starts = np.cumsum([0, *(len(points) for points, _ in parts)])
    points = np.concatenate([np.pad(x, [(0, 0), (0, 3 - x.shape[1])]) for x, _ in parts])
    if tilted:
        points = Rotation.from_rotvec([0.3, 0.5, 0.7]).apply(points).round(5)
    cells = np.concatenate(
        [cells + start for (_, cells), start in zip(parts, starts, strict=False)]
    )
    kind = {2: "line", 3: "triangle", 4: "quad", 8: "hexahedron"}[cells.shape[1]]
    return read_mesh(meshio_file(folder / "a.vtu", points, [(kind, cells)]))


@pytest.mark.parametrize("tilted", [pytest.param(False, marks=pytest.mark.lengthy), True])
@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize(
    ("low", "high", "words"),
    [
        ((1, 0.13, 0.21), (2, 0.9, 0.8), "Cells touch"),
        ((0.7, 0.13, 0.21), (2, 0.9, 0.8), "Parts of the mesh overlap"),
        ((0.4, 0.4, 0.4), (0.45, 0.45, 0.45), "Parts of the mesh overlap"),
        ((1.01, 0, 0), (2, 1, 1), None),
    ],
    ids=["touching", "overlapping", "swallowed", "apart"],
)
def test_two_blocks(shared_tmp, dimension, tilted, low, high, words):
    first = make_box([0] * dimension, [1] * dimension, 3)
    second = make_box(low[:dimension], high[:dimension], 2)
    notes = read_parts(shared_tmp, first, second, tilted=tilted).labels.notes
    assert [note.startswith(words) for note in notes] == [True] * bool(words)


@pytest.mark.parametrize("count", [5, 12, 31])
def test_a_round_seam(shared_tmp, count):
    mesh = read_parts(shared_tmp, make_ring(0.5, 1, count, 0.1), make_ring(1, 2, 12))
    assert "not joined" in mesh.labels.notes[0]


def test_a_slit_stays_open(shared_tmp):
    points, cells = make_box([0, 0], [2, 2], 2)
    cells[0][cells[0] == 1] = 9
    mesh = read_parts(shared_tmp, (np.concatenate([points, points[[1]]]), cells))
    assert boundary_size(mesh) == 10
    assert "(0.5, 1)" in mesh.labels.notes[0]


def test_slivers_and_thin_layers_are_no_seams(shared_tmp):
    points = np.random.default_rng(0).random((300, 2)) ** [1, 6]
    assert read_parts(shared_tmp, (points, Delaunay(points).simplices)).labels.notes == ()
    points, cells = make_box([0, 0], [1, 1], 8)
    assert read_parts(shared_tmp, (points ** [1, 9], cells)).labels.notes == ()


@pytest.mark.parametrize("dimension", [1, 2])
def test_a_junction_is_read_whole_and_without_a_note(shared_tmp, dimension):
    points, cells = make_box([0] * dimension, [1] * dimension, 4)
    points = np.pad(points, [(0, 0), (0, 3 - dimension)])
    arms = [Rotation.from_rotvec([0, angle, 0]).apply(points) for angle in (0, 2, 4)]
    joined, numbers = np.unique(np.concatenate(arms).round(12), axis=0, return_inverse=True)
    all_cells = np.concatenate([cells + arm * len(points) for arm in range(3)])
    mesh = read_parts(shared_tmp, (joined, numbers.ravel()[all_cells]))
    assert (measure(mesh), mesh.labels.notes) == (pytest.approx(3), ())
    assert boundary_size(mesh) == (3 if dimension == 1 else 36)
