"""Sweeps across the bifurcation, and the critical l."""

import csv
from xml.etree import ElementTree

import numpy as np
import pytest
from exact import CRITICAL_L, CRITICAL_TOLERANCE, HENON, error
from pytest import approx

import nmom_fem as nm
from nmom_fem.runtime.forms import jit
from nmom_fem.solver.starts.schedule import StartSchedule


@pytest.mark.parametrize("domain", CRITICAL_L)
def test_critical_l(domain):
    known = CRITICAL_L[domain]
    for point in nm.critical(domain, list(known)).points:
        exact = known[point["p"]]
        found = abs(point["l"] / exact - 1)
        assert max(found, point["error_estimate"]) < CRITICAL_TOLERANCE[domain]
        assert found < 3 * point["error_estimate"] + 1e-9 / exact  # which has nine decimals


@pytest.mark.serial
@pytest.mark.parametrize(
    "domain", ["interval", *(pytest.param(d, marks=pytest.mark.slow) for d in ("disk", "square"))]
)
def test_bisection_agrees_within_its_resolution(domain):
    (point,) = nm.critical(domain, 3, method="bisection").points
    assert abs(point["l"] / CRITICAL_L[domain][3] - 1) < point["error_estimate"] < 3e-3


def test_failed_point_of_a_curve_is_marked():
    lost, found = nm.critical("interval", [1.001, 3]).points
    assert (lost["converged"], lost["l"], found["converged"]) == (False, None, True)


@pytest.mark.parametrize("options", [{}, {"initial": "1 - x^2"}], ids=["search", "even start"])
@pytest.mark.lengthy
def test_sweep_leaves_the_symmetric_branch(options):
    mesh, values = nm.domains.interval(64), [0, 1, 1.2, 1.25, 2]
    points = nm.sweep(lambda l: nm.henon(mesh, 3, l, degree=4), values, parameter="l", **options)
    assert [point.result.asymmetry > 0 for point in points] == [False, False, False, True, True]
    for index in (0, 1, 4):
        assert error(points[index].result, HENON["interval", 3, values[index]].energy) < 1e-8


@pytest.mark.lengthy
def test_sweep_compiles_once(monkeypatch):
    mesh, keys, find = nm.domains.interval(64), [], jit.find_entry
    monkeypatch.setattr(jit, "find_entry", lambda key: keys.append(key) or find(key))
    nm.sweep(lambda p: nm.henon(mesh, p, p / 3, degree=4), [3])
    first = set(keys)
    nm.sweep(lambda p: nm.henon(mesh, p, p / 3, degree=4), [2, 2.7, 6])
    assert first and set(keys) == first


def test_failed_point_is_marked_and_the_sweep_goes_on(shared_tmp):
    mesh = nm.domains.interval(64)
    nm.sweep(lambda p: nm.henon(mesh, p, 2, degree=4), [2, 0.5, 3], parameter="p", out=shared_tmp)
    with (shared_tmp / "sweep.csv").open() as file:
        first, failed, last = csv.DictReader(file)
    assert (failed["status"], "above 1" in failed["error"]) == ("failed", True)
    for row, p in ((first, 2), (last, 3)):
        assert float(row["energy"]) == approx(HENON["interval", p, 2].energy, rel=1e-8)
    times = ElementTree.parse(shared_tmp / "sweep.xdmf").iter("Time")
    assert [float(time.get("Value")) for time in times] == [2, 3]
    assert (shared_tmp / "sweep.png").stat().st_size > 10_000


@pytest.mark.slow
def test_a_fine_sweep_changes_wells_at_the_right_point():
    mesh = nm.domains.interval(64)

    def wells(tilt):
        return nm.power(mesh, 3, a=f"150 + 100*cos(2*pi*x) + {tilt}*x")

    tilts = np.linspace(-8.9, 9.1, 82)
    points = nm.sweep(wells, tilts)
    assert [point.result.peak[0] > 0 for point in points] == [tilt < 0 for tilt in tilts]


def test_starts_take_turns_unless_they_found_a_minimum():
    schedule, turns = StartSchedule(), []
    for _ in range(7):
        turns.append({number for number in range(12) if schedule.picks(number)})
        schedule.move_on([4])
    assert turns[0] == set().union(*turns[1:]) == set(range(12))
    assert all(4 in turn and len(turn) <= 3 for turn in turns[1:])
