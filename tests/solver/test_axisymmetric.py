"""Solids of revolution and states that wind, against radial and full solutions."""

import json
import math

import launch
import meshio
import numpy as np
import pytest
import spectra
import ufl
from dolfinx import fem
from dolfinx.mesh import create_rectangle
from exact import MAGNETIC_SOLITON
from mpi4py import MPI
from places import TESTS
from pytest import approx
from scipy.special import jn_zeros

import nmom_fem as nm

slow = pytest.mark.slow
UNIFORM_FIELD = ["-y/2", "x/2"]


def agree(first, second):
    assert first.energy == approx(second.energy, rel=first.error_estimate + second.error_estimate)
    assert (first.morse_index, first.nullity) == (second.morse_index, second.nullity)


def cylinder(inner=0.0):
    return nm.domains.revolved(create_rectangle(MPI.COMM_WORLD, [[inner, 0], [1, 2]], [6, 6]))


@pytest.mark.parametrize(
    "pose",
    [
        lambda mesh: nm.power(mesh, 3, 1),
        pytest.param(lambda mesh: nm.gpe(mesh, interaction=50, coulomb=3), marks=slow),
        pytest.param(lambda mesh: nm.general(mesh, "0", 1, coulomb=-1), marks=slow),
    ],
)
def test_a_radial_state_in_space_is_axisymmetric(pose):
    solid = nm.solve(pose(nm.domains.space(32, axisymmetric=True)))
    agree(solid, nm.solve(pose(nm.domains.space(radial=3))))
    assert solid.warnings == [] and solid.peak == approx([0, 0, 0], abs=0.02)


@slow
def test_a_peak_on_the_axis_of_a_ball_is_the_full_ground_state():
    solid = nm.solve(nm.henon(nm.domains.ball(24, axisymmetric=True), 2, 4, degree=3))
    agree(solid, nm.solve(nm.henon(nm.domains.ball(10), 2, 4, degree=3)))
    assert (solid.axisymmetric_morse_index, solid.morse_index, solid.nullity) == (1, 1, 2)
    assert solid.asymmetry > 0.5


def test_a_ring_in_a_tube_has_a_higher_full_index():
    result = nm.solve(nm.power(cylinder(0.5), 3, degree=3))
    assert result.axisymmetric_morse_index == 1 and result.morse_index % 2 == 1
    assert result.morse_index > 5 and result.measure == approx(1.5 * math.pi)


@pytest.mark.parametrize("winding", [None, 1, -3])
def test_a_cylinder_has_bessel_modes(winding):
    result = nm.solve(nm.gpe(cylinder(), 0, winding=winding, degree=4))
    zero = jn_zeros(abs(winding or 0), 1)[0]
    assert result.energy == approx((zero**2 + math.pi**2 / 4) / 2, rel=result.error_estimate)
    # Each lower mode of the cylinder counts twice, as it is complex.
    levels = [
        z**2 + (n * math.pi / 2) ** 2
        for m in range(-9, 10)
        for z in jn_zeros(abs(m), 3)
        for n in range(1, 9)
    ]
    assert result.morse_index == 2 * sum(level < 2 * result.energy - 0.01 for level in levels)


def test_any_functional_is_weighted():
    V = fem.functionspace(cylinder(), ("Lagrange", 3))

    def energy(u):
        return ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 - u**4 / 4

    named = nm.solve(nm.power(cylinder(), 3, degree=3))
    agree(named, nm.solve(nm.Problem(V, energy=energy, dirichlet="all")))


def test_formulas_and_callables_are_written_for_the_solid():
    mesh, place = nm.domains.space(24, axisymmetric=True), [[0.3, -0.4, 2.1]]
    for trap in (
        "(x^2 + y^2)/2 + 2*(z - 2)^2",
        lambda x: np.hypot(x[0], x[1]) ** 2 / 2 + 2 * (x[2] - 2) ** 2,
    ):
        result = nm.solve(nm.gpe(mesh, trap, degree=3))
        assert result.energy == approx(2, rel=result.error_estimate)
        assert result.peak == approx([0, 0, 2], abs=0.01)
        assert result(place) == approx(2**0.25 * math.pi**-0.75 * math.exp(-0.135), rel=1e-3)


@pytest.mark.parametrize("domain", [nm.domains.space, nm.domains.ball])
@pytest.mark.parametrize(
    ("a", "is_symmetric"),
    [
        ("exp(-x^2)*exp(-y^2)*sin(z) + sin(r^2) + (x^2 + y^2 < 0.25) + 1/r", True),
        ("(x + y)^2 + (x - y)^2 - 1", True),
        ("x^2 + 1.0001*y^2", False),
        ("x^2", False),
        ("cos(6*atan2(y, x))", False),
        ("1 - exp(-1e5*(x^2 + (y - 0.6)^2 + z^2))", False),
        (lambda x: np.sin(x[1]), False),
        (lambda x: ufl.exp(x[0]), False),
    ],
)
def test_a_coefficient_must_be_symmetric(domain, a, is_symmetric):
    mesh = domain(8, axisymmetric=True)
    if is_symmetric:
        assert nm.power(mesh, 3, a).description["a"] == a
    else:
        with pytest.raises(nm.InputError, match="a is not symmetric about the z axis"):
            nm.power(mesh, 3, a)


@pytest.mark.parametrize(
    ("pose", "cause"),
    [
        (lambda: nm.domains.ball(radial=3, axisymmetric=True), "radial and axisymmetric"),
        (lambda: nm.domains.revolved(nm.domains.square(2)), "reaches x = -1"),
        (lambda: nm.domains.revolved(nm.domains.cube(2)), "3D cells"),
        (lambda: nm.general(cylinder(), "x*u^4"), "potential is not symmetric"),
        (lambda: nm.power(cylinder(), 3, vector_potential=["-y", 0]), "must circle the z axis"),
        (lambda: nm.power(cylinder(), 3, vector_potential=["-y*x", "x*x"]), "not symmetric"),
        (lambda: nm.power(cylinder(), 3, winding=0.5), "whole number"),
        (lambda: nm.gpe(nm.domains.ball(radial=3), winding=1), "winding cannot .* radial 3"),
        (lambda: nm.gpe(nm.domains.ball(radial=2), rotation=0.5), "unless a winding"),
    ],
)
def test_bad_input_is_named(pose, cause):
    with pytest.raises(nm.InputError, match=cause):
        pose()


def test_a_radial_soliton_in_a_field_slides_as_the_full_one_does():
    result = nm.solve(nm.power(nm.domains.space(radial=2), 3, 1, vector_potential=UNIFORM_FIELD))
    assert result.energy == approx(MAGNETIC_SOLITON, rel=result.error_estimate)
    assert (result.morse_index, result.nullity) == (1, 3)


@slow
@pytest.mark.parametrize(("winding", "rotation", "index"), [(1, 0.2, 2), (1, 0.65, 0), (2, 0.5, 4)])
def test_a_vortex_has_the_index_that_the_full_plane_gives_it(winding, rotation, index):
    from nmom_fem.analysis.morse import find_spectrum
    from nmom_fem.analysis.symmetry.symmetries import Symmetries
    from nmom_fem.levels.level import Level
    from nmom_fem.manifolds.sphere import Sphere
    from nmom_fem.problem.metrics import ConvexMetric
    from nmom_fem.solver.starts.given import read_start

    numbers = {"interaction": 20, "rotation": rotation}
    reduced = nm.solve(nm.gpe(nm.domains.space(radial=2), **numbers, winding=winding))
    problem = nm.gpe(nm.domains.plane(16, size=7), **numbers, degree=4)
    start = [f"r^{winding}*{wave}({winding}*atan2(y, x))*exp(-r^2/2)" for wave in ("cos", "sin")]
    full = nm.solve(problem, initial=start, verify=False, tol=1e-5)  # whose symmetry holds it
    with Level(problem, metric=ConvexMetric) as level:
        sphere = Sphere(level)
        point = sphere.point(read_start(sphere, level, full))
        spectrum = find_spectrum(Symmetries(level), sphere, point, 0.0, index)
    assert full.energy == approx(reduced.energy, rel=1e-4)
    assert (
        (spectrum.index, spectrum.nullity) == (reduced.morse_index, reduced.nullity) == (index, 1)
    )
    assert reduced.angular_momentum == approx(winding)


def test_a_doubly_charged_vortex_splits():
    problem = nm.gpe(nm.domains.space(radial=2), interaction=20, winding=2)
    result = nm.solve(problem, dynamics="schrodinger", modes=4)
    radii, potential = spectra.Radii(2, 9), result.chemical_potential
    trap = radii.r**2 / 2
    linear = radii.minus_laplacian(2) / 2 + np.diag(trap - potential)
    f = spectra.newton(
        linear, lambda f: -20 * f**3, lambda f: -60 * f**2, 0.7 * trap * np.exp(-trap)
    )
    first, *_ = modes = result.dynamics["modes"]
    assert first["growth"] > 0.1 and (first["angular_mode"], first["multiplicity"]) == (2, 1)
    for mode, rate in zip(modes, spectra.rates_of(result.dynamics), strict=True):
        known = spectra.vortex_rates(radii, trap, 20, potential, f, 2, mode["angular_mode"])
        assert np.abs(np.abs(known.real) + 1j * np.abs(known.imag) - rate).min() < 1e-5


@pytest.mark.serial
@pytest.mark.parametrize(("cell", "ranks"), [("triangle", 2), ("quadrilateral", 1)])
@pytest.mark.slow
def test_paraview_shows_the_solid_with_its_phase(tmp_path, cell, ranks):
    launch.require_pvpython()
    words = "solve gpe --axisymmetric --winding 2 --size 6,5 --cells 16 --degree 3 --cell-type"
    done = launch.cli(*words.split(), cell, "--out", tmp_path / "out", ranks=ranks, timeout=100)
    assert done.returncode == 0, done.stderr
    grid = meshio.read(path := tmp_path / "out/solution.xdmf")
    x, y, z = grid.points.T
    known = (x + 1j * y) ** 2 * np.exp(-(x**2 + y**2 + z**2) / 2) / (2 * math.pi**1.5) ** 0.5
    shown = grid.point_data["real"] + 1j * grid.point_data["imag"]
    assert np.abs(shown - known).max() < 2e-3
    assert nm.load(tmp_path / "out")(grid.points[::997]) == approx(shown[::997], abs=1e-9)
    launch.run_pvpython(TESTS / "support/paraview_probe.py", tmp_path / "seen.json", path)
    for files in json.loads((tmp_path / "seen.json").read_text()).values():
        assert files[str(path)]["0.0"]["measure"] == approx(360 * math.pi, rel=0.01)
