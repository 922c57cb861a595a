"""The dynamics in sweeps, lists of states, barriers and diagrams, and in their files."""

import csv
import json
import math

import exact
import launch
import meshio
import numpy as np
import pytest
from pytest import approx
from spectra import check_rates

import nmom_fem as nm
from nmom_fem.solver.dynamics import comparison, refinement

slow = pytest.mark.slow


def read_table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.serial
@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=slow)])
def test_sweep_loses_stability_at_the_critical_power(ranks, tmp_path):
    words = ["sweep", "power", "--p", "4.9,4.99,5,5.01,5.1", "--a", 1, "--domain", "line"]
    done = launch.cli(*words, "--dynamics", "schrodinger", "--out", tmp_path, ranks=ranks)
    assert done.returncode == 0, done.stderr
    assert "stable at 4.9 to 5, unstable at 5.01 to 5.1" in done.stdout
    rows = read_table(tmp_path / "sweep.csv")
    assert [row["stable"] for row in rows] == ["true"] * 3 + ["false"] * 2
    # The same pair of rates passes through 0, as the root of p - 5.
    assert float(rows[1]["frequency"]) == approx(float(rows[3]["growth_rate"]), rel=1e-2)
    assert (tmp_path / "point-0004/modes.xdmf").exists()


def test_files_come_and_go_with_the_dynamics(shared_tmp):
    problem = nm.power(nm.domains.line(), 3, 1)
    result = nm.solve(problem, dynamics="heat", out=shared_tmp)
    assert nm.load(shared_tmp).dynamics == result.dynamics
    grid = meshio.read(shared_tmp / "modes.xdmf")
    assert grid.point_data["mode1"].ravel() == approx(np.cosh(grid.points[:, 0]) ** -2, abs=1e-4)
    assert set(grid.point_data) == {"solution", "mode1"} and (shared_tmp / "spectrum.png").exists()
    assert nm.solve(problem, out=shared_tmp, force=True).dynamics is None
    assert not [*shared_tmp.glob("modes.*"), *shared_tmp.glob("spectrum.*")]


@slow
def test_states_of_a_string_without_mass():
    """The state with k humps is the first one, k times as narrow, and so is each of its modes."""
    problem = nm.henon(nm.domains.interval(), 3, degree=3)
    found = nm.states(problem, 3, dynamics="heat")
    for humps, result in enumerate(found, 1):
        growths = [mode["growth"] for mode in result.dynamics["modes"] if mode["growth"] > 0]
        assert len(growths) == result.morse_index == humps
        assert growths[-1] == approx(humps**2 * found[0].dynamics["growth_rate"], rel=1e-6)


@slow
def test_slow_slide_of_a_kink_is_no_symmetry():
    result = nm.barrier(exact.double_well("interval", 25), dynamics="heat")
    assert result.dynamics["growth_rate"] == approx(0.0017, rel=0.03)


@slow
def test_resumed_diagram_has_the_dynamics_of_each_point(shared_tmp):
    mesh, stops = nm.domains.interval(64), []

    def problem_at(k):
        if 3 < k < 4 and not stops:
            stops.append(k)
            raise nm.Stopped("stopped", 15)
        return nm.general(mesh, "k*u^2/2 - u^4/4", constants={"k": k})

    options = {"initial": 0, "dynamics": "wave", "modes": 2, "parameter": "k", "out": shared_tmp}
    with pytest.raises(nm.Stopped):
        nm.branch(problem_at, (1, 4), **options)
    assert json.loads((shared_tmp / "branches.json").read_text())["branches"][0]["points"]
    diagram = nm.branch(problem_at, (1, 4), **options)
    zero, bent = diagram.branches
    for point in zero.points:
        check_rates(
            point.dynamics, np.sqrt(point.value - (math.pi / 2 * np.arange(1, 3)) ** 2 + 0j)
        )
    assert all(point.dynamics["stable"] for point in bent.points)
    rows = [row for row in read_table(shared_tmp / "branches.csv") if row["kind"] == "point"]
    points = zero.points + bent.points
    assert [float(row["growth_rate"]) for row in rows] == [
        p.dynamics["growth_rate"] for p in points
    ]
    last = shared_tmp / f"branch-0/point-{len(zero.points) - 1:04d}"
    assert nm.load(last).dynamics == zero.points[-1].dynamics and (last / "modes.xdmf").exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"dynamics": "schroedinger"}, "one of heat, wave, schrodinger"),
        ({"modes": 3}, "modes needs dynamics"),
        ({"dynamics": "heat", "modes": 0}, "modes must be from 1 to 100"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(nm.InputError, match=cause):
        nm.solve(nm.henon(nm.domains.interval(8), 3), **options)


@slow
def test_modes_of_opposite_energy_with_one_frequency():
    """Without interaction the second state's modes are the others, and two are as far from it."""
    _, second = nm.states(nm.gpe(nm.domains.line()), 2, dynamics="schrodinger", modes=3)
    check_rates(second.dynamics, [1j, 2j, 3j])
    assert [mode["multiplicity"] for mode in second.dynamics["modes"]] == [2, 1, 1]


@slow
def test_state_stays_in_the_list_when_its_modes_are_rough(monkeypatch):
    monkeypatch.setattr(refinement, "_MOST_ROUNDS", 0)
    monkeypatch.setattr(comparison, "_SAFETY", 1e12)
    problem = nm.gpe(nm.domains.line(32))
    with pytest.warns(nm.NotConvergedWarning, match="modes of 2 state"):
        found = nm.states(problem, 2, dynamics="wave", accuracy=1e-8)
    assert [result.energy for result in found] == approx([0.5, 1.5], rel=1e-8)


@slow
@pytest.mark.serial
def test_restart_on_two_ranks_can_widen_the_box(tmp_path):
    words = ["solve", "power", "--p", 2.8, "--a", 1, "--json"]
    assert launch.cli(*words, "--domain", "line", "--out", tmp_path).returncode == 0
    done = launch.cli(*words, "--restart", tmp_path, "--dynamics", "wave", ranks=2)
    result = json.loads(done.stdout)
    assert result["warnings"] == []
    check_rates(result["dynamics"], [math.sqrt(1.9**2 - 1), 1j * math.sqrt(1 - 0.1**2)])
