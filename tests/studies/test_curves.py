"""Folds and bifurcations in two parameters, and their cusps."""

import json
import math
import time

import launch
import pytest
from exact import CRITICAL_L, CUSPS
from pytest import approx

import nmom_fem as nm
from nmom_fem import domains

slow = pytest.mark.slow
pytestmark = [pytest.mark.timeout(900), pytest.mark.lengthy]
IGNITION = "k*exp(u/(1 + eps*u))"


def follow(mesh, force, span, eps, dirichlet="all", **options):
    def problem_at(k, eps):
        constants = {"k": k, "eps": eps}
        return nm.general(mesh, nonlinearity=force, constants=constants, dirichlet=dirichlet)

    return nm.branch(problem_at, span, follow=("eps", eps), depth=0, **options)


@slow
@pytest.mark.parametrize("domain", CUSPS)
def test_cusp_of_ignition(domain):
    mesh = domains.interval(32) if domain == "interval" else domains.ball(32, radial=2)
    fold, *cusp = CUSPS[domain]
    options = {"stable": True, "accuracy": 1e-6, "max_value": 9}
    diagram = follow(mesh, IGNITION, (0.5, 4), (0.1, 0.3), **options)
    (curve,) = diagram.curves
    (found,), first = curve.events, curve.points[0]
    assert (first.value, first.second) == (approx(fold, rel=1e-6), 0.1)
    assert (found.value, found.second) == approx(cusp, rel=3 * found.error_estimate + 1e-8)
    assert diagram.converged and found.kind == "cusp" and found.error_estimate < 1e-6


@slow
@pytest.mark.parametrize("in_source", [False, True])
def test_folds_of_a_cubic_meet_in_its_cusp(in_source):
    """The constants with k = u³ - eps u turn where 27 k² = 4 eps³, whichever is followed."""
    if in_source:
        force, span, second, start = "k*u - u^3 - eps", (2, -1), (0.3, -0.3), 1
    else:
        force, span, second, start = "k + eps*u - u^3", (-1, 1), (1, -1), -1
    diagram = follow(domains.interval(4), force, span, second, "none", stable=True, initial=start)
    (curve,) = diagram.curves
    for point in curve.points:
        source, slope = (point.second, point.value)[:: 1 if in_source else -1]
        assert 27 * source**2 == approx(4 * slope**3, abs=1e-6)
    (cusp,) = curve.events
    assert (cusp.value, cusp.second) == approx((0, 0), abs=1e-6)
    assert curve.points[-1].second == (-0.3 if in_source else 1) and diagram.converged


@pytest.mark.parametrize(
    ("domain", "stop"),
    [
        ("interval", 5),
        pytest.param("interval", 1.5, marks=slow),
        pytest.param("disk", 2, marks=slow),
    ],
)
def test_papers_critical_curve(domain, stop):
    mesh = domains.interval(32) if domain == "interval" else domains.ball(32, radial=2)
    diagram = nm.branch(
        lambda l, p: nm.henon(mesh, p, l),
        (0.3, 1.5),
        follow=("p", (3, stop)),
        depth=0,
        accuracy=1e-6,
    )
    (curve,) = diagram.curves
    first, last = curve.points[0], curve.points[-1]
    assert (first.second, last.second, curve.kind, curve.events) == (3, stop, "bifurcation", [])
    assert (first.value, last.value) == approx((CRITICAL_L[domain][3], CRITICAL_L[domain][stop]))


def test_each_event_has_its_curve():
    """The eigenvalues of the interval times 1 + eps."""
    diagram = follow(domains.interval(32), "k*u/(1 + eps) - u^3", (1, 11), (0, 1), initial=0)
    for number, curve in enumerate(diagram.curves, 1):
        slopes = [point.value / (1 + point.second) for point in curve.points]
        assert slopes == approx([(number * math.pi / 2) ** 2] * len(slopes), rel=1e-4)
    assert [curve.points[-1].second for curve in diagram.curves] == [1, 1]


@pytest.fixture(scope="module")
def tricritical():
    force, start = "k*u + eps*u^3 - u^5", {"stable": True, "initial": 1.2}
    return follow(domains.interval(4), force, (0.1, -0.1), (0.3, -0.3), "none", **start)


@slow
def test_fold_ends_at_a_tricritical_point(tricritical):
    folds = tricritical.curves[0]
    assert tricritical.converged and "meets another event" in folds.ended
    *before, last = folds.points
    assert [p.value for p in before] == approx([-(p.second**2) / 4 for p in before])
    assert 0 < last.second < 0.02


@slow
def test_value_far_below_the_equations_scale_keeps_its_digits(tricritical):
    points = tricritical.curves[0].points
    assert abs(points[-1].value) < 1e-5
    for point in points:
        exact = -(point.second**2) / 4
        assert point.value == approx(exact, rel=min(1e-6, point.error_estimate), abs=0)


def test_source_breaks_a_pitchfork_up():
    diagram = follow(domains.interval(16), "k*u - u^3 + eps", (1, 4), (0, 0.01), initial=0)
    (curve,) = diagram.curves
    assert len(curve.points) == 1 and "does not persist" in curve.ended


@pytest.mark.serial
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--p", 3, "--follow", "q=1:2"], "no number of the equation"),
        (["--p", 3, "--follow", "l=1:2"], "the branch's own parameter"),
        (["--follow", "p=3"], "needs a range"),
        ([], "required: --p"),
    ],
)
def test_command_refuses(options, cause):
    done = launch.cli("branch", "henon", "--l", "0:2", "--domain", "interval", *options)
    assert done.returncode == 2 and cause in done.stderr


@slow
@pytest.mark.serial
def test_killed_curve_begins_again(tmp_path):
    command = ["branch", "general", "--nonlinearity", IGNITION, "--set", "k=0.5:1.5", "--stable"]
    command += ["--domain", "interval", "--follow", "eps=0.22:0.3", "--out", tmp_path]
    process, journal = (
        launch.start(["-m", "nmom_fem", *command, "--quiet"], 2),
        tmp_path / "branches.json",
    )
    while process.poll() is None and not (
        journal.exists() and json.loads(journal.read_text())["curves"]
    ):
        time.sleep(0.02)
    launch.kill(process)
    launch.finish(process)
    assert not json.loads(journal.read_text())["finished"]
    (curve,) = json.loads(launch.cli(*command, "--json").stdout)["curves"]
    (cusp,) = curve["events"]
    assert (cusp["value"], cusp["second"]) == approx(CUSPS["interval"][1:])
    assert ",cusp," in (tmp_path / "branches.csv").read_text()
