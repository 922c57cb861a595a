"""Uses every name and keyword of release 0.1.0. It must keep running unchanged."""

import warnings
from math import isclose

from mpi4py import MPI

# isort: split
# The wheels need MPI loaded before DOLFINx.
import ufl
from dolfinx import fem

import nmom_fem as nm
from nmom_fem.cli.main import main
from nmom_fem.domains import annulus, ball, cube, disk, dumbbell, interval, lshape, square
from nmom_fem.mesh.files import read_mesh

comm = MPI.COMM_WORLD
for box, cell in [(square, "quadrilateral"), (lshape, "triangle"), (cube, "hexahedron")]:
    assert box(cells=4, cell_type=cell, comm=comm).topology.cell_name() == cell
for shape in (disk, ball, annulus, dumbbell):
    assert (
        "outer"
        in shape(cells=20 if shape is dumbbell else 8, geometry_degree=2, comm=comm).boundaries
    )

mesh = nm.refine(interval(cells=32, comm=comm), times=1)
first = nm.solve(problem=nm.henon(mesh=mesh, p=3, l=0, degree=2, dirichlet=["left", "right"]))
assert isinstance(first, nm.Result) and first.converged and first.morse_index == 1
assert isinstance(first.u, fem.Function) and nm.asymmetry(u=first.u) == 0
assert first.history[-1]["energy"] == first.record()["energy"]
first.write(directory="first", force=True)
assert nm.load(directory="first", comm=comm).energy == first.energy
assert read_mesh is nm.read_mesh
assert nm.read_mesh(path="first/solution.xdmf", comm=comm).topology.dim == 1

V = fem.functionspace(mesh, ("Lagrange", 2))
ends = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: abs(x[0]) > 0.999), V)
same = [
    nm.nlse(mesh, omega=0, lambda_=0),
    nm.nlse(mesh, 0, **{"lambda": 0}),
    nm.power(mesh, p=3, a="0", g=lambda x: 1 + 0 * x[0]),
    nm.general(mesh, potential="u^4/4", a=0),
    nm.general(mesh, lambda u: u**4 / 4),
    nm.Problem(
        V,
        energy=lambda u: (u.dx(0) ** 2 / 2 - u**4 / 4) * ufl.dx,
        inner=lambda u, v: u.dx(0) * v.dx(0) * ufl.dx,
        bcs=[ends],
    ),
]
results = [nm.solve(problem, initial=first, verify=False) for problem in same]
problem = nm.henon(mesh, 3)
results += [
    nm.solve(problem, starts=2, seed=1, accuracy=1e-8, memory_limit=2, method="cg", tol=1e-8),
    nm.solve(problem, restart="first", out="again", force=True, quiet=True, method="newton"),
    nm.solve(problem, method="lmm", abs_tol=1e-6, petsc_options={"pc_type": "lu"}),
    nm.solve(problem, method="steepest", step=1, line_search=False, residual_tol=1e-5),
    nm.solve(problem, method="steepest", sigma=0.01, beta=0.5, rho=0.5, alpha_min=1, alpha_max=5),
]
assert all(isclose(result.energy, first.energy, rel_tol=1e-6) for result in results)

nodal = nm.solve(problem, sign_changing=True)
assert isclose(nm.states(problem=problem, count=2)[1].energy, nodal.energy, rel_tol=1e-9)
points = nm.sweep(problem_at=lambda p: nm.henon(mesh, p), values=[3, 0.5], parameter="p")
assert isinstance(points, list) and [point.converged for point in points] == [True, False]
assert points[0].value == 3 and isclose(points[0].result.energy, first.energy) and points[1].error
options = {"cells": 32, "degree": 3, "resolution": 1e-3, "quiet": True, "comm": comm}
curve = nm.critical(
    domain="interval", p=[2, 3], method="eigenvalue", out="c", force=True, **options
)
assert len(curve.points) == 2 and curve.fit

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    assert not nm.solve(problem, method="steepest", max_iterations=1).converged
assert nm.NotConvergedWarning in [warning.category for warning in caught]
assert issubclass(nm.InputError, ValueError)
errors = (nm.InputError, nm.OutputError, nm.SetupError, nm.Stopped)
assert all(issubclass(error, nm.NmomError) for error in errors) and callable(main)
print("all is as it was")
