"""The lowest saddle between two minima, its path, its files and its refusals."""

import json
import math

import h5py
import launch
import numpy as np
import pytest
import ufl
from dolfinx import fem
from exact import BARRIERS, double_well
from mesh_files import unstructured
from pytest import approx

import nmom_fem as nm

pytestmark = pytest.mark.lengthy
KINK = 2 * math.sqrt(2) / 3  # the energy of a free front, for k = 1


def check(result, barrier, within):
    assert result.converged and (result.morse_index, result.warnings) == (1, [])
    assert abs(result.barrier / barrier - 1) < 3 * result.error_estimate + within
    first, last = (end["energy"] for end in result.ends)
    assert (result.path[0], max(result.path), result.path[-1]) == (first, result.energy, last)
    assert result.barrier == result.energy - first


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n == "square")) for n in BARRIERS]
)
def test_reference_barrier(name):
    problem, barrier, within = BARRIERS[name]
    result = nm.barrier(problem(), accuracy=1e-6)
    check(result, barrier, within)
    assert result.error_estimate < 1e-6 and result.nullity == 3 * (name == "droplet")
    assert result.ends[0]["min_value"] < -0.8 and result.ends[1]["max_value"] > 0.8


@pytest.mark.parametrize("k", [20, 23])
def test_soft_saddle_that_is_found_twice_is_no_candidate(k):
    assert nm.barrier(double_well("interval", k), accuracy=1e-6).warnings == []


def test_way_back_has_the_same_saddle(shared_tmp):
    problem, barrier, within = BARRIERS["tilted"]
    nm.solve(problem(), stable=True, out=shared_tmp)
    back = nm.barrier(problem(), between=(shared_tmp, "-1"), accuracy=1e-8)
    check(back, barrier + back.ends[1]["energy"] - back.ends[0]["energy"], within)


def test_saddle_may_be_zero():
    result = nm.barrier(double_well("interval", 2))
    check(result, 1, 1e-10)
    assert max(result.max_value, -result.min_value) < 1e-6


def test_path_leaves_a_symmetric_summit_of_higher_index():
    # Just past k = π²/4, u = 0 has index 2, and the saddle is a faint cosine.
    result = nm.barrier(double_well("interval", 2.6), starts=1)
    gain = (2.6 - math.pi**2 / 4) ** 2 / (3 * 2.6)
    assert (result.morse_index, 1.3 - result.barrier) == (1, approx(gain, rel=0.02))


@pytest.mark.slow
def test_flat_top_gives_the_barrier_and_says_that_its_place_is_none():
    result = nm.barrier(double_well("interval", 200))
    assert (result.barrier, result.morse_index) == (approx(KINK * 200**0.5, rel=1e-6), 1)
    assert ["the top of the path is flat" in text for text in result.warnings] == [True]


@pytest.mark.slow
def test_minima_between_give_a_saddle_each():
    mesh = nm.domains.interval(40)
    washboard = nm.general(mesh, "0.02*cos(2*pi*u) - 0.01*u", dirichlet="none")
    result, shift = nm.barrier(washboard, between=(0, 3)), math.asin(0.01 / (0.04 * math.pi))
    # All are constants.
    summits = [n + 0.5 + shift / (2 * math.pi) for n in range(3)]
    energies = [2 * (0.01 * u - 0.02 * math.cos(2 * math.pi * u)) for u in summits]
    assert [saddle["energy"] for saddle in result.saddles] == approx(energies)
    assert (result.energy, len(result.local_minima)) == (approx(energies[-1]), 4)
    assert np.count_nonzero(np.diff(np.sign(np.diff(result.path)))) == 5


def test_nucleus_forms_where_the_tilt_is_strongest():
    potential = "u*(10 + 130*exp(-((x - 0.3)/0.1)^2)) - 100*(1 - u^2)^2"
    result = nm.barrier(nm.general(nm.domains.interval(), potential), between=(-1, 1))
    assert (result.morse_index, result.peak) == (1, approx([0.3], abs=0.02))


def test_attractive_cloud_crosses_between_two_traps():
    problem = nm.gpe(nm.domains.line(), trap="(x^2 - 4)^2/8", interaction=-2)
    result = nm.barrier(problem, accuracy=1e-8)
    assert (result.morse_index, result.warnings) == (1, [])
    even = nm.solve(problem, initial="exp(-x^2/8)", verify=False)
    assert (result.energy, result.mass) == (approx(even.energy, rel=1e-6), approx(1))
    assert result.ends[0]["energy"] == approx(nm.solve(problem).energy, rel=1e-6)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_robin_ends_and_varying_diffusion():
    mesh = nm.domains.interval(128)
    x, (left, right) = ufl.SpatialCoordinate(mesh)[0], map(mesh.boundaries.get, ("left", "right"))

    def energy(u):
        bulk = (1 + 0.6 * ufl.cos(5 * x + 0.4)) * u.dx(0) ** 2 / 2 + 30 * (1 - u**2) ** 2 - u / 2
        return bulk * ufl.dx + (u**2 - 1.5 * u) * ufl.ds(left) + 0.7 * u * ufl.ds(right)

    problem = nm.Problem(fem.functionspace(mesh, ("Lagrange", 3)), energy=energy)
    result = nm.barrier(problem, between=(-1, 1), accuracy=1e-7)
    assert (result.energy, result.warnings) == (approx(11.678107658223, rel=1e-9), [])
    assert len(result.saddles) == 3


@pytest.mark.slow
def test_system_turns_one_component_at_a_time():
    space = fem.functionspace(nm.domains.interval(64), ("Lagrange", 3, (2,)))

    def energy(u):
        wells = 25 * (1 - u[0] ** 2) ** 2 + 2 * (1 - u[1] ** 2) ** 2
        return ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 + wells / 4

    problem = nm.Problem(space, energy=energy, dirichlet="none")
    result = nm.barrier(problem, between=([-1, -1], [1, 1]))
    assert sorted(each["energy"] for each in result.saddles) == approx([1, 4.7140044], rel=1e-6)


@pytest.mark.slow
def test_diameter_of_a_users_disk(shared_tmp):
    mesh = unstructured(shared_tmp, "Disk", 0.12)
    own = nm.barrier(nm.general(mesh, "-5*(1 - u^2)^2", dirichlet="none"))
    built_in = nm.barrier(double_well("disk", 20, cells=16, degree=3))
    assert own.barrier == approx(built_in.barrier, rel=5e-3)
    assert (own.morse_index, own.nullity) == (built_in.morse_index, built_in.nullity) == (1, 1)


@pytest.mark.slow
def test_files_come_and_go_with_the_result(shared_tmp):
    problem = double_well("interval", 100, 10, cells=64)
    result = nm.barrier(problem, out=shared_tmp)
    assert nm.load(shared_tmp).record() == result.record()
    assert (shared_tmp / "path.xdmf").read_text().count("<Time ") == len(result.path) > 10
    with h5py.File(shared_tmp / "path.h5") as frames:
        assert frames["u-0"][:].max() == approx(result.ends[0]["max_value"])
        assert frames[f"u-{len(result.path) - 1}"][:].max() == approx(result.ends[1]["max_value"])
    again = nm.barrier(problem, restart=shared_tmp, out=shared_tmp)
    assert (again.barrier, "path" in again.seconds) == (approx(result.barrier, rel=1e-10), False)
    assert (shared_tmp / "path.png").exists()
    nm.solve(problem, stable=True, out=shared_tmp, force=True)
    assert not list(shared_tmp.glob("path.*"))


@pytest.mark.serial
def test_users_own_path_picture_stays(tmp_path):
    (tmp_path / "path.png").write_text("mine")
    for _ in range(2):
        nm.solve(nm.henon(nm.domains.interval(8), 3), out=tmp_path, force=True)
    assert (tmp_path / "path.png").read_text() == "mine"


@pytest.mark.parametrize(
    ("potential", "options", "cause"),
    [
        ("u - u^4/4", {}, "only one minimum"),
        ("-5*(1 - u^2)^2", {"between": (1, 2)}, "the same minimum"),
        ("u^4/4", {"between": (0, "9*(1 - x^2)")}, "descends to no minimum"),
        ("-5*(1 - u^2)^2", {"between": "-1 1"}, "two states"),
        ("-5*(1 - u^2)^2", {"verify": False}, "no-verify"),
        ("-5*(1 - u^2)^2", {"stable": True}, "stable"),
    ],
)
def test_refusal_names_its_cause(potential, options, cause):
    with pytest.raises(nm.InputError, match=cause):
        nm.barrier(nm.general(nm.domains.interval(32), potential), **options)


@pytest.mark.serial
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.slow
def test_command_takes_signed_formulas(ranks):
    equation = ["general", "--potential", "10*u - 25*(1 - u^2)^2", "--domain", "interval"]
    options = ["--dirichlet", "none", "--between", "-1 + x/9", "-(-1)", "--json"]
    done = launch.cli("barrier", *equation, *options, ranks=ranks)
    assert json.loads(done.stdout)["barrier"] == approx(BARRIERS["tilted"][1], rel=1e-6)
