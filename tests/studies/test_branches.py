"""Bifurcation diagrams: their events, their branches and their files."""

import csv
import json
import math

import exact
import pytest
from exact import BRATU_FOLDS
from pytest import approx

import nmom_fem as nm
from nmom_fem import domains
from nmom_fem.mesh.points.evaluation import evaluate_at

slow = pytest.mark.slow
pytestmark = pytest.mark.timeout(900)
QUARTER = math.pi**2 / 4  # the eigenvalues of the interval and of the square are its multiples


def bratu(mesh, span, **options):
    def problem_at(k):
        return nm.general(mesh, "k*exp(u)", constants={"k": k})

    return nm.branch(problem_at, span, parameter="k", stable=True, **options)


def from_zero(mesh, potential, stop, **options):
    def problem_at(k):
        return nm.general(mesh, potential, "-k", constants={"k": k})

    return nm.branch(problem_at, (0, stop), initial=0, **options)


def check_events(branch, expected, accuracy=1e-6):
    """`expected` holds (kind, value, multiplicity)."""
    assert [(e.kind, e.multiplicity) for e in branch.events] == [(k, m) for k, _, m in expected]
    for event, (_, value, _) in zip(branch.events, expected, strict=True):
        assert abs(event.value / value - 1) <= min(accuracy, 3 * event.error_estimate + 1e-9)
        before, after = (point.morse_index for point in branch.points[event.after :][:2])
        assert before != after


def test_fold_with_its_files_and_a_point_as_a_start(shared_tmp):
    mesh = domains.interval(16)
    diagram = bratu(mesh, (0.5, 2), out=shared_tmp)
    (branch,) = diagram.branches
    check_events(branch, [("fold", BRATU_FOLDS["interval"], 1)], accuracy=1e-4)
    first, last, case = branch.points[0], branch.points[-1], exact.WITH_BASE[0]
    assert (first.energy, last.energy) == approx((case.facts["base"], case.energy), rel=1e-3)
    assert (first.morse_index, last.morse_index, last.value) == (0, 1, 0.5)
    assert (branch.parent, "end of its range" in branch.ended) == (None, True)
    stored = json.loads((shared_tmp / "branches.json").read_text())
    assert stored["branches"] == diagram.record()["branches"]
    rows = list(csv.DictReader((shared_tmp / "branches.csv").read_text().splitlines()))
    assert len(rows) == len(branch.points) + 1
    assert (shared_tmp / "branch-0.xdmf").read_text().count("<Time ") == len(branch.points)
    assert (shared_tmp / "branches.png").exists()
    folder = shared_tmp / f"branch-0/point-{len(branch.points) - 1:04d}"
    for start in ({"initial": last}, {"restart": folder}):
        assert nm.solve(case.problem(16), **start).energy == approx(last.energy, rel=1e-10)


@pytest.mark.parametrize(
    "domain", [pytest.param(d, marks=slow) for d in ("interval", "disk", "square")]
)
def test_bratus_fold(domain):
    diagram = bratu(getattr(domains, domain)(), (0.1, 4), max_value=2, accuracy=1e-6)
    (branch,) = diagram.branches
    check_events(branch, [("fold", BRATU_FOLDS[domain], 1)])
    assert branch.ended == "max |u| passed 2"


@slow
def test_bratus_branch_winds_in_the_ball():
    (branch,) = bratu(domains.ball(radial=3), (0.1, 4), max_value=13, accuracy=1e-6).branches
    check_events(branch, [("fold", value, 1) for value in exact.BRATU_BALL_FOLDS])


@slow
def test_double_points_just_behind_a_fold():
    (branch,) = bratu(domains.annulus(), (5, 15), max_value=1.45, depth=0, accuracy=1e-6).branches
    double = [("bifurcation", value, 2) for value in exact.BRATU_ANNULUS_BIFURCATIONS]
    check_events(branch, [("fold", BRATU_FOLDS["annulus"], 1), *double])


@pytest.mark.lengthy
def test_side_branches_count_once_and_have_their_folds():
    zero, *sides = from_zero(domains.interval(64), "u^4/4 - u^6/6", 12, accuracy=1e-6).branches
    check_events(zero, [("bifurcation", n**2 * QUARTER, 1) for n in (1, 2)])
    for side, fold in zip(sides, exact.CUBIC_QUINTIC_FOLDS, strict=True):
        check_events(side, [("fold", fold, 1)])
        assert (side.parent, side.points[-1].value) == (0, 12)


@slow
def test_multiplicities_on_the_square():
    (zero,) = from_zero(domains.square(), "u^4/4 - u^6/6", 21, depth=0, accuracy=1e-6).branches
    check_events(zero, [("bifurcation", n * QUARTER, m) for n, m in [(2, 1), (5, 2), (8, 1)]])


@slow
def test_double_point_of_the_square_has_two_families():
    """The nodal line is a median or a diagonal."""
    diagram = from_zero(domains.square(16), "u^4/4 - u^6/6", 14)
    assert [branch.origin for branch in diagram.branches] == [None, 0, 1, 1]


@slow
def test_double_point_of_the_disk_has_one_family():
    _, stable, lopsided = from_zero(domains.disk(), "-u^4/4", 20).branches
    assert stable.points[-1].energy == approx(exact.ALLEN_CAHN, rel=1e-6)
    assert (stable.points[-1].morse_index, lopsided.points[-1].morse_index) == (0, 1)


@pytest.mark.lengthy
@pytest.mark.parametrize("radial", [True, pytest.param(False, marks=slow)])
def test_papers_critical_l_is_the_first_event(radial):
    mesh = domains.ball(64, radial=2) if radial else domains.disk()
    diagram = nm.branch(lambda l: nm.henon(mesh, 3, l), (0, 6), depth=0, accuracy=1e-6)
    expected = [("bifurcation", value, 2) for value in exact.HENON_DISK_BIFURCATIONS]
    check_events(diagram.branches[0], expected)


@pytest.mark.lengthy
def test_pitchfork_is_found_from_its_side_branch():
    mesh = domains.interval(64)
    side, *central = nm.branch(lambda l: nm.henon(mesh, 3, l), (2, 1), accuracy=1e-6).branches
    (event,) = side.events
    assert (event.kind, event.value) == ("bifurcation", approx(exact.CRITICAL_L["interval"][3]))
    ends = {branch.points[-1].value: branch.points[-1].energy for branch in central}
    known = {1: exact.HENON["interval", 3, 1].energy, 2: exact.SYMMETRIC_SADDLES["interval", 3, 2]}
    assert ends == approx(known, rel=1e-5)


@slow
def test_branch_of_prescribed_mass():
    mesh = domains.line()
    (branch,) = nm.branch(lambda b: nm.gpe(mesh, interaction=b), (400, 0)).branches
    energies = branch.points[0].energy, branch.points[-1].energy
    assert energies == approx((exact.CONDENSATES[0].energy, 0.5), rel=1e-5)
    assert ({point.morse_index for point in branch.points}, branch.events) == ({0}, [])


def test_a_mass_as_the_parameter():
    """The cubic soliton of mass M has the energy -M³/96."""
    mesh = domains.line(96)
    diagram = nm.branch(lambda mass: nm.power(mesh, 3, mass=mass), (2, 4))
    (branch,) = diagram.branches
    assert diagram.converged and branch.points[-1].value == 4 and len(branch.points) < 25
    for point in branch.points:
        assert point.energy == approx(-(point.value**3) / 96, rel=1e-3)


def test_a_side_branch_meets_zero_and_does_not_go_back():
    mesh = domains.interval(32)
    first, *others = nm.branch(lambda a: nm.power(mesh, 3, a=a), (0, -5)).branches
    assert [event.value for event in first.events] == approx([-QUARTER], rel=1e-6)
    assert sorted(branch.points[-1].value for branch in others) == [-5, 0]
    assert all(abs(point.energy) < 1e-12 for branch in others for point in branch.points)


@slow
def test_equal_energies_and_heights_do_not_hide_a_branch():
    """A spike in the middle, and two halves at the free ends, are no copies of each other."""
    mesh = domains.interval(32)
    diagram = nm.branch(lambda a: nm.power(mesh, 3, a=a, dirichlet="none"), (0.5, 6))
    ends = [branch.points[-1] for branch in diagram.branches if branch.origin == 1]
    assert ends[0].energy == approx(ends[1].energy, rel=1e-9)
    middles = sorted(evaluate_at(end.u, [0])[0][0, 0] for end in ends)
    assert middles == approx([ends[0].min_value, ends[0].max_value], rel=1e-4)
