"""The files in tests/samples/meshes, whose right values were computed without this package."""

import gzip
import json
import os
import shutil

import launch
import pytest
from mesh_files import COMM, SAMPLES, boundary_size, made, measure, refusal, text_file
from pytest import approx

import nmom_fem as nm
from nmom_fem.cli.parser import parse
from nmom_fem.cli.posing import pose_problem
from nmom_fem.mesh.tagged import global_cells

CASES = json.loads((SAMPLES / "expected.json").read_text())["cases"]
SOLVE = ["solve", "henon", "--p", "3", "--l", "0", "--degree", "1", "--mesh"]
BY_GMSH = (".geo", ".msh", ".step", ".brep", ".iges", ".unv")  # each starts a process


def mark_by_cost(names):
    return [pytest.param(name, marks=[pytest.mark.slow] * name.endswith(BY_GMSH)) for name in names]


def says(case, text):
    return any(word in text.lower() for word in case["says"])


@pytest.mark.lengthy
@pytest.mark.parametrize("name", CASES)
def test_the_domain_is_right_or_the_doubt_is_named(name, monkeypatch):
    monkeypatch.chdir(SAMPLES)
    case = CASES[name]
    try:
        mesh = pose_problem(parse([*SOLVE, name, *case.get("args", [])]))().mesh
    except nm.InputError as error:
        assert "says" in case and says(case, str(error).replace(name, "")), error
        return
    if "says" in case:
        assert says(case, " ".join(mesh.labels.notes))
    else:
        assert measure(mesh) == approx(case["measure"], rel=1e-6)
        assert all("no physical group" in note for note in mesh.labels.notes)


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("name", CASES)
def test_the_command_gives_the_expected_answer(name, ranks):
    case = CASES[name]
    done = launch.cli(*SOLVE, name, *case.get("args", []), "--json", ranks=ranks, cwd=SAMPLES)
    if "says" in case:
        assert done.returncode in (0, 2) and says(case, done.stderr.replace(name, ""))
        return
    assert done.returncode == 0, done.stderr
    for key in {"energy", "measure"} & set(case):
        assert json.loads(done.stdout)[key] == approx(case[key], rel=1e-6)


@pytest.mark.serial
def test_a_refusal_comes_with_the_notes_that_explain_it():
    done = launch.cli(*SOLVE, "only_curves.msh", cwd=SAMPLES)
    assert done.returncode == 2 and "add a Physical Surface" in done.stderr


@pytest.mark.lengthy
@pytest.mark.parametrize("name", sorted(path.name for path in (SAMPLES / "vtk").iterdir()))
def test_what_vtk_writes(name):
    mesh = nm.read_mesh(SAMPLES / "vtk" / name)
    assert (measure(mesh), mesh.labels.notes) == (approx(2), ())
    if b"MaterialIDs" in (SAMPLES / "vtk" / name).read_bytes():
        assert measure(mesh, 2) == approx(1)


def describe(path):
    mesh = nm.read_mesh(path)
    sizes = global_cells(mesh), boundary_size(mesh), round(measure(mesh), 9)
    return sizes, list(mesh.facet_groups), mesh.cell_tags is None, mesh.labels.notes


ANY_CASE = """bamg.mesh bent_sheet.stl freefem.msh named_sides.msh patch.obj patch.off plate.bdf
plate.unv string_field.vtk two_ranges.inp wing.1.ele""".split()  # noqa: SIM905
ONE_CASE = """block.step coarse_and_fine.vtu dolfin.xml flat_arrays.xdmf holed_plate.brep
millimetres.geo panel.iges""".split()  # noqa: SIM905


@pytest.mark.lengthy
@pytest.mark.parametrize("name", mark_by_cost(ANY_CASE + ONE_CASE))
def test_line_ends_encodings_and_letter_case_change_nothing(name, shared_tmp):
    expected = describe(SAMPLES / name)
    ways = [("\r\n", "utf-16", str.upper), ("\r", "utf-8-sig", str.lower), ("\n", "utf-16-be", str)]
    for line_end, encoding, recase in ways:
        for part in {name, name.replace(".ele", ".node")}:
            text = (recase if name in ANY_CASE else str)((SAMPLES / part).read_text())
            text_file(shared_tmp / part.upper(), text.replace("\n", line_end), encoding)
        assert describe(shared_tmp / name.upper()) == expected
        COMM.barrier()


@pytest.mark.lengthy
@pytest.mark.parametrize("name", ["dolfin.xml", "bamg.mesh", "lz4.vtu", "freefem.msh"])
def test_the_content_tells_the_format_even_when_packed(name, shared_tmp):
    packed = gzip.compress((SAMPLES / name).read_bytes())
    path = made(shared_tmp / "mesh.txt.gz", lambda path: path.write_bytes(packed))
    assert describe(path) == describe(SAMPLES / name)


@pytest.mark.parametrize("name", ["bent_sheet.stl", "freefem.msh", "patch.ply", "plate.unv"])
def test_half_a_file_is_refused(name, shared_tmp):
    data = (SAMPLES / name).read_bytes()
    path = made(shared_tmp / name, lambda path: path.write_bytes(data[: len(data) // 2]))
    assert "truncated" in refusal(path)


@pytest.mark.parametrize("name", mark_by_cost(["heat.xdmf", "compound.geo"]))
def test_a_folder_named_in_latin_1(name, shared_tmp):
    folder = made(shared_tmp / os.fsdecode(b"pi\xe8ces"), lambda new: shutil.copytree(SAMPLES, new))
    assert measure(nm.read_mesh(folder / name)) == approx(CASES[name]["measure"])
