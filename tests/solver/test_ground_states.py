"""The energies are right, on every kind of cell, by every method and on any number of ranks."""

import json
import math

import dolfinx.mesh
import launch
import numpy as np
import pytest
from exact import HENON, NLSE, error
from mesh_files import text_file
from mpi4py import MPI
from pytest import approx

import nmom_fem as nm

LOPSIDED = "(1 - x^2) * (1 - y^2) * (2*(x - 0.5)^2 + (y + 0.5)^2)"
# Cells, degree and tolerance.
MODEST = {
    "interval": (64, 4, 1e-5),
    "square": (28, 4, 1e-5),
    "disk": (32, 4, 1e-5),
    "annulus": (32, 4, 1e-5),
    "lshape": (24, 4, 1e-3),
    "ball": (16, 2, 1e-3),
    "cube": (16, 2, 1e-3),
}


@pytest.mark.parametrize("case", [*HENON.values(), *NLSE], ids=str)
def test_reference_energy(case):
    cells, degree, tolerance = MODEST[case.domain]
    result = nm.solve(case.problem(cells, degree), starts=2, verify=False)
    assert error(result, case.energy) < tolerance
    p = case.parameters.get("p", 3)
    assert result.energy == approx((1 / 2 - 1 / (p + 1)) * result.h_norm**2, rel=1e-12)
    assert result.gradient_norm <= 1e-7 * result.h_norm


@pytest.mark.parametrize(
    ("domain", "options", "degree", "cells"),
    [
        *(("interval", {}, degree, 8) for degree in (1, 2, 3, 4)),
        *(("square", {}, degree, 12) for degree in (1, 2, 4)),
        ("square", {"cell_type": "quadrilateral"}, 3, 12),
        ("disk", {}, 2, 16),
        ("disk", {}, 4, 12),
    ],
)
def test_order_of_convergence_is_twice_the_degree(domain, options, degree, cells):
    case = HENON[domain, 3, 0]
    coarse, fine = (
        error(nm.solve(case.problem(n, degree, **options), starts=1, verify=False), case.energy)
        for n in (cells, 2 * cells)
    )
    assert math.log2(coarse / fine) == approx(2 * degree, abs=0.6)


def test_hexahedra():
    case = HENON["cube", 3, 0]
    result = nm.solve(case.problem(12, cell_type="hexahedron"), starts=1, verify=False)
    assert error(result, case.energy) < 1e-3
    assert (result.cells, result.dofs, result.measure) == (12**3, 25**3, approx(8))


@pytest.mark.parametrize("method", ["lbfgs", "cg", "newton", "steepest", "lmm"])
def test_methods_reach_the_same_state(method):
    case = HENON["interval", 3, 2]
    result = nm.solve(case.problem(64, 4), method=method)
    assert error(result, case.energy) < 1e-9
    assert (result.morse_index, result.max_value) == (1, approx(5.49158033, rel=1e-5))


@pytest.mark.parametrize(
    ("key", "cells"),
    [
        pytest.param(("interval", 3, 2), 2, id="a rank with no cells"),
        pytest.param(("square", 3, 2), 1, id="two triangles"),
        pytest.param(("square", 3, 2), 12, id="square"),
        pytest.param(("disk", 3, 1), 12, id="disk"),
        pytest.param(("annulus", 3, 0), 16, id="annulus"),
    ],
    ids=str,
)
def test_result_does_not_depend_on_the_ranks(key, cells):
    alone, together = (
        nm.solve(HENON[key].problem(cells, 4, comm=comm))
        for comm in (MPI.COMM_SELF, MPI.COMM_WORLD)
    )
    assert error(together, alone.energy) < 1e-10
    assert (together.morse_index, together.nullity) == (alone.morse_index, alone.nullity)
    assert together.error_estimate == approx(alone.error_estimate, rel=0.05)
    assert (together.ranks, alone.ranks) == (MPI.COMM_WORLD.size, 1)


@pytest.mark.serial
def test_one_two_and_three_ranks_agree_with_multigrid():
    command = ["solve", "henon", "--p", 3, "--l", 2, "--cells", 90, "--initial", LOPSIDED]
    first, *others = (json.loads(launch.cli(*command, "--json", ranks=n).stdout) for n in (1, 2, 3))
    assert first["energy"] == approx(HENON["square", 3, 2].energy, rel=first["error_estimate"])
    assert first["settings"]["linear_solver"] == "preonly + mg"
    for other in others:
        assert other["energy"] == approx(first["energy"], rel=1e-10)
        assert other["morse_index"] == 1
        assert other["iterations"] <= first["iterations"] + 4


@pytest.mark.parametrize(
    ("shape", "key"),
    [
        ("Disk(1) = {0, 0, 0, 1};", ("disk", 3, 1)),
        (
            "Disk(1) = {0, 0, 0, 1}; Disk(2) = {0, 0, 0, 0.5};"
            "BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}",
            ("annulus", 3, 0),
        ),
    ],
    ids=["disk", "annulus"],
)
@pytest.mark.lengthy
def test_default_method_crosses_the_valley_of_an_unstructured_mesh(shape, key, shared_tmp):
    script = f'SetFactory("OpenCASCADE");{shape}\nMesh.MeshSizeMax = 0.1; Mesh.ElementOrder = 2;\n'
    mesh = nm.read_mesh(text_file(shared_tmp / "round.geo", script))
    result = nm.solve(nm.henon(mesh, *key[1:]))
    assert error(result, HENON[key].energy) < result.error_estimate < 1e-2
    assert (result.morse_index, result.nullity) == (1, 1)
    assert result.asymmetry > 0.5


@pytest.mark.parametrize(
    ("options", "solver"),
    [
        (None, "preonly + cholesky"),
        ({"pc_type": "gamg"}, "preonly + gamg"),
        ({"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-3}, "cg + jacobi"),
    ],
)
def test_linear_solver_changes_the_metric_and_not_the_solution(options, solver):
    problem = nm.henon(nm.domains.square(24), 3, 2)
    exact, result = (
        nm.solve(problem, initial=LOPSIDED, verify=False, petsc_options=chosen)
        for chosen in (None, options)
    )
    assert result.settings["linear_solver"] == solver
    assert error(result, exact.energy) < 1e-11


@pytest.mark.filterwarnings("ignore::nmom_fem.NotConvergedWarning")
@pytest.mark.parametrize("preconditioner", ["gamg", "jacobi"])
def test_reported_gradient_is_true_with_a_poor_preconditioner(preconditioner):
    problem, options = nm.henon(nm.domains.square(24), 3, 2), {"pc_type": preconditioner}
    rough = nm.solve(problem, initial=LOPSIDED, tol=1e-4, verify=False, petsc_options=options)
    exact = nm.solve(problem, initial=rough.u, method="steepest", max_iterations=0, verify=False)
    assert 0.5 < rough.gradient_norm / exact.gradient_norm < 2


@pytest.mark.filterwarnings("ignore::nmom_fem.NotConvergedWarning")
def test_unconverged_run_is_marked():
    result = nm.solve(HENON["interval", 3, 2].problem(64, 4), method="steepest", max_iterations=2)
    assert (result.converged, result.status, result.iterations) == (False, "max_iterations", 2)
    assert (result.morse_index, result.error_estimate, result.local_minima) == (None, None, [])


@pytest.mark.serial
def test_unconverged_run_gives_a_warning():
    with pytest.warns(nm.NotConvergedWarning, match="max_iterations"):
        nm.solve(HENON["interval", 3, 2].problem(64, 4), max_iterations=1)


@pytest.mark.parametrize(
    ("domain", "measure"),
    [("disk", math.pi), ("annulus", 0.75 * math.pi), ("ball", 4 / 3 * math.pi)],
)
def test_refinement_follows_the_true_wall(domain, measure):
    from nmom_fem.mesh.measures import measure as measure_of

    mesh = getattr(nm.domains, domain)(8)
    coarse, fine = (abs(measure_of(each) / measure - 1) for each in (mesh, nm.refine(mesh)))
    assert fine < coarse / 10 < 1e-3


def test_part_of_the_boundary_may_be_neumann():
    """Reflected at its free end, the solution is the ground state of an interval twice as long."""
    result = nm.solve(nm.henon(nm.domains.interval(64), 3, degree=4, dirichlet="left"))
    assert error(result, HENON["interval", 3, 0].energy / 16) < 1e-9
    assert result.peak == approx([1], abs=1e-3)
    assert np.isclose(result.min_value, 0)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_refined_mesh_of_the_user_solves(cell):
    kind, comm = dolfinx.mesh.CellType[cell], MPI.COMM_WORLD
    if cell in ("triangle", "quadrilateral"):
        coarse, fine = (dolfinx.mesh.create_unit_square(comm, n, n, kind) for n in (4, 8))
    else:
        coarse, fine = (dolfinx.mesh.create_unit_cube(comm, n, n, n, kind) for n in (3, 6))
    refined = nm.refine(coarse)
    assert refined.geometry.dim == coarse.geometry.dim
    first, second = (
        nm.solve(nm.henon(mesh, 3, degree=1), starts=1, verify=False) for mesh in (refined, fine)
    )
    assert first.cells == second.cells
    # DOLFINx cuts a tetrahedron's inner octahedron along another diagonal than the box has.
    assert first.energy == approx(second.energy, rel=0.2 if cell == "tetrahedron" else 1e-10)
