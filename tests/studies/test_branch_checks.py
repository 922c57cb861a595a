"""A diagram draws what exists, whatever its range, and ends for a true reason."""

import json
import math

import exact
import launch
import numpy as np
import pytest
import ufl
from diagrams import along_k, check_indices, last_energies
from dolfinx import fem
from exact import BRATU_FOLDS
from mesh_files import meshio_file, text_file
from pytest import approx

import nmom_fem as nm
from nmom_fem import domains
from nmom_fem.studies.branch.audit import _check_indices

slow = pytest.mark.slow
pytestmark = [pytest.mark.timeout(900), pytest.mark.lengthy]
QUARTER = math.pi**2 / 4


@pytest.mark.parametrize("span", [(1e-6, 1), (0.1, 1e4), (0, 1e7)])
def test_fold_and_its_estimate_do_not_depend_on_the_range(span):
    (branch,) = along_k(domains.interval(4), "k*exp(u)", span, stable=True, max_value=2).branches
    (fold,) = branch.events
    assert 1 < fold.error_estimate / abs(fold.value / BRATU_FOLDS["interval"] - 1) < 3
    assert branch.ended == "max |u| passed 2" and len(branch.points) < 25


def test_branch_toward_an_asymptote_ends_and_says_why():
    diagram = along_k(domains.interval(), "k*exp(u)", (0, 1), stable=True)
    (branch,) = diagram.branches
    assert diagram.converged and "without bound as k tends to 0" in branch.ended
    assert len(branch.points) < 100


@pytest.mark.parametrize("source", [1e-3, 1e-6])
def test_branch_bends_where_a_tiny_source_breaks_a_pitchfork_up(source):
    (branch,) = along_k(
        domains.interval(), f"{source}*u - u^4/4", (0, 4), "-k", stable=True
    ).branches
    assert (branch.events, branch.points[-1].value) == ([], 4) and branch.points[-1].min_value == 0
    assert branch.points[-1].max_value == approx(1.412, abs=2e-3)


def test_start_that_solve_refuses_goes_to_newtons_method():
    mesh = domains.interval(4)
    diagram = along_k(mesh, "(1 - k^2)*u - u^3/3", (0, 2), dirichlet="none", initial=1.1, depth=0)
    first = diagram.branches[0]
    assert (first.points[0].max_value, first.events[0].value) == approx((1, 1))


@slow
@pytest.mark.exhaustive
def test_no_solution_is_drawn_where_brezis_and_nirenberg_have_none():
    mesh = domains.ball(radial=3)
    (branch,) = nm.branch(lambda a: nm.power(mesh, 5, a=a), (-8, -1)).branches
    assert -QUARTER - 0.05 < max(point.value for point in branch.points) < -QUARTER
    assert "no longer resolves" in branch.ended


@slow
def test_spiral_has_only_its_true_folds(shared_tmp):
    diagram = along_k(domains.ball(radial=3), "k*exp(u)", (0.1, 4), stable=True, out=shared_tmp)
    (branch,) = diagram.branches
    check_indices(diagram)
    assert {event.kind for event in branch.events} == {"fold"}
    later = [event.value for event in branch.events[4:]]
    assert later and later == approx(exact.BRATU_BALL_LATER_FOLDS[: len(later)], rel=5e-6)
    assert diagram.refinements and "no longer resolves" in branch.ended
    assert len(list(shared_tmp.glob("branch-0/point-*"))) == len(branch.points)
    assert nm.load(shared_tmp / f"branch-0/point-{len(branch.points) - 1:04d}").dofs > 513


@slow
def test_spiral_of_a_membrane_is_not_closed():
    (branch,) = along_k(domains.ball(radial=2), "k/(1-u)", (0.1, 1), stable=True).branches
    assert {event.kind for event in branch.events} == {"fold"} and "closed" not in branch.ended
    assert branch.events[3].value == approx(0.44409352, rel=1e-6)


@slow
def test_peak_that_the_norm_does_not_see_is_no_failure():
    diagram = along_k(domains.ball(radial=10), "k*exp(u)", (0.1, 20), stable=True)
    (branch,) = diagram.branches
    assert (diagram.converged, branch.events) == (True, [])
    assert branch.points[-1].value == approx(16, rel=1e-5)


@slow
@pytest.mark.exhaustive
def test_collapsing_condensate_is_no_failure():
    mesh = domains.space(radial=3)
    diagram = nm.branch(lambda b: nm.gpe(mesh, interaction=b), (0, -8))
    (fold,) = diagram.branches[0].events
    assert fold.value == approx(-4 * math.pi * 0.575, rel=1e-3)  # N |a| / ℓ at the collapse
    assert diagram.converged and "no longer resolves" in diagram.branches[0].ended


@pytest.mark.parametrize("span", [(0, 2), (2, 0), (-1, 2)])
def test_event_at_zero_and_at_an_end(span):
    diagram = along_k(domains.interval(8), "-u^4/4", span, "-k", "none", initial=0, at=[0, 1e-4, 1])
    zero, side = diagram.branches
    (event,) = zero.events
    assert (event.value, diagram.warnings) == (0, []) and event.error_estimate < 1e-8
    assert {1e-4, 1, 2} <= {point.value for point in side.points}
    assert [p.height for p in side.points] == approx([p.value**0.5 for p in side.points])
    check_indices(diagram)


def test_branch_whose_quadratic_term_vanishes_on_its_mode():
    diagram = along_k(domains.interval(), "-u^3/3", (5, 12), "-k", initial=0)
    assert last_energies(diagram, 12) == approx([-15.53777735, 0])


@slow
def test_both_halves_of_a_transcritical_double_point(shared_tmp):
    script = """Point(1)={0,0,0,0.05}; Point(2)={1,0,0,0.05}; Point(3)={0.5,Sqrt(3)/2,0,0.05};
    Line(1)={1,2}; Line(2)={2,3}; Line(3)={3,1}; Curve Loop(1)={1,2,3}; Plane Surface(1)={1};\n"""
    mesh = nm.read_mesh(text_file(shared_tmp / "triangle.geo", script))
    diagram = along_k(mesh, "u^3/3", (100, 140), "-k", initial=0)
    _, other, _ = last_energies(diagram, 140)
    assert (other, diagram.warnings) == (approx(-478.5, rel=3e-3), [])


@slow
def test_waves_on_one_loop_and_on_both_of_a_dumbbell(shared_tmp):
    count, bridge = 48, 32  # of cells, on loops of length 2π and a bridge of length 4
    angles = 2 * np.pi * np.arange(count) / count
    loop = (1 - np.exp(1j * angles)) * np.pi / count / np.sin(np.pi / count)
    points = np.concatenate([-2 - loop, np.linspace(-2, 2, bridge + 1)[1:-1], 2 + loop])
    right, ring = count + bridge - 1, [*range(count), 0]
    chains = [ring, [0, *range(count, right + 1)], [right + k for k in ring]]
    lines = [chain[k : k + 2] for chain in chains for k in range(len(chain) - 1)]
    corners = np.column_stack([points.real, points.imag, 0 * points.real])
    mesh = nm.read_mesh(meshio_file(shared_tmp / "dumbbell.vtu", corners, [("line", lines)]))
    # This is -u″ + k u = 2 u³, about its constant solution.
    potential = "k*u^2 + sqrt(2*k)*u^3 + u^4/2"
    diagram = along_k(mesh, potential, (0.46, 0.6), dirichlet="none", initial=0)
    events = diagram.branches[0].events
    assert [(e.value, e.multiplicity) for e in events] == [(approx(0.5, rel=1e-5), 2)]
    both, one, constant = last_energies(diagram, 0.6)
    assert constant - both == approx(2 * (constant - one), rel=0.1)


@slow
def test_three_families_leave_the_cubes_triple_point():
    mesh = domains.cube(4, cell_type="hexahedron")
    diagram = along_k(mesh, "-u^4/4", (13, 17), "-k", initial=0)
    assert [branch.points[-1].morse_index for branch in diagram.branches] == [4, 1, 2, 3]
    assert diagram.warnings == []


@slow
@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
def test_dark_soliton_turns_freely_in_a_round_trap(cell_type):
    mesh = domains.square(32, size=12, cell_type=cell_type)
    diagram = along_k(mesh, "-u^4/2", (0.3, 0.5), "0.04*r^2 - 2*k", initial=0)
    _, soliton = diagram.branches
    assert {point.morse_index for point in soliton.points} == {1}
    assert (soliton.points[-1].value, diagram.warnings) == (0.5, [])


@pytest.mark.slow
def test_events_of_a_nonlinearity_on_the_boundary():
    V = fem.functionspace(domains.interval(8), ("Lagrange", 2))
    k = fem.Constant(V.mesh, 0.0)

    def problem_at(value):
        k.value = value
        return nm.Problem(
            V, energy=lambda u: u.dx(0) ** 2 / 2 * ufl.dx + (u**4 / 4 - k * u**2 / 2) * ufl.ds
        )

    diagram = nm.branch(problem_at, (-1, 3), initial=0, depth=2)
    zero, constant, slope, mixed = diagram.branches
    assert [event.value for event in (*zero.events, *slope.events)] == approx([0, 1, 1.5])
    assert [b.points[-1].value for b in (constant, slope, mixed)] == [3, 3, 3]
    assert constant.points[-1].energy == approx(-4.5)


@slow
def test_one_component_or_both_leave_a_double_point():
    V = fem.functionspace(domains.disk(12), ("Lagrange", 2, (2,)))
    k = fem.Constant(V.mesh, 0.0)

    def energy(u):
        wells = (u[0] ** 4 + u[1] ** 4) / 4 - k * ufl.inner(u, u) / 2
        return ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 + wells

    def problem_at(value):
        k.value = value
        return nm.Problem(V, energy=energy, dirichlet="all")

    both, one, zero = last_energies(nm.branch(problem_at, (4, 8), initial=0), 8)
    assert (both, zero) == approx((2 * one, 0)) and one < -1


def test_index_that_no_event_explains_is_named():
    (branch,) = along_k(domains.interval(8), "-u^4/4", (0, 4), "-k", initial=0, depth=0).branches
    assert list(_check_indices(branch)) == []
    branch.events[0].multiplicity = 2
    (text,) = _check_indices(branch)
    assert "from 0 to 1" in text


def test_points_at_given_values_with_their_measure():
    def solve(measure):
        options = {"stable": True, "at": [0.8, 0.878], "measure": measure, "max_value": 3}
        return along_k(domains.interval(32), "k*exp(u)", (0.5, 1), **options).branches[0]

    by_formula, by_ufl = solve("k*exp(u)"), solve(lambda u: u.dx(0) ** 2 * ufl.dx)
    wanted = [point for point in by_formula.points if point.value in (0.8, 0.878)]
    assert [point.value for point in wanted] == [0.8, 0.878, 0.878, 0.8]
    for point in (*wanted, *by_formula.events):  # the flux through both ends
        flux = 2 * math.sqrt(2 * point.value * math.expm1(point.max_value))
        assert point.measure == approx(flux, rel=1e-5)
    first = by_ufl.points[0]
    assert first.measure / 2 - by_formula.points[0].measure == approx(first.energy)


@slow
def test_carriers_problem_has_a_branch_that_is_joined_to_nothing():
    mesh, force = domains.interval(64), "(2*(1 - x^2)*u + u^2 - 1) / eps^2"
    diagram = nm.branch(
        lambda eps: nm.general(mesh, nonlinearity=force, constants={"eps": eps}),
        (0.32, 0.27),
        count=8,
        depth=0,
    )
    (apart,) = (b for b in diagram.branches if any(event.kind == "fold" for event in b.events))
    assert apart.events[0].value == approx(exact.CARRIER_FOLD, rel=1e-5)
    assert apart.points[0].value == apart.points[-1].value == 0.27
    check_indices(diagram)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"at": [5]}, "outside the range"),
        ({"measure": "u*q"}, "unknown name"),
        ({"measure": 3}, "formula or a function"),
        ({"count": 0}, "count"),
        ({"follow": "eps"}, "a name and a range"),
        ({"follow": ("eps", (1, 1))}, "two different values of eps"),
    ],
)
def test_refusal_names_its_cause(options, cause):
    with pytest.raises(nm.InputError, match=cause):
        along_k(domains.interval(8), "k*exp(u)", (0.5, 1), stable=True, **options)


@slow
@pytest.mark.serial
def test_diagram_on_a_refined_mesh_resumes(tmp_path):
    command = ["branch", "general", "--potential", "k/(1-u)", "--set", "k=0.1:1", "--stable"]
    command += ["--radial", 2, "--out", tmp_path]
    whole = json.loads(launch.cli(*command, "--json").stdout)
    stored = json.loads((path := tmp_path / "branches.json").read_text()) | {"finished": False}
    (branch,) = stored["branches"]
    del branch["points"][branch["events"][3]["after"] :]
    branch["ended"] = None
    path.write_text(json.dumps(stored))
    again = json.loads(launch.cli(*command, "--json", ranks=2).stdout)
    folds = [[event["value"] for event in each["branches"][0]["events"]] for each in (whole, again)]
    assert folds[1] == approx(folds[0], rel=1e-6)
