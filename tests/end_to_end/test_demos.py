"""Each demo runs, and its numbers meet values found in another way."""

import json
import math

import launch
import pytest
from places import ROOT
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

pytestmark = pytest.mark.serial

DEMOS = ROOT / "demos"
# Ground energies of -Δu = u³, by ODE shooting and by hp elements in another code.
DISK, BALL, SQUARE, HALF_SQUARE = 10.99035390648, 25.59315013811, 9.440850917193, 53.596203974 / 2
TOWNES = 4 * 1.46261207  # of -Δu + u = u³ in the plane


@pytest.fixture(params=[1, pytest.param(2, marks=pytest.mark.slow)])
def demo(request, tmp_path):
    """Runs a demo, and gives its records by the names of their folders."""

    def run(name):
        done = launch.run([DEMOS / f"{name}.py"], ranks=request.param, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        assert "does not resolve" not in done.stdout
        paths = (tmp_path / "results" / name).rglob("result.json")
        records = {path.parent.name: json.loads(path.read_text()) for path in paths}
        for record in records.values():
            assert record["converged"] and record["ranks"] == request.param
            assert record["morse_index"] == (1 if record["settings"]["verify"] else None)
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


def test_nlse_square(demo):
    exact = {"lambda_-4": 1.474535543421, "lambda_10": 61.4851160694}
    assert energies(demo("nlse_square")) == approx(exact, rel=1e-4)


def test_henon_interval(demo):
    records = demo("henon_interval")
    exact = {"l_1": 8.618857519456, "l_2": 21.55326736136, "even": 22.5700668}
    assert energies(records) == approx(exact, rel=1e-6)
    assert records["l_1"]["asymmetry"] < 1e-4 < 0.1 < records["l_2"]["asymmetry"]


def test_henon_disk(demo):
    records = demo("henon_disk")
    assert energies(records) == approx({"l_0.5": 21.4655349736, "l_1": 35.7457723354}, rel=1e-4)
    assert (records["l_0.5"]["nullity"], records["l_1"]["nullity"]) == (0, 1)


def test_unstructured_3d(demo):
    """A larger domain has a lower energy, and a ball's energy goes as 1/radius."""
    (record,) = demo("unstructured_3d").values()
    # The solid lies in a ball of radius 1.5, and holds one of radius 0.68 about (-0.58, 0, 0).
    assert BALL / 1.5 < record["energy"] < BALL / 0.68
    assert record["measure"] == approx(4 / 3 * math.pi * (1.5 * 0.8 - 0.4**3), rel=1e-4)
    assert math.dist(record["peak"], (-0.58, 0, 0)) < 0.2


def test_coupled_system(demo):
    assert energies(demo("coupled_system")) == approx({"b_3": DISK / 2, "b_0.5": DISK}, rel=1e-5)


def test_robin_boundary(demo):
    exact = {f"beta_{beta}": robin_energy(beta) for beta in (1, 10)}
    assert energies(demo("robin_boundary")) == approx(exact, rel=1e-5)


def test_piecewise_diffusion(demo):
    records = demo("piecewise_diffusion")
    assert records["k_1"]["energy"] == approx(1.5 * SQUARE, rel=1e-4)
    # Stiffening raises the energy, but not to that of the half plate clear of the inclusion.
    assert records["k_1"]["energy"] < records["k_5"]["energy"] < 1.5 * HALF_SQUARE
    assert records["k_5"]["peak"][0] < 0


def test_curved_surface(demo):
    records = demo("curved_surface")
    assert records["a_0.25"]["energy"] == approx(0.25**2 / 4 * 4 * math.pi**2 * 0.4, rel=1e-4)
    # Positive curvature lowers the plane's energy, by a share of less than curvature / a.
    spike, curvature = records["a_9"], 1 / (0.4 * 1.4)
    assert 1 - curvature / 9 < spike["energy"] / (9 * TOWNES) < 1
    assert math.hypot(*spike["peak"][:2]) == approx(1.4, abs=0.01)
