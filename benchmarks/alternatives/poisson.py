"""One linear solve, -Δu = 1, by CG and GAMG to a relative residual of 1e-8.

PETSC_OPTIONS with the prefix poisson_ chooses another preconditioner.
"""

from common import report, space_and_condition, stiffness  # isort: skip
import ufl
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc

space, condition = space_and_condition()
u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
problem = LinearProblem(
    stiffness(u, v),
    v * ufl.dx(degree=u.ufl_element().degree + 2 * (space.mesh.geometry.cmaps[0].degree - 1)),
    bcs=[condition],
    petsc_options_prefix="poisson_",
    petsc_options={
        "ksp_type": "cg",
        "pc_type": PETSc.Options().getString("poisson_pc_type", "gamg"),
        "ksp_rtol": 1e-8,
        "ksp_error_if_not_converged": True,
    },
)
problem.solve()
report(space, iterations=problem.solver.getIterationNumber())
