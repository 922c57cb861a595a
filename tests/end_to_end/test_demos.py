"""Each demo runs, and its numbers meet values found in another way."""

import json
import math

import exact
import launch
import nbclient
import nbformat
import numpy as np
import pytest
import spectra
from exact import BALL, DISK, HENON, NLSE, SQUARE, SQUARE_MEDIAN_ENERGY, SYMMETRIC_SADDLES, TOWNES
from places import ROOT
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import nmom_fem as nm

pytestmark = pytest.mark.serial

DEMOS = ROOT / "demos"


@pytest.fixture(params=[1, pytest.param(2, marks=pytest.mark.exhaustive)])
def demo(request, tmp_path):
    """Runs a demo, and gives its records by the names of their folders."""

    def run(name, index=1):
        done = launch.run([DEMOS / f"{name}.py"], ranks=request.param, timeout=500, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        assert "does not resolve" not in done.stdout
        paths = (tmp_path / "results" / name).glob("*/result.json")
        paths = [*paths, *tmp_path.glob(f"results/{name}/result.json")]
        records = {path.parent.name: json.loads(path.read_text()) for path in paths}
        for record in records.values():
            assert record["converged"] and record["ranks"] == request.param
            if index is not None:
                assert record["morse_index"] == (index if record["settings"]["verify"] else None)
            assert done.stdout.count(f"energy {record['energy']:.8g}") == 1
        return records

    return run


def energies(records):
    return {name: record["energy"] for name, record in records.items()}


def robin_energy(beta):
    """Of the radial solution on the disk, by shooting with u, u′ and ∫ u⁴/4."""

    def slope(r, y):
        return [y[1], -y[1] / r - y[0] ** 3, math.pi / 2 * r * y[0] ** 4]

    def shot(height):
        return solve_ivp(slope, (1e-8, 1), [height, 0, 0], "DOP853", rtol=1e-11, atol=1e-12).y[
            :, -1
        ]

    return shot(brentq(lambda height: shot(height) @ [beta, 1, 0], 0.1, 3.6))[2]


@pytest.mark.slow
def test_nlse_square(demo):
    known = {"lambda_-4": NLSE[0].energy, "lambda_10": NLSE[1].energy}
    assert energies(demo("nlse_square")) == approx(known, rel=1e-4)


def test_henon_interval(demo):
    records = demo("henon_interval")
    known = {f"l_{l}": HENON["interval", 3, l].energy for l in (1, 2)}
    known["even"] = SYMMETRIC_SADDLES["interval", 3, 2]
    assert energies(records) == approx(known, rel=1e-6)
    assert records["l_1"]["asymmetry"] < 1e-4 < 0.1 < records["l_2"]["asymmetry"]


@pytest.mark.slow
def test_henon_disk(demo):
    records = demo("henon_disk")
    assert energies(records) == approx(
        {f"l_{l}": HENON["disk", 3, l].energy for l in (0.5, 1)}, rel=1e-4
    )
    assert (records["l_0.5"]["nullity"], records["l_1"]["nullity"]) == (0, 1)


@pytest.mark.slow
def test_unstructured_3d(demo):
    """A larger domain has a lower energy, and a ball's energy goes as 1/radius."""
    (record,) = demo("unstructured_3d").values()
    # The solid lies in a ball of radius 1.5, and holds one of radius 0.68 about (-0.58, 0, 0).
    assert BALL / 1.5 < record["energy"] < BALL / 0.68
    assert record["measure"] == approx(4 / 3 * math.pi * (1.5 * 0.8 - 0.4**3), rel=1e-4)
    assert math.dist(record["peak"], (-0.58, 0, 0)) < 0.2


@pytest.mark.slow
def test_coupled_system(demo):
    assert energies(demo("coupled_system")) == approx({"b_3": DISK / 2, "b_0.5": DISK}, rel=1e-5)


@pytest.mark.slow
def test_robin_boundary(demo):
    known = {f"beta_{beta}": robin_energy(beta) for beta in (1, 10)}
    assert energies(demo("robin_boundary")) == approx(known, rel=1e-5)


@pytest.mark.slow
def test_piecewise_diffusion(demo):
    records = demo("piecewise_diffusion")
    assert records["k_1"]["energy"] == approx(1.5 * SQUARE, rel=1e-4)
    # Stiffening raises the energy, but not to that of the half plate clear of the inclusion.
    assert records["k_1"]["energy"] < records["k_5"]["energy"] < 1.5 * SQUARE_MEDIAN_ENERGY / 2
    assert records["k_5"]["peak"][0] < 0


@pytest.mark.slow
def test_curved_surface(demo):
    records = demo("curved_surface")
    assert records["a_0.25"]["energy"] == approx(0.25**2 / 4 * 4 * math.pi**2 * 0.4, rel=1e-4)
    # Positive curvature lowers the plane's energy, by a share of less than curvature / a.
    spike, curvature = records["a_9"], 1 / (0.4 * 1.4)
    assert 1 - curvature / 9 < spike["energy"] / (9 * TOWNES) < 1
    assert math.hypot(*spike["peak"][:2]) == approx(1.4, abs=0.01)


@pytest.mark.slow
def test_nucleation(demo):
    (corner,) = demo("nucleation").values()
    whole = nm.barrier(exact.double_well("ball", 100, 20, radial=2, size=3), accuracy=1e-7)
    assert corner["barrier"] == approx(whole.barrier / 4, rel=1e-6)


@pytest.mark.slow
def test_two_solutions(demo):
    records, case = demo("two_solutions", index=None), exact.WITH_BASE[1]
    assert energies(records) == approx({"stable": case.facts["base"], "saddle": case.energy}, 1e-6)
    assert [records[name]["morse_index"] for name in ("stable", "saddle")] == [0, 1]


@pytest.mark.slow
def test_indefinite_operator(demo):
    known = {f"a_{case.parameters['a']}": case.energy for case in exact.INDEFINITE[:2]}
    assert energies(demo("indefinite_operator", index=None)) == approx(known, rel=1e-6)


@pytest.mark.slow
def test_whole_plane(demo):
    assert energies(demo("whole_plane")) == approx({"whole_plane": TOWNES}, rel=1e-6)


@pytest.mark.slow
def test_any_dimension(demo):
    found = energies(demo("any_dimension"))
    assert found["space_5"] == approx(exact.RADIAL[3].energy, rel=1e-8)
    assert found["critical"] == approx(exact.RADIAL[6].energy, rel=1e-8)


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_vortex_lattice(demo):
    (record,), case = demo("vortex_lattice", index=0).values(), exact.ROTATING[2]
    assert record["energy"] == approx(case.energy, rel=1e-4)
    assert len(record["vortices"]) == case.facts["vortices"]


@pytest.mark.slow
def test_nonlocal_terms(demo, tmp_path):
    """Kirchhoff's solution is t times the plain one, where 1 + B S t² = t has a double root."""
    (choquard, _), *_ = exact.ROUND_NONLOCAL.values()
    assert energies(demo("nonlocal_terms")) == approx({"choquard": choquard}, rel=1e-8)
    diagram = json.loads((tmp_path / "results/nonlocal_terms/kirchhoff/branches.json").read_text())
    square = nm.solve(nm.henon(nm.domains.interval(), 2)).h_norm ** 2
    assert [e["value"] for e in diagram["branches"][0]["events"]] == approx([1 / 4 / square])


@pytest.mark.slow
def test_instabilities(demo):
    vortex, radii = demo("instabilities")["vortex"], spectra.Radii(2, 9, 60)
    trap, potential = radii.r**2 / 2, vortex["chemical_potential"] + 2 * 0.5
    linear = radii.minus_laplacian(2) / 2 + np.diag(trap - potential)
    f = spectra.newton(
        linear, lambda f: -20 * f**3, lambda f: -60 * f**2, 0.7 * trap * np.exp(-trap)
    )
    known = {
        complex(round(abs(rate.real), 5), round(abs(rate.imag + 0.5 * m), 5))
        for m in range(1, 6)
        for rate in spectra.vortex_rates(radii, trap, 20, potential, f, 2, m)
    }
    known = sorted(known, key=lambda rate: -rate.real or rate.imag)[:6]
    spectra.check_rates(vortex["dynamics"], known, within=1e-3)
    assert known[0].real > 0.1 and known[0].imag > 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "value"),
    [("bratu_branch", exact.BRATU_FOLDS["disk"]), ("henon_branches", exact.CRITICAL_L["disk"][3])],
)
def test_diagram(demo, name, value, tmp_path):
    demo(name)
    first, *_ = json.loads((tmp_path / "results" / name / "branches.json").read_text())["branches"]
    assert first["events"][0]["value"] == approx(value, rel=1e-6)


@pytest.mark.slow
def test_parted_mixture(demo):
    records = demo("parted_mixture", index=None)
    assert energies(records) == approx({"shells": 5.7715, "side_by_side": 5.63244252}, rel=2e-5)
    assert [records[name]["morse_index"] for name in ("shells", "side_by_side")] == [2, 0]


@pytest.mark.slow
def test_ginzburg_landau(demo):
    """The lowest state is a ring of single vortices, into which the giant one splits."""
    lowest, giant = map(demo("ginzburg_landau", index=None).get, ("lowest", "giant"))
    assert [vortex["charge"] for vortex in lowest["vortices"]] == [1] * giant["problem"]["winding"]
    assert np.ptp([np.hypot(*vortex["at"]) for vortex in lowest["vortices"]]) < 0.01
    assert (lowest["morse_index"], lowest["nullity"]) == (0, 2)
    assert giant["morse_index"] > 0 and giant["energy"] > lowest["energy"]


@pytest.mark.slow
def test_notebook(tmp_path):
    notebook = nbformat.read(DEMOS / "tour.ipynb", as_version=4)
    environment = launch.environment({"IPYTHONDIR": tmp_path, "JUPYTER_RUNTIME_DIR": tmp_path})
    client = nbclient.NotebookClient(
        notebook, timeout=200, resources={"metadata": {"path": tmp_path}}
    )
    client.execute(env=environment)
    shown = [
        output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
    ]
    table = next(data["text/html"] for data in shown if "text/html" in data)
    assert f"{HENON['disk', 3, 1].energy:.6f}"[:6] in table
    assert sum("image/png" in data for data in shown) == 3
