"""The reduced version of every demo of the paper, on two ranks, with its numbers."""

import csv

import launch
import pytest
from exact import CRITICAL_L, CRITICAL_TOLERANCE, HENON, NLSE
from matplotlib.image import imread
from places import ROOT

pytestmark = pytest.mark.serial

DEMOS = ROOT / "demos" / "paper"

ENERGIES = {
    "nlse": {tuple(case.parameters.values()): case.energy for case in NLSE[:2]},
    "henon_interval": {key: HENON["interval", *key].energy for key in [(3, 1), (3, 2)]},
    "henon_disk": {key: HENON["disk", *key].energy for key in [(2, 1.7), (3, 1)]},
}
CRITICAL = {
    domain: ({p: known[p] for p in (2, 3) if p in known}, CRITICAL_TOLERANCE[domain])
    for domain, known in CRITICAL_L.items()
}


def demo(name, out):
    done = launch.run([DEMOS / f"{name}.py", "--quick", "--out", out], ranks=2)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def table(path):
    def value(text):
        try:
            return float(text)
        except ValueError:
            return text

    with path.open(newline="") as file:
        return [{name: value(text) for name, text in row.items()} for row in csv.DictReader(file)]


def check_line_search_table(out):
    (row,) = table(out / "tables/line_search.csv")
    assert (row["p"], row["l"]) == (3, 2)
    for column, published in {"nmom_1": 62, "lmm_1": 221, "nmom_0.1": 661, "lmm_0.1": 45}.items():
        assert row[f"{column}_paper"] == published
        assert row[column] == pytest.approx(published, rel=0.15 if "lmm" in column else 0.05)
    assert max(row["bb"], row["cg"], row["lbfgs"]) < row["nmom_1"]


def check_fixed_step_table(out):
    large, small = table(out / "tables/fixed_step.csv")
    assert [large["nmom"], small["nmom"]] == pytest.approx([111, 1145], rel=0.05)
    assert large["lmm"] == large["lmm_paper"] == "failed"
    assert small["lmm"] == pytest.approx(138, rel=0.15)
    (norms,) = table(out / "tables/norms.csv")
    exact = (HENON["square", 4, 3].energy / (1 / 2 - 1 / 5)) ** 0.5  # from the energy, at p = 4
    assert norms["h_norm_quartic"] == pytest.approx(exact, rel=1e-6)
    assert exact < norms["h_norm_bilinear"] < 1.01 * exact
    assert max(norms["bb"], norms["cg"], norms["lbfgs"]) < large["nmom"]


def check_profiles(out):
    for name, energies in ENERGIES.items():
        rows = table(out / f"profiles/{name}.csv")
        found = {tuple(row.values())[:2]: row["energy"] for row in rows}
        assert found == pytest.approx(energies, rel=1e-5)
        assert all(row["status"] == "converged" for row in rows)
        first, second = (row["asymmetry"] for row in rows)
        assert first == 0
        assert second == 0 if name == "nlse" else second > 0.1
    for name in ("nlse", "henon_interval_p3", "henon_disk"):
        assert imread(out / f"profiles/{name}.png").std() > 0.05


def check_critical_curves(out):
    rows = table(out / "critical/values.csv")
    for domain, (exact, tolerance) in CRITICAL.items():
        found = {row["p"]: row["l"] for row in rows if row["domain"] == domain}
        assert found == pytest.approx(exact, rel=tolerance)
        assert imread(out / f"critical/{domain}/critical.png").std() > 0.05
    # Two points give both fits in closed form.
    fits = {row["name"]: row["value"] for row in table(out / "critical/fits.csv")}
    interval, disk = CRITICAL["interval"][0], CRITICAL["disk"][0]
    k2 = disk[2] / (2 * disk[3])
    expected = [(interval[2] + interval[3] / 2) / 1.25, disk[2] * k2**2, k2]
    assert [fits["k0"], fits["k1"], fits["k2"]] == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_every_demo_gives_its_numbers(tmp_path):
    """One test, so that parallel workers do not each repeat the run."""
    # An earlier, finished run must be replaced.
    earlier = tmp_path / "critical/interval/critical.json"
    earlier.parent.mkdir(parents=True)
    earlier.write_text('{"format": 1, "finished": true, "definition": {}, "points": []}')
    printed = demo("run_all", tmp_path)
    check_line_search_table(tmp_path)
    check_fixed_step_table(tmp_path)
    check_profiles(tmp_path)
    check_critical_curves(tmp_path)
    assert printed.count("Iterations with fixed steps") == 1
    assert "failed" in printed
