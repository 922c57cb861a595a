"""Mesh files from public projects, where a folder of them lies beside the checkout."""

import json

import pytest
from places import ROOT
from pytest import approx

import nmom_fem as nm
from nmom_fem.mesh.measures import measure
from nmom_fem.mesh.tagged import global_cells

FOLDER = ROOT.parent / "shared" / "meshes"
if not FOLDER.is_dir():
    pytest.skip("the public meshes are not here", allow_module_level=True)
EXPECTED = json.loads((FOLDER / "expected.json").read_text())["meshes"]


@pytest.mark.parametrize("name", EXPECTED)
@pytest.mark.lengthy
def test_file_gives_what_is_expected(name):
    expected, mesh = EXPECTED[name], nm.read_mesh(FOLDER / name)
    assert mesh.topology.dim == expected["dimension"]
    if name == "mixedtriquad.msh":
        assert any("Split" in note for note in mesh.labels.notes)
    else:
        assert global_cells(mesh) == expected["cells"]
    if "measure" in expected:
        assert measure(mesh) == approx(expected["measure"], rel=1e-10)
    if "energy" in expected:
        result = nm.solve(nm.henon(mesh, 3, degree=1), verify=False)
        assert result.energy == approx(expected["energy"], rel=1e-7)


@pytest.mark.lengthy
def test_closed_surface():
    mesh = nm.read_mesh(FOLDER / "surfacesphere_bin.msh")
    with pytest.raises(nm.InputError, match="closed surface"):
        nm.solve(nm.power(mesh, 3, degree=1))
    result = nm.solve(nm.power(mesh, 3, a=0.5, degree=1), verify=False)
    assert result.energy == approx(result.measure / 16, rel=1e-10)


def test_mesh_without_an_interior_node():
    with pytest.raises(nm.InputError, match="no interior node"):
        nm.solve(nm.henon(nm.read_mesh(FOLDER / "my_mesh.xdmf"), 3, degree=1))
