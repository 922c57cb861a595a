"""What could change the domain or its tags is understood or named, and no file expands for ever."""

import base64
import gzip
import re
import tracemalloc
import zlib

import h5py
import numpy as np
import pytest
from mesh_files import (
    POINTS,
    SAMPLES,
    TRIANGLES,
    boundary_size,
    group_centres,
    made,
    measure,
    meshio_file,
    refusal,
    text_file,
)
from pytest import approx

from nmom_fem import read_mesh

KEYWORDS = SAMPLES.parent / "keywords"
LEFT, RIGHT = [(0, 0.5)], [(2, 0.5)]
MILLIMETRE = "LENGTH_UNIT() NAMED_UNIT(*) SI_UNIT(.MILLI.,.METRE.)"
OTHER_UNITS = """DATA;
#9001 = ( LENGTH_UNIT() NAMED_UNIT(*) SI_UNIT(.KILO.,.METRE.) );
#9002 = ( LENGTH_UNIT() NAMED_UNIT(*) SI_UNIT(.CENTI.,.METRE.) );
#9003 = LENGTH_MEASURE_WITH_UNIT(LENGTH_MEASURE(91.44),#9002);
#9004 = DIMENSIONAL_EXPONENTS(1.,0.,0.,0.,0.,0.,0.);
#9005 = ( CONVERSION_BASED_UNIT('INCH',#9003) LENGTH_UNIT() NAMED_UNIT(#9004) );
"""


@pytest.fixture
def little_memory():
    tracemalloc.start()
    yield
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**27


def changed(folder, name, old, new):
    text = (KEYWORDS / name).read_text()
    assert old in text
    return text_file(folder / name, text.replace(old, new))


@pytest.mark.parametrize(
    "unit",
    [
        MILLIMETRE,
        MILLIMETRE.replace("MILLI", "DECI"),
        "CONVERSION_BASED_UNIT('yard',#9003) LENGTH_UNIT() NAMED_UNIT(#9004)",
    ],
)
def test_step_unit_is_that_of_the_shape(shared_tmp, unit):
    text = (SAMPLES / "block.step").read_text()
    assert MILLIMETRE in text
    text = text.replace(MILLIMETRE, unit).replace("DATA;\n", OTHER_UNITS)
    assert measure(read_mesh(text_file(shared_tmp / "a.step", text), cells=2)) == approx(2.4)


def test_part_and_assembly_have_their_own_sets():
    mesh = read_mesh(KEYWORDS / "two_sets_one_name.inp")
    assert (group_centres(mesh, "P-1.Set-1"), group_centres(mesh, "Set-1")) == (LEFT, RIGHT)


def test_assembly_names_the_sets_and_nodes_of_its_instance(shared_tmp):
    more = "*Nset, nset=ends\np-1.Set-1, P-1.3, P-1.6, 2\n*Surface, name=s\n*End Assembly"
    mesh = read_mesh(changed(shared_tmp, "two_sets_one_name.inp", "*End Assembly", more))
    assert group_centres(mesh, "ends") == LEFT + RIGHT
    assert "Ignored *SURFACE" in mesh.labels.notes[0]


def test_set_in_a_node_line():
    assert group_centres(read_mesh(KEYWORDS / "set_in_node_line.inp"), "wall") == LEFT + RIGHT


def test_continued_keyword_line():
    mesh = read_mesh(KEYWORDS / "continued_line.inp")
    assert measure(mesh, mesh.regions["all"]) == approx(2)


@pytest.mark.usefixtures("little_memory")
def test_range_is_not_listed(shared_tmp):
    sets = f"wall, generate\n3, {10**15}, 3"
    mesh = read_mesh(changed(shared_tmp, "set_in_node_line.inp", "wall\n3,6", sets))
    assert group_centres(mesh, "wall") == LEFT + RIGHT


def test_block_gives_way_to_a_side_set():
    mesh = read_mesh(KEYWORDS / "block_and_side_set.exo")
    assert (group_centres(mesh, 2), group_centres(mesh, 3)) == ([(0.5, 0.5, 0)], [(0.5, 0.5, 1)])
    assert "Block 2 is group 3" in mesh.labels.notes[0]


def test_sides_of_a_triangle_in_space():
    mesh = read_mesh(KEYWORDS / "shell_sides.exo")
    assert (group_centres(mesh, 7), group_centres(mesh, 8)) == ([(0.5, 0, 0)], [(1, 0.5, 0.5)])


def test_grids_of_a_collection_are_joined(shared_tmp):
    mesh = read_mesh(KEYWORDS / "two_grids.xdmf")
    assert (measure(mesh), boundary_size(mesh), mesh.labels.notes) == (approx(2), 6, ())
    apart = re.sub(
        "<Grid GridType[^>]*>|</Grid>(?=</Domain)", "", (KEYWORDS / "two_grids.xdmf").read_text()
    )
    assert "several different meshes" in refusal(text_file(shared_tmp / "a.xdmf", apart))


def test_tags_of_two_bytes():
    mesh = read_mesh(KEYWORDS / "short_tags.xdmf")
    assert [measure(mesh, tag) for tag in (3, 4)] == approx([1, 1])


@pytest.mark.parametrize("joint", ["2 0 0 3 0 0 3 1 0 2 1 0", "-1 0 0 0 0 0 0 1 0 -1 1 0"])
def test_slit_within_a_piece_stays(shared_tmp, joint):
    path = changed(shared_tmp, "slit_in_a_piece.vtu", "2 0 0 3 0 0 3 1 0 2 1 0", joint)
    assert boundary_size(read_mesh(path)) == 12


def test_hidden_cell_is_left_out(shared_tmp):
    flags = {"vtkGhostType": [np.array([0, 0, 32, 0], np.uint8)]}
    mesh = read_mesh(meshio_file(shared_tmp / "a.vtu", POINTS, [("triangle", TRIANGLES)], flags))
    assert (measure(mesh), mesh.labels.notes) == (approx(1.5), ())


def nastran(folder, cards):
    grids = "".join(f"GRID,{n + 1},,{x},{y},{z}\n" for n, (x, y, z) in enumerate(POINTS))
    return text_file(folder / "a.bdf", f"BEGIN BULK\n{grids}CQUAD4,1,1,1,2,5,4\n{cards}\nENDDATA\n")


@pytest.mark.parametrize(
    ("cards", "said"),
    [
        ("=,*1,=,*1,*1,*1,*1", "replicates"),
        ("CQUAD4,*(1),=,*1,*1,*1,*1", "replicates"),
        ("BEGIN SUPER=1\nCQUAD4,1,1,2,3,6,5", "superelements"),
    ],
)
def test_nastran_cells_that_are_not_listed(shared_tmp, cards, said):
    assert said in refusal(nastran(shared_tmp, cards))


def test_unknown_nastran_element_is_named(shared_tmp):
    mesh = read_mesh(nastran(shared_tmp, "CQPSTN,2,2,2,3,6,5"))
    assert "Ignored the cards CQPSTN;" in mesh.labels.notes[0]


def gmsh_file(folder, *lists):
    names = '$PhysicalNames\n2\n1 1 "wall"\n1 2 "wall"\n$EndPhysicalNames\n'
    nodes = "".join(f"{n + 1} {x} {y} {z}\n" for n, (x, y, z) in enumerate(POINTS))
    text = f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{names}$Nodes\n6\n{nodes}$EndNodes\n"
    for rows in lists:
        text += "\n".join(["$Elements", str(len(rows)), *rows, "$EndElements\n"])
    return read_mesh(text_file(folder / "a.msh", text))


def test_what_gmsh_loses_is_named(shared_tmp):
    left, right = ["1 1 2 1 1 1 4", "2 3 2 3 1 1 2 5 4"], ["3 1 2 2 2 3 6", "4 3 2 3 1 2 3 6 5"]
    whole = gmsh_file(shared_tmp, left + right)
    assert whole.boundaries == {} and "[1, 2] are all called 'wall'" in whole.labels.notes[0]
    assert "2 lists of cells" in gmsh_file(shared_tmp, left, right).labels.notes[0]


def test_zones_are_refused(shared_tmp):
    zone = "NDIME= 2\nNELEM= 1\n5 0 1 2\nNPOIN= 3\n0 0\n1 0\n0 1\nNMARK= 0\n"
    assert "several zones" in refusal(text_file(shared_tmp / "a.su2", f"NZONE= 2\n{zone}{zone}"))


def test_transform_is_named(shared_tmp):
    points = "coord Coordinate {\npoint [\n0 0 0, 1 0 0, 1 1 0\n]\n}"
    faces = f"geometry IndexedFaceSet {{\n{points} coordIndex [\n0, 1, 2, -1\n]\n}}"
    text = f"#VRML V2.0 utf8\nTransform {{\nscale 2 2 2\nchildren Shape {{\n{faces}\n}}\n}}\n"
    assert "transforms" in read_mesh(text_file(shared_tmp / "a.wrl", text)).labels.notes[0]


@pytest.mark.usefixtures("little_memory")
def test_structured_grid(shared_tmp):
    def grid(counts, more=""):
        head = "# vtk DataFile Version 3.0\ngrid\nASCII\nDATASET STRUCTURED_POINTS\n"
        text = f"{head}DIMENSIONS {counts}\nORIGIN 0 0 0\nSPACING 1 1 1\n{more}"
        return text_file(shared_tmp / "a.vtk", text)

    assert "256 MiB" in refusal(grid("4000 4000 1"))
    blanks = "CELL_DATA 2\nFIELD FieldData 1\nvtkGhostType 1 2 unsigned_char\n0 32\n"
    assert "blanked cells" in read_mesh(grid("3 2 1", blanks)).labels.notes[0]


def test_graph_needs_no_inside():
    assert read_mesh(KEYWORDS / "dumbbell.msh").labels.notes == ()


@pytest.mark.usefixtures("little_memory")
def test_packed_file_that_expands_too_far(shared_tmp):
    packed = 40 * gzip.compress(bytes(2**24))
    assert "256 MiB" in refusal(
        made(shared_tmp / "a.msh.gz", lambda path: path.write_bytes(packed))
    )


@pytest.mark.usefixtures("little_memory")
def test_flood_of_includes(shared_tmp):
    text_file(shared_tmp / "0.inp", "**" + 2**22 * " ")
    for level in (1, 2, 3):
        path = text_file(shared_tmp / f"{level}.inp", f"*Include, input={level - 1}.inp\n" * 99)
    assert "*INCLUDE lines would take more" in refusal(path)


@pytest.mark.parametrize(("stated", "said"), [(2**31, "256 MiB"), (96, "not its stated size")])
@pytest.mark.usefixtures("little_memory")
def test_compressed_array_that_expands_too_far(shared_tmp, stated, said):
    block = zlib.compress(bytes(10**6))
    data = base64.b64encode(np.array([1, stated, 0, len(block)], "<u4").tobytes() + block).decode()
    text = (KEYWORDS / "slit_in_a_piece.vtu").read_text()
    text = text.replace('"ascii">2 0 0 3 0 0 3 1 0 2 1 0', f'"binary">{data}')
    text = text.replace("<VTKFile", '<VTKFile compressor="vtkZLibDataCompressor"')
    assert said in refusal(text_file(shared_tmp / "a.vtu", text))


@pytest.mark.usefixtures("little_memory")
def test_array_that_is_only_declared(shared_tmp):
    def write(path):
        with h5py.File(path, "w") as stored:
            stored.create_dataset("x", (10**10, 2), float, chunks=True)

    made(shared_tmp / "a.h5", write)
    old = '"6 2" Format="XML">0 0 1 0 2 0 0 1 1 1 2 1'
    path = changed(shared_tmp, "short_tags.xdmf", old, f'"{10**10} 2" Format="HDF">a.h5:/x')
    assert "256 MiB" in refusal(path)


def test_script_that_does_not_end(shared_tmp, monkeypatch):
    monkeypatch.setenv("NMOM_GMSH_SECONDS", "1")
    assert "did not finish in 1 s" in refusal(text_file(shared_tmp / "a.geo", "Sleep 100;\n"))
