"""What a script hands over is what is solved: moved nodes, rules of quadrature, elements, data."""

import json

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_mesh, create_unit_square
from exact import error
from mesh_files import COMM, made, measure
from pytest import approx
from scipy.special import ellipk

import nmom_fem as nm
from nmom_fem import domains
from nmom_fem.discrete.assembly import Assembler
from nmom_fem.discrete.grids import find_spacing
from nmom_fem.levels.functional import Functional
from nmom_fem.storage.state import load_state, write_state

pytestmark = pytest.mark.lengthy
ELLIPSE = 7.3569


def stretched(mesh):
    mesh.geometry.x[:, 0] *= 2
    return mesh


@pytest.mark.parametrize(
    ("refinements", "degree", "options"), [(0, 3, {}), (0, 2, {"accuracy": 1e-5}), (1, 2, {})]
)
def test_stretched_disk_is_an_ellipse(refinements, degree, options):
    mesh = nm.refine(stretched(domains.disk(16)), refinements)
    result = nm.solve(nm.henon(mesh, 3, degree=degree), **options)
    assert result.energy == approx(ELLIPSE, rel=1e-4)
    assert result.measure == approx(2 * np.pi, rel=1e-5)


def test_nodes_that_move_after_the_problem_is_posed(shared_tmp):
    def posed(mesh):
        return nm.power(mesh, 3, g=lambda x: np.exp(x[0]), degree=3)

    expected = nm.solve(posed(domains.interval(32, size=2)))
    problem = posed(mesh := domains.interval(32))
    nm.solve(problem)
    stretched(mesh)
    assert nm.solve(problem, out=shared_tmp).energy == approx(expected.energy, rel=1e-9)
    assert measure(nm.refine(nm.load(shared_tmp).u.function_space.mesh)) == approx(4)


@pytest.mark.parametrize(
    ("domain", "options"),
    [("disk", {}), ("lshape", {"size": 3}), ("ball", {"radial": 5}), ("dumbbell", {})],
)
def test_moved_nodes_that_were_stored_under_the_old_name(domain, options, shared_tmp, monkeypatch):
    def stored(mesh):
        u = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
        with monkeypatch.context() as patch:
            patch.setattr(type(mesh), "notice_moved_nodes", lambda _: None)
            write_state(shared_tmp / "state.h5", u, {}, [])
        return load_state(shared_tmp / "state.h5", COMM).u.function_space.mesh

    mesh = getattr(domains, domain)(8, **options)
    assert stored(mesh).labels.source["domain"] == domain
    loaded = stored(stretched(mesh))
    assert "domain" not in loaded.labels.source
    assert measure(nm.refine(loaded)) == approx(measure(mesh), rel=1e-10)


def test_stretched_radius():
    expected = nm.solve(nm.henon(domains.ball(64, radial=3, size=2), 3))
    result = nm.solve(nm.henon(stretched(domains.ball(64, radial=3)), 3))
    assert result.energy == approx(expected.energy, rel=1e-9)


def test_moves_that_leave_no_domain_are_refused():
    with pytest.raises(nm.InputError, match="nodes of a whole space were moved"):
        nm.power(stretched(domains.line(8)), 3, a=1)
    mesh = domains.square(4)
    mesh.geometry.x[:, 1] = 0
    for _ in range(2):
        with pytest.raises(nm.InputError, match="degenerate"):
            nm.henon(mesh, 3)


@pytest.mark.parametrize(("degree", "meant"), [(0, 0), (1, 1), (-1, 8)])
def test_degree_of_quadrature_is_the_users(degree, meant):
    V = fem.functionspace(domains.interval(4), ("Lagrange", 1))
    problem = nm.Problem(V, energy=lambda u: u**4 * ufl.dx(degree=degree))
    u, assembler = fem.Function(V), Assembler(problem)
    u.interpolate(lambda x: 2 + x[0])
    expected = COMM.allreduce(fem.assemble_scalar(fem.form(u**4 * ufl.dx(degree=meant))))
    assert Functional(problem, assembler).energy(assembler.values(u)) == approx(expected, rel=1e-13)


def test_error_of_mass_lumping_counts():
    V = fem.functionspace(domains.interval(16), ("Lagrange", 1))
    lumped = ufl.dx(scheme="vertex", degree=1)
    problem = nm.Problem(
        V, energy=lambda u: ufl.grad(u) ** 2 / 2 * ufl.dx - u**4 / 4 * lumped, dirichlet="all"
    )
    exact = ellipk(0.5) ** 4 / 6
    for options in ({}, {"accuracy": 1e-4}):
        result = nm.solve(problem, **options)
        assert error(result, exact) <= result.error_estimate
    assert result.error_estimate <= 1e-4


def test_branch_refuses_nodes_that_move_with_the_parameter():
    nodes = (mesh := domains.interval(16)).geometry.x.copy()

    def problem_at(size):
        mesh.geometry.x[:] = size * nodes
        return nm.power(mesh, 3)

    with pytest.raises(nm.InputError, match="must stay the same"):
        nm.branch(problem_at, (1, 2))


def test_tensor_product_element_is_stored_whole(shared_tmp):
    mesh = create_unit_square(COMM, 4, 4, CellType.quadrilateral)
    variant = basix.LagrangeVariant.gll_warped
    element = basix.create_tp_element(basix.ElementFamily.P, mesh.basix_cell(), 3, variant)
    V = fem.functionspace(mesh, basix.ufl.wrap_element(element))
    result = nm.solve(
        nm.Problem(V, energy=lambda u: ufl.grad(u) ** 2 / 2 - u**4 / 4, dirichlet="all"),
        out=shared_tmp,
    )
    before, after = (
        COMM.allreduce(fem.assemble_scalar(fem.form(ufl.grad(u) ** 2 / 4 * ufl.dx)))
        for u in (result.u, nm.load(shared_tmp).u)
    )
    assert after == approx(before, rel=1e-12) and before == approx(result.energy, rel=1e-5)


@pytest.mark.parametrize("degree", [3, 6])
@pytest.mark.parametrize("is_named", [True, False])
def test_coefficient_on_quadrature_points(degree, is_named):
    mesh = domains.interval(64)
    element = basix.ufl.quadrature_element(mesh.basix_cell(), degree=degree)
    g = fem.Function(fem.functionspace(mesh, element))
    g.interpolate(lambda x: np.exp(x[0]))
    if is_named:
        problem = nm.power(mesh, 3, a=g, g=g)
    else:
        V = fem.functionspace(mesh, ("Lagrange", 2))
        problem = nm.Problem(
            V,
            energy=lambda u: u.dx(0) ** 2 / 2 * ufl.dx + g * (u**2 / 2 - u**4 / 4) * ufl.dx,
            dirichlet="all",
        )
    expected = nm.solve(nm.power(mesh, 3, a="exp(x)", g="exp(x)"))
    assert error(nm.solve(problem), expected.energy) < 1e-6


def test_maximum_passes_over_what_is_undefined():
    mesh = domains.interval(64)
    given, meant = (nm.power(mesh, 3, g=g) for g in ("max(sqrt(x), 0.5)", "sqrt(max(x, 0.25))"))
    assert nm.solve(given).energy == approx(nm.solve(meant).energy, rel=1e-10)


def test_far_pieces_get_no_grids():
    def two_squares(gap):
        points = np.array([[x, y] for x in (0.0, 1, gap, gap + 1) for y in (0.0, 1)])
        points[4:, 1] += gap
        cells = np.array([[0, 1, 2], [1, 2, 3], [4, 5, 6], [5, 6, 7]])[: 4 * (COMM.rank == 0)]
        element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
        mesh = create_mesh(COMM, cells, ufl.Mesh(element), points[: 8 * (COMM.rank == 0)])
        return Assembler(nm.henon(nm.refine(mesh, 3), 3, degree=1))

    assert find_spacing(two_squares(2)) is not None
    assert find_spacing(two_squares(1e5)) is None


def test_lack_of_memory_in_the_factor_is_named():
    options = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_23": 1}
    with pytest.raises(nm.InputError, match="MUMPS ran out of memory"):
        nm.solve(nm.henon(domains.square(80), 3), petsc_options=options)


def unfinish(path, *dropped):
    def rewrite(path):
        record = json.loads(path.read_text()) | {"finished": False}
        path.write_text(json.dumps({k: v for k, v in record.items() if k not in dropped}))

    made(path, rewrite)


@pytest.mark.parametrize("study", ["sweep", "branch"])
def test_study_resumes_only_with_the_same_data(study, shared_tmp):
    def run(power):
        def problem_at(k):  # the same for every power at k = 0
            return nm.power(mesh, 3, g=lambda x: 1 + k * x[0] ** power)

        return getattr(nm, study)(problem_at, (0, 0.2), out=shared_tmp)

    mesh, record = (
        domains.interval(16),
        shared_tmp / {"sweep": "sweep.json", "branch": "branches.json"}[study],
    )
    run(2)
    unfinish(record)
    with pytest.raises(nm.InputError, match="with other terms, coefficients"):
        run(4)
    run(2)
    unfinish(record, "probes")
    run(2)
    assert json.loads(record.read_text())["finished"]


def test_sweep_checks_every_finished_point(shared_tmp):
    def run(table, stop=None):
        def problem_at(k):
            if k == stop:
                raise KeyboardInterrupt
            return nm.power(mesh, 3, g=lambda x: table.get(k, k) + 0 * x[0])

        return nm.sweep(problem_at, [1, 2, 3, 4, 5], out=shared_tmp)

    mesh = domains.interval(16)
    with pytest.raises(KeyboardInterrupt):
        run({}, stop=5)
    assert json.loads((shared_tmp / "sweep.json").read_text())["probes"]
    run({})
    unfinish(shared_tmp / "sweep.json")
    with pytest.raises(nm.InputError, match="with other terms, coefficients"):
        run({2: 20})
