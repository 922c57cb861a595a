"""Scripts and CAD shapes, which Gmsh meshes, and the slips that their files show."""

import math

import pytest
from mesh_files import SAMPLES, gmsh_session, made, measure, refusal, text_file
from pytest import approx

from nmom_fem.errors import InputError
from nmom_fem.mesh.files import read_mesh
from nmom_fem.mesh.tagged import global_cells

pytestmark = pytest.mark.slow  # each reading starts a process

DISK = 'SetFactory("OpenCASCADE");\nDisk(1) = {0, 0, 0, 1};\nPhysical Curve("rim") = {1};\n'


def save(folder, script, name):
    def write(path):
        with gmsh_session() as gmsh:
            gmsh.merge(str(folder / "source.geo"))
            gmsh.model.mesh.generate(3)
            gmsh.write(str(path))

    text_file(folder / "source.geo", script)
    return made(folder / name, write)


def test_curves_are_solved_on_only_if_no_surface_was_forgotten(shared_tmp):
    assert "Physical Surface" in refusal(text_file(shared_tmp / "a.geo", DISK))
    ring = read_mesh(text_file(shared_tmp / "b.geo", DISK + "Delete{Surface{1};}\n"))
    assert (ring.topology.dim, ring.labels.notes) == (1, ())
    assert "Physical Surface" in read_mesh(save(shared_tmp, DISK, "a.msh2")).labels.notes[0]


@pytest.mark.parametrize("suffix", ["msh2", "msh4"])
def test_a_partitioned_mesh_is_read_whole_and_a_part_is_named(shared_tmp, suffix):
    script = (SAMPLES / "three_parts.geo").read_text().replace("Mesh 2;\nPartitionMesh 3;", "")

    def write(path):
        with gmsh_session() as gmsh:
            gmsh.merge(str(shared_tmp / "a.geo"))
            gmsh.model.mesh.generate(2)
            gmsh.option.setNumber("Mesh.PartitionCreateGhostCells", 1)
            gmsh.model.mesh.partition(3)
            gmsh.option.setNumber("Mesh.MshFileVersion", {"msh2": 2.2, "msh4": 4.1}[suffix])
            gmsh.write(str(path))
            gmsh.option.setNumber("Mesh.PartitionSplitMeshFiles", 1)
            gmsh.write(str(path))

    text_file(shared_tmp / "a.geo", script)
    whole = read_mesh(made(shared_tmp / "a.msh", write))
    assert (measure(whole), whole.labels.notes) == (approx(1.86), ())
    assert list(whole.facet_groups) == [1, 2, 3, 4]
    for part in (1, 3):
        assert "one part of" in " ".join(read_mesh(shared_tmp / f"a_{part}.msh").labels.notes)


@pytest.mark.parametrize(
    ("name", "old", "new", "size"),
    [
        ("block.step", ".MILLI.,.METRE.", "$,.METRE.", 2.4),
        ("panel.iges", "2,2HMM,1,0.01,  ", "1,4HINCH,1,0.01,", 3.9),
    ],
)
def test_lengths_count_as_written_in_any_unit(shared_tmp, name, old, new, size):
    text = (SAMPLES / name).read_text()
    assert old in text
    path = text_file(shared_tmp / name, text.replace(old, new))
    assert measure(read_mesh(path, cells=4)) == approx(size)


def test_cells_sizes_the_mesh_of_a_shape_and_of_nothing_else():
    coarse, fine = (global_cells(read_mesh(SAMPLES / "panel.iges", cells=n)) for n in (10, 30))
    assert 7 < fine / coarse < 11
    with pytest.raises(InputError, match="--refine"):
        read_mesh(SAMPLES / "heat.xdmf", cells=10)
    with pytest.raises(InputError, match="too many"):
        read_mesh(SAMPLES / "block.step", cells=10**4)


def test_solids_that_touch_are_joined_and_round_walls_stay_round(shared_tmp):
    script = """SetFactory("OpenCASCADE"); Mesh.MeshSizeMin = 1;
        Box(1) = {-1, -1, -1, 2, 2, 1}; Cylinder(2) = {0, 0, 0, 0, 0, 1, 0.5};\n"""
    mesh = read_mesh(save(shared_tmp, script, "a.step"), cells=8)
    assert (measure(mesh), mesh.labels.notes) == (approx(4 + math.pi / 4, rel=1e-4), ())
