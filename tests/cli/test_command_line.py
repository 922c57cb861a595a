"""Exit statuses, what goes to which stream, and the files."""

import json

import launch
import pytest
from exact import HENON
from pytest import approx

pytestmark = pytest.mark.serial

SMALL = ["solve", "henon", "--p", 3, "--l", 2, "--domain", "interval"]
KEYS = """format converged status energy h_norm gradient_norm max_value min_value peak iterations
dofs cells measure ranks morse_index nullity error_estimate asymmetry local_minima problem settings
versions seconds""".split()  # noqa: SIM905


def test_json_is_alone_on_standard_output(tmp_path):
    options = {"PETSC_OPTIONS": "-nmom_pc_type gamg -nmom_misspelt 1"}
    done = launch.cli(*SMALL, "--json", "--out", tmp_path, ranks=2, env=options)
    record = json.loads(done.stdout)
    assert done.returncode == 0
    assert record == json.loads((tmp_path / "result.json").read_text())
    assert set(KEYS) <= set(record)
    assert record["energy"] == approx(HENON["interval", 3, 2].energy, rel=1e-6)
    assert (record["ranks"], record["settings"]["linear_solver"]) == (2, "preonly + gamg")
    assert done.stderr.count("Hénon, p = 3, l = 2") == 1
    (warning,) = record["warnings"]
    assert "nmom_misspelt" in warning and "nmom_pc_type" not in warning
    names = {"solution.xdmf", "solution.h5", "solution.png", "history.csv", "history.png"}
    assert names < {path.name for path in tmp_path.iterdir()}
    refused = launch.cli(*SMALL, "--out", tmp_path)
    assert refused.returncode == 2 and "--force" in refused.stderr
    assert record == json.loads((tmp_path / "result.json").read_text())


def test_without_out_only_the_summary_appears(tmp_path):
    done = launch.cli(*SMALL, "--quiet", cwd=tmp_path)
    assert (done.returncode, done.stderr, list(tmp_path.iterdir())) == (0, "", [])
    assert "converged" in done.stdout and "21.55326" in done.stdout


def test_unconverged_run_exits_with_3_and_can_go_on(tmp_path):
    done = launch.cli(*SMALL, "--method", "steepest", "--max-iterations", 2, "--out", tmp_path)
    assert done.returncode == 3 and "NOT CONVERGED" in done.stdout
    assert json.loads((tmp_path / "result.json").read_text())["converged"] is False
    done = launch.cli(*SMALL, "--restart", tmp_path, "--out", tmp_path, "--json")
    assert done.returncode == 0
    assert json.loads(done.stdout)["energy"] == approx(HENON["interval", 3, 2].energy, rel=1e-6)


@pytest.mark.parametrize(
    ("arguments", "ranks", "cause"),
    [
        ("henon --p 0.5", 2, "p must be above 1"),
        ("henon --p 3 --l -1", 1, "l must be at least 0"),
        ("henon --p 3,5", 1, "decimal point"),
        ("power --p 3 --g 2x", 1, "2*x"),
        ("general --potential exp(u) --domain interval", 2, "past the fold"),
        ("power --p 3 --a k --set k=1 --set m=2", 1, "which no formula uses"),
        ("henon --p 3 --mesh missing.msh", 2, "missing.msh"),
        ("henon --p 3 --refine 30", 1, "GB of memory"),
        ("henon --p 3 --out /dev/null/results", 2, "/dev/null"),
        ("henon --p 3 --restart missing", 1, "missing"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(arguments, ranks, cause, tmp_path):
    done = launch.cli("solve", *arguments.split(), "--quiet", ranks=ranks, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.count("nmom-fem: error:") == 1
    assert cause in done.stderr and "Traceback" not in done.stderr


def test_help_loads_nothing_heavy():
    done = launch.run(["-X", "importtime", "-m", "nmom_fem", "--help"])
    assert done.returncode == 0 and "critical" in done.stdout
    assert "numpy" not in done.stderr and "dolfinx" not in done.stderr


LANE_EMDEN = ["solve", "henon", "--p", 3]


def test_restart_keeps_the_stored_domain_and_boundary(tmp_path):
    launch.cli(*LANE_EMDEN, "--domain", "interval", "--dirichlet", "left", "--out", tmp_path)
    energy, again = HENON["interval", 3, 0].energy, [*LANE_EMDEN, "--restart", tmp_path, "--json"]
    finer = json.loads(launch.cli(*again, "--cells", 300).stdout)
    assert (finer["cells"], finer["energy"]) == (300, approx(energy / 16, rel=1e-7))
    both = json.loads(launch.cli(*again, "--dirichlet", "left", "--dirichlet", "right").stdout)
    assert both["energy"] == approx(energy, rel=1e-7)
    assert both["warnings"] == ["the stored solution has u = 0 on left, and this run on left,right"]


def test_restart_does_not_replace_an_excited_state_unasked(tmp_path):
    launch.cli(*LANE_EMDEN, "--domain", "interval", "--sign-changing", "--out", tmp_path)
    before = (tmp_path / "result.json").read_text()
    done = launch.cli(*LANE_EMDEN, "--restart", tmp_path, "--out", tmp_path)
    assert done.returncode == 2 and "--sign-changing" in done.stderr
    assert (tmp_path / "result.json").read_text() == before


def test_a_study_says_where_its_warnings_hold():
    rough = ["henon", "--p", 3, "--domain", "interval", "--cells", 6, "--quiet"]
    done = launch.cli("sweep", *rough, "--l", "0:20:2")
    assert "warning, at 1 of the 2 points: the mesh does not resolve the peak" in done.stdout
    done = launch.cli("states", *rough, "--count", 3)
    assert "warning, for state 3: the mesh does not resolve the peak" in done.stdout
