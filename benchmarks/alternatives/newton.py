"""PETSc's Newton solver with a line search, from the same start scaled onto the manifold."""

from common import load, report, space_and_condition, start, stiffness  # isort: skip
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem

space, condition = space_and_condition()
u, v = fem.Function(space), ufl.TestFunction(space)
forms = fem.form([stiffness(u, u), load(u, u)])


def square_and_quartic() -> list[float]:
    return [space.mesh.comm.allreduce(fem.assemble_scalar(form)) for form in forms]


u.interpolate(start)
condition.set(u.x.array)
square, quartic = square_and_quartic()
u.x.array[:] *= (square / quartic) ** 0.5
problem = NonlinearProblem(
    stiffness(u, v) - load(u, v),
    u,
    bcs=[condition],
    petsc_options_prefix="newton_",
    # The Jacobian is indefinite, which rules out CG with multigrid.
    petsc_options={
        "snes_linesearch_type": "bt",
        "snes_rtol": 1e-7,
        "snes_error_if_not_converged": True,
        "ksp_type": "preonly",
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "mumps",
    },
)
problem.solve()
square, quartic = square_and_quartic()
report(space, energy=square / 2 - quartic / 4, iterations=problem.solver.getIterationNumber())
