"""Real ParaView opens our output in all three of its XDMF readers."""

import json
import math
from unittest.mock import ANY

import launch
import pytest
import xdmf_cases
from places import TESTS
from xdmf_cases import CASES, SERIES

from nmom_fem.mesh.cellwise import components
from nmom_fem.mesh.tagged import global_cells

pytestmark = pytest.mark.serial

RANKS = (1, 3)
ROUND_MEASURES = {"disk": math.pi, "ball": 4 * math.pi / 3, "sphere": 4 * math.pi}


def expected_facts(name):
    u = xdmf_cases.case(name)
    mesh, parts = u.function_space.mesh, components(u.function_space)
    degree, dimension = max(part.element.degree for part in parts), mesh.topology.dim
    names = ["u"] if len(parts) == 1 else ["u0", "u1"]
    values = [u.x.array[part.dofs] for part in parts]
    facts = {
        "cells": global_cells(mesh) * (degree**dimension if degree > 2 else 1),
        "ranges": {
            name: pytest.approx([field.min(), field.max()], abs=1e-13)
            for name, field in zip(names, values, strict=True)
        },
        "measure": pytest.approx(2**dimension, rel=1e-12),
        "straight": True,
    }
    if CASES[name][0] in ROUND_MEASURES:
        # ParaView sums over flat pieces, which fall short of a curved wall.
        facts |= {
            "measure": pytest.approx(ROUND_MEASURES[CASES[name][0]], rel=0.12),
            "straight": ANY,
        }
    if name == "hexahedra 2":
        facts["measure"] = ANY  # ParaView 5.11 cannot integrate over any 27-node hexahedron
    return facts


def test_paraview_opens_moved_results_written_on_one_rank_and_on_three(tmp_path):
    launch.require_pvpython()
    xdmf_cases.write_all(tmp_path / "written" / "1")
    run = launch.run([xdmf_cases.__file__, tmp_path / "written" / "3"], ranks=3, timeout=100)
    assert run.returncode == 0, run.stderr
    moved = (tmp_path / "written").rename(tmp_path / "moved & renamed")
    facts = {name: expected_facts(name) for name in CASES}
    expected = {}
    for folder in (moved / str(ranks) for ranks in RANKS):
        expected |= {str(folder / name / "solution.xdmf"): {"0.0": facts[name]} for name in CASES}
        expected[str(folder / "series.xdmf")] = {str(t): facts[name] for t, name in SERIES.items()}

    report = tmp_path / "report.json"
    launch.run_pvpython(TESTS / "support/paraview_probe.py", report, *expected)
    seen = json.loads(report.read_text())
    assert len(seen) == 3
    for reader, files in seen.items():
        for path, frames in expected.items():
            assert files[path] == frames, (reader, path)
