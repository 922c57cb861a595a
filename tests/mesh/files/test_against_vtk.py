"""Files from VTK's own writers, in every encoding and in pieces, hold the mesh that VTK had."""

import json

import launch
import pytest
from mesh_files import made, measure
from places import TESTS
from pytest import approx

from nmom_fem import read_mesh

pytestmark = pytest.mark.lengthy
FILES = 180


def test_seeded_files(shared_tmp):
    launch.require_pvpython()
    script = TESTS / "support/vtk_writer.py"
    made(shared_tmp, lambda folder: launch.run_pvpython(script, folder, str(FILES)))
    report = json.loads((shared_tmp / "report.json").read_text())
    assert len(report) == FILES
    for path, facts in report.items():
        mesh = read_mesh(path)
        regions = {tag: measure(mesh, int(tag)) for tag in facts["regions"]}
        assert regions == approx(facts["regions"], rel=1e-5), path
        assert measure(mesh) == approx(sum(regions.values())), path
        assert mesh.topology.index_map(0).size_global == facts["vertices"], path
        assert not any("listed before" in n or "partition" in n for n in mesh.labels.notes), path
