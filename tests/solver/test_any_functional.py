"""The estimate and the index hold beyond the paper's equations, or the functional is refused."""

import basix.ufl
import dolfinx.mesh
import exact
import numpy as np
import pytest
import ufl
from dolfinx import fem
from exact import DISK, INTERVAL, error
from functionals import constants, wall
from mesh_files import COMM, meshio_file, text_file, unit_sphere
from places import ROOT
from pytest import approx

import nmom_fem as nm


def quadratics(mesh):
    return fem.functionspace(mesh, ("Lagrange", 2))


def dirichlet(u, v):
    return ufl.inner(ufl.grad(u), ufl.grad(v))


def h1(u, v):
    return dirichlet(u, v) + u * v


def scalar_field(mesh, stiffness, a, **options):
    k, a = constants(mesh, stiffness, a)
    return nm.Problem(
        quadratics(mesh),
        energy=lambda u: k * dirichlet(u, u) / 2 + a * u**2 / 2 - u**4 / 4,
        **options,
    )


def check_evidence(result, energy, nullity=0):
    assert 1 / 3 < result.error_estimate / error(result, energy) < 30
    assert (result.morse_index, result.nullity) == (1, nullity)


@pytest.mark.parametrize("inner", [h1, None])
@pytest.mark.parametrize(("width", "cells"), [(0.02, 100), (0.002, 1000)])
@pytest.mark.lengthy
@pytest.mark.slow
def test_evidence_of_a_thin_layer_ignores_the_inner_product(width, cells, inner):
    problem = scalar_field(nm.domains.interval(cells), width**2, 1, inner=inner)
    check_evidence(nm.solve(problem, starts=2), 2 * width / 3)


@pytest.mark.lengthy
def test_index_with_a_weaker_inner_product():
    problem = scalar_field(nm.domains.interval(30), 2, 0, inner=h1, dirichlet="all")
    check_evidence(nm.solve(problem), 4 * INTERVAL)


@pytest.mark.parametrize(
    ("inner", "cells"), [pytest.param(dirichlet, 100, marks=pytest.mark.slow), (None, 101)]
)
@pytest.mark.lengthy
def test_p_laplacian(inner, cells):
    V = quadratics(nm.domains.interval(cells))
    problem = nm.Problem(
        V, energy=lambda u: u.dx(0) ** 4 / 4 - u**6 / 6, inner=inner, dirichlet="all"
    )
    check_evidence(nm.solve(problem, starts=2), exact.P_LAPLACIAN)


@pytest.mark.lengthy
def test_saturable_nonlinearity():
    mesh = nm.domains.interval(200, size=25)
    result = nm.solve(nm.general(mesh, "u^2/1.8 - ln(1 + 0.9*u^2)/1.62", a=1), starts=2)
    assert (error(result, exact.SATURABLE) < 1e-6, result.morse_index) == (True, 1)


@pytest.mark.parametrize("accuracy", [None, 1e-3])
@pytest.mark.lengthy
def test_estimate_at_a_singular_weight(accuracy):
    problem = nm.power(nm.domains.disk(16), 3, g="r^(-1.5)")
    result = nm.solve(problem, accuracy=accuracy, starts=1)
    check_evidence(result, DISK / 4**3)
    assert error(result, DISK / 4**3) < (accuracy or 1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.lengthy
def test_nullity_on_a_sphere(seed, shared_tmp):
    result = nm.solve(nm.power(unit_sphere(shared_tmp), 3, a=4), seed=seed, starts=2)
    assert error(result, exact.ON_A_SPHERE[0]) < 1e-3
    assert (result.morse_index, result.nullity) == (1, 2)


def three_arms(folder):
    radii, turns = np.linspace(0, 1, 7)[1:], np.exp(2j * np.pi * np.arange(3) / 3)
    points = [[0, 0, 0], *([z.real, z.imag, 0] for z in np.outer(turns, radii).ravel())]
    lines = [[n * (n % 6 > 0), n + 1] for n in range(18)]
    return nm.read_mesh(meshio_file(folder / "arms.vtu", points, [("line", lines)]))


def three_sheets(folder):
    """The three arms, times (0, 1/2)."""
    turns, cells = np.exp(2j * np.pi * np.arange(3) / 3), []
    feet = [0, *np.outer(turns, np.linspace(0, 1, 7)[1:]).ravel()]
    points = [[z.real, z.imag, height] for z in np.array(feet) for height in (0, 0.25, 0.5)]
    for n in range(18):
        for a, b in ((3 * n * (n % 6 > 0) + k, 3 * n + 3 + k) for k in (0, 1)):
            cells += [[a, b, b + 1], [a, b + 1, a + 1]]
    return nm.read_mesh(meshio_file(folder / "sheets.vtu", points, [("triangle", cells)]))


def test_junction_survives_refinement_and_restart(shared_tmp):
    mesh, out = three_arms(shared_tmp), shared_tmp / "out"
    result = nm.solve(nm.power(mesh, 3), accuracy=1e-10, initial="1 - r^2", out=out)
    assert (error(result, 1.5 * INTERVAL) < 1e-10, result.morse_index) == (True, 1)
    stored = nm.load(out).u.function_space.mesh
    again = nm.solve(nm.power(nm.refine(stored, 2), 3), restart=out)
    assert error(again, 1.5 * INTERVAL) < 1e-7


@pytest.mark.slow
def test_junction_of_sheets_survives_refinement(shared_tmp):
    V = quadratics(nm.refine(three_sheets(shared_tmp)))
    tips = fem.locate_dofs_geometrical(V, lambda x: np.hypot(x[0], x[1]) > 0.999)
    problem = nm.Problem(
        V, energy=lambda u: dirichlet(u, u) / 2 - u**4 / 4, bcs=[fem.dirichletbc(0.0, tips, V)]
    )
    check_evidence(nm.solve(problem, initial="1 - x^2 - y^2"), 0.75 * INTERVAL)


def test_coefficient_with_stale_ghosts():
    mesh = nm.domains.interval(100)
    g = fem.Function(quadratics(mesh))
    g.x.petsc_vec.set(4)
    assert error(nm.solve(nm.power(mesh, 3, g=g), starts=1), INTERVAL / 4) < 1e-7


@pytest.mark.lengthy
def test_legendre_coefficient_moves_with_the_mesh():
    mesh, legendre = nm.domains.interval(8), basix.LagrangeVariant.legendre
    element = basix.ufl.element("DG", "interval", 2, lagrange_variant=legendre)
    g = fem.Function(fem.functionspace(mesh, element))
    g.interpolate(lambda x: x[0] ** 2)
    result = nm.solve(nm.power(mesh, 3, g=g), accuracy=1e-8)
    assert error(result, exact.HENON["interval", 3, 2].energy) < 1e-8


def test_indefinite_coupled_inner_product_is_refused():
    V = fem.functionspace(nm.domains.square(12), ("Lagrange", 1, (2,)))

    def inner(w, z):  # the lowest eigenvalue of -Δ is 4.93
        return dirichlet(w, z) + 6 * (w[0] * z[1] + w[1] * z[0])

    def energy(w):
        return dirichlet(w, w) / 2 - ufl.dot(w, w) ** 2 / 4

    problem = nm.Problem(V, energy=energy, inner=inner, bcs=[wall(V.sub(i)) for i in (0, 1)])
    for solver in (None, {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}):
        with pytest.raises(nm.InputError, match="not positive definite"):
            nm.solve(problem, petsc_options=solver)


@pytest.mark.lengthy
def test_tag_without_subdomain_data_means_the_meshs_own():
    """A steep Robin term at one end is nearly a Dirichlet condition there."""
    mesh = nm.domains.interval(100)
    right = ufl.ds(mesh.boundaries["right"], domain=mesh)

    def energy(u):
        return (dirichlet(u, u) / 2 - u**4 / 4) * ufl.dx + 1e7 * u**2 * right

    result = nm.solve(nm.Problem(quadratics(mesh), energy=energy, dirichlet="left"), starts=1)
    assert error(result, INTERVAL) < 1e-6


def kirchhoff(u):
    stretch = COMM.allreduce(fem.assemble_scalar(fem.form(dirichlet(u, u) * ufl.dx)))
    return (1 + stretch) * dirichlet(u, u) / 2 - u**6 / 6


@pytest.mark.parametrize(
    ("energy", "cause"),
    [
        (lambda u: h1(u, u) * ufl.dx - u**4 * ufl.ds(77), "no boundary facet has that tag"),
        (lambda u: h1(u, u) * ufl.dx - u**4 * ufl.dx(1), "no subdomain_data"),
        (kirchhoff, "nonlocal"),
        (lambda u: u.dx(0).dx(0) ** 2 / 2 - u**4 / 4, "second derivatives"),
    ],
    ids=["tag", "data", "nonlocal", "fourth order"],
)
def test_what_would_be_misread_is_refused(energy, cause):
    with pytest.raises(nm.InputError, match=cause):
        nm.Problem(quadratics(nm.domains.interval(8)), energy=energy)


def test_single_precision_mesh_is_refused():
    with pytest.raises(nm.InputError, match="float32"):
        nm.henon(dolfinx.mesh.create_unit_interval(COMM, 8, dtype=np.float32), 3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nmom_fem.NotConvergedWarning")
@pytest.mark.exhaustive
def test_jump_along_a_curve_is_resolved_or_answered_with_the_remedy(shared_tmp):
    def solve(mesh, accuracy):
        return nm.solve(nm.power(mesh, 3, g="1 + (r < 0.5)"), accuracy=accuracy, starts=1)

    too_fine = solve(nm.domains.square(16), 1e-8)
    assert too_fine.status == "accuracy_not_reached" and "docs/formulas.md" in too_fine.warnings[0]
    script = (ROOT / "docs/formulas.md").read_text().split("```geo")[1].split("```")[0]
    fitted = solve(nm.read_mesh(text_file(shared_tmp / "plate.geo", script)), 1e-8)
    assert (fitted.converged, fitted.warnings) == (True, [])
    assert error(solve(nm.domains.square(16), 1e-6), fitted.energy) < 1e-6


def test_unused_petsc_option_is_named():
    options = {"pc_type": "lu", "ksp_rtoll": 1e-3}
    result = nm.solve(nm.henon(nm.domains.interval(), 3), starts=1, petsc_options=options)
    assert result.energy == approx(INTERVAL)
    (warning,) = result.warnings
    assert "ksp_rtoll" in warning and "pc_type" not in warning


@pytest.mark.parametrize("is_function", [False, True])
def test_coefficient_that_only_couples_the_components(is_function):
    mesh = nm.domains.interval(32)
    k = fem.Function(fem.functionspace(mesh, ("DG", 0))) if is_function else fem.Constant(mesh, 0.5)
    if is_function:
        k.x.array[:] = 0.5

    def energy(u):
        return ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 - k * u[0] * u[1] - ufl.inner(u, u) ** 2 / 4

    V = fem.functionspace(mesh, ("Lagrange", 2, (2,)))
    result = nm.solve(nm.Problem(V, energy=energy, dirichlet="all"))
    # Both components are equal, and the coupling acts as a = -k.
    scalar = nm.solve(nm.power(mesh, 3, a=-0.5))
    assert result.energy == pytest.approx(scalar.energy, rel=1e-10)
    assert result.error_estimate == pytest.approx(scalar.error_estimate, rel=0.05)
