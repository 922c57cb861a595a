"""The paper's Algorithm 1′ as one would first write it, with a reused MUMPS factor."""

from common import load, report, space_and_condition, start, stiffness  # isort: skip
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

SIGMA, BETA, RHO, TOLERANCE = 1e-3, 0.25, 0.85, 1e-6

space, condition = space_and_condition()
comm, test = space.mesh.comm, ufl.TestFunction(space)
matrix = petsc.assemble_matrix(fem.form(stiffness(ufl.TrialFunction(space), test)), [condition])
matrix.assemble()
solver = PETSc.KSP().create(comm)
solver.setOperators(matrix)
solver.setType("preonly")
solver.getPC().setType("cholesky")
solver.getPC().setFactorSolverType("mumps")

work = fem.Function(space)
load_form, quartic_form = fem.form(load(work, test)), fem.form(load(work, work))


def assign(x: PETSc.Vec) -> None:
    x.copy(work.x.petsc_vec)
    work.x.scatter_forward()


def inner(x: PETSc.Vec, y: PETSc.Vec) -> float:
    return x.dot(matrix @ y)


def onto_manifold(v: PETSc.Vec) -> tuple[PETSc.Vec, float]:
    assign(v)
    square, quartic = inner(v, v), comm.allreduce(fem.assemble_scalar(quartic_form))
    return v * (square / quartic) ** 0.5, square**2 / quartic / 4


def riemannian_gradient(u: PETSc.Vec) -> PETSc.Vec:
    assign(u)
    right = petsc.assemble_vector(load_form)
    right.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(right, [condition])
    psi = u.duplicate()
    solver.solve(right, psi)
    free, normal = u - psi, 2 * u - 4 * psi
    return free - normal * (inner(normal, free) / inner(normal, normal))


work.interpolate(start)
condition.set(work.x.array)
u, energy = onto_manifold(work.x.petsc_vec.copy())
gradient = riemannian_gradient(u)
average, weight, trial, steps = energy, 1.0, 1.0, 0
while (square := inner(gradient, gradient)) >= TOLERANCE**2:
    new, energy = onto_manifold(u - trial * gradient)
    while energy > average * (1 + 1e-13) - SIGMA * trial * square:
        trial *= BETA
        new, energy = onto_manifold(u - trial * gradient)
    average, weight = (RHO * weight * average + energy) / (RHO * weight + 1), RHO * weight + 1
    new_gradient, steps = riemannian_gradient(new), steps + 1
    w, y = new - u, new_gradient - gradient
    trial = inner(w, w) / abs(inner(w, y)) if steps % 2 == 0 else abs(inner(w, y)) / inner(y, y)
    u, gradient, trial = new, new_gradient, min(max(trial, 1.0), 10.0)
report(space, energy=energy, iterations=steps)
