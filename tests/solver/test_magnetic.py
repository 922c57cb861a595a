"""Vector potentials and complex fields."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from exact import MAGNETIC_SOLITON
from mesh_files import text_file
from pytest import approx
from scipy.optimize import brentq
from scipy.special import ellipj, ellipk
from spectra import check_rates

import nmom_fem as nm

slow = pytest.mark.slow
SUPERCONDUCTOR = {"potential": "12*(u^2/2 - u^4/4)", "dirichlet": "none"}


def agree(first, second):
    assert first.energy == approx(second.energy, rel=first.error_estimate + second.error_estimate)
    assert (first.morse_index, first.nullity) == (second.morse_index, second.nullity)


@pytest.mark.parametrize(
    "gauge",
    [
        ["-y", 0],
        pytest.param(["2 - y + y*cos(x)", "sin(x)"], marks=slow),
        pytest.param([lambda x: 1 + 0 * x[0], lambda x: np.copy(x[0])], marks=slow),
    ],
)
def test_soliton_is_the_same_in_any_gauge(gauge):
    result = nm.solve(nm.power(nm.domains.plane(20), 3, 1, vector_potential=gauge, degree=4))
    assert result.energy == approx(MAGNETIC_SOLITON, rel=min(result.error_estimate, 1e-3))
    assert (result.morse_index, result.nullity, result.warnings) == (1, 3, [])


def test_a_pure_gauge_only_turns_the_phase():
    result = nm.solve(nm.power(nm.domains.line(), 3, 1, vector_potential=["cos(x)"]))
    assert result.energy == approx(4 / 3, rel=result.error_estimate)
    x = result.peak[0] + np.array([0.0, 1.0])
    values = result(x)
    assert values[1] / values[0] == approx(
        np.exp(1j * np.diff(np.sin(x))[0]) / np.cosh(1), rel=1e-3
    )


@slow
def test_a_rotation_is_a_vector_potential_in_a_weaker_trap():
    mesh, options = nm.domains.plane(16), {"interaction": 30, "degree": 4}
    turning = nm.solve(nm.gpe(mesh, rotation=0.6, **options))
    still = nm.solve(nm.gpe(mesh, "0.32*r^2", vector_potential=["-1.2*y", 0], **options))
    both = nm.gpe(mesh, "0.34*r^2", rotation=0.2, vector_potential=["-0.4*y", "0.4*x"], **options)
    for other in (still, nm.solve(both)):
        agree(turning, other)
        assert len(other.vortices) == len(turning.vortices) == 1


@slow
@pytest.mark.parametrize("flux", [0.4, 2.7])
def test_a_ring_winds_as_often_as_the_flux_through_it_rounds_to(flux):
    around = {"vector_potential": ["-f*y/r^2", "f*x/r^2"], "constants": {"f": flux}}
    full = nm.solve(nm.gpe(nm.domains.annulus(16), 0, 5, **around, degree=3))
    agree(full, nm.solve(nm.gpe(nm.domains.annulus(radial=2), 0, 5, winding=round(flux), **around)))


@slow
def test_superconductor_has_the_lowest_of_its_giant_vortices_in_any_gauge():
    options = SUPERCONDUCTOR | {"vector_potential": ["-3*y", "3*x"]}
    radii = nm.domains.ball(64, radial=2)
    giants = [nm.solve(nm.general(radii, winding=m, **options), stable=True) for m in range(4)]
    lowest = min(giants, key=lambda result: result.energy)
    options["vector_potential"] = ["1 - 6*y", 0]
    agree(lowest, nm.solve(nm.general(nm.domains.disk(12), **options, degree=4), stable=True))


def test_a_nonlinearity_and_its_potential_agree():
    mesh, options = nm.domains.square(6), {"vector_potential": ["-y", "x"], "degree": 3}
    by_force = nm.general(mesh, nonlinearity="u^3 + u^3/(1 + u^2)", **options)
    by_potential = nm.general(mesh, "u^4/4 + (u^2 - log(1 + u^2))/2", **options)
    first, second = (
        nm.solve(each, initial="1 - x^2", verify=False) for each in (by_force, by_potential)
    )
    assert first.energy == approx(second.energy, rel=1e-9)


@pytest.mark.parametrize(("coupling", "nullity"), [(0, 2), (1, 1)])
def test_nullity_counts_the_phases_that_the_energy_does_not_notice(coupling, nullity):
    def energy(u):
        first, second = (u[k] ** 2 + u[k + 1] ** 2 for k in (0, 2))
        exchange = fem.Constant(V.mesh, float(coupling)) * (u[0] * u[2] + u[1] * u[3])
        return ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 + (first**2 + second**2) / 4 - exchange

    V = fem.functionspace(nm.domains.interval(8), ("Lagrange", 2, (4,)))
    result = nm.solve(nm.Problem(V, energy=energy, mass=[2, 2], complex=True))
    assert result.energy == approx(1 - 2 * coupling)
    assert (result.morse_index, result.nullity) == (0, nullity)
    assert abs(result([0.2])) == approx(np.ones((1, 2)), rel=1e-5)


@pytest.mark.parametrize(
    ("pose", "cause"),
    [
        (lambda m: nm.power(m, 3, vector_potential=["y"]), "1 component.s., but the domain is 2D"),
        (lambda m: nm.power(m, 3, vector_potential="y"), "must be a list"),
        (lambda m: nm.power(m, 3, vector_potential=["y", 0], boundary_value=1), "boundary_value"),
        (lambda m: nm.power(m, 3, winding=1), "winding needs radial 2 or axisymmetric"),
        (
            lambda m: nm.Problem(fem.functionspace(m, ("P", 1)), energy=abs, complex=True),
            "even number",
        ),
        (
            lambda _: nm.solve(nm.power(nm.domains.plane(), 3, -1.5, vector_potential=["y", 0])),
            "Landau level",
        ),
    ],
)
def test_bad_input_is_named(pose, cause):
    with pytest.raises(nm.InputError, match=cause):
        pose(nm.domains.square(2))


@slow
def test_a_linear_complex_field_has_the_rungs_of_its_trap():
    result = nm.solve(nm.gpe(nm.domains.line(), vector_potential=[1]), dynamics="schrodinger")
    check_rates(result.dynamics, 1j * np.arange(1, 7))


@slow
def test_a_current_about_a_ring_reverses_over_a_phase_slip(shared_tmp):
    """At half a quantum of flux the saddle is Jacobi's sn over half its period."""
    script = 'SetFactory("OpenCASCADE"); Circle(1) = {0, 0, 0, 1}; Physical Curve("wire") = {1};\n'
    script += "Mesh.MeshSizeMax = 0.06; Mesh.ElementOrder = 3;\n"
    wire = nm.read_mesh(text_file(shared_tmp / "wire.geo", script))

    def ring(flux):
        around = {"vector_potential": ["-f*y/r^2", "f*x/r^2"], "constants": {"f": flux}}
        return nm.general(wire, potential="2*(u^2/2 - u^4/4)", dirichlet="none", **around)

    result = nm.barrier(ring(0.5), [nm.solve(ring(flux), stable=True) for flux in (0.4, 0.6)])
    m = brentq(lambda m: ellipk(m) * np.sqrt((1 + m) / 2) - np.pi, 0, 1 - 1e-12)
    sn = ellipj(np.linspace(0, 2 * ellipk(m), 400, endpoint=False), m)[0]
    assert result.energy == approx(-np.pi * (2 * m / (1 + m)) ** 2 * np.mean(sn**4), rel=1e-6)
    assert [end["energy"] for end in result.ends] == approx([-np.pi * 1.75**2 / 4] * 2, rel=1e-6)


@pytest.mark.parametrize(
    ("second", "integral"),
    [("3*x/2 + 1", 2.5), ("x^2", 4 / 3), ("x*y", 2 / 3), ("1/(1 + x)", 0.5493061)],
)
def test_the_phase_along_a_segment_is_right_for_any_potential(second, integral):
    problem = nm.gpe(nm.domains.square(2), vector_potential=["0", second])
    phase = problem.gauge.transport(np.zeros((1, 3)), np.array([[2.0, 1.0, 0.0]]))
    assert phase == approx([integral])
