"""A Robin condition, which enters the energy as an integral over the boundary.

    -Δu = u³ for |x| < 1,  ∂u/∂n + β u = 0 on the circle

Run it as `mpirun -n 2 python demos/robin_boundary.py`.
"""

import ufl
from common import arguments, report, say
from dolfinx import fem
from ufl.core.expr import Expr

import nmom_fem as nm

options = arguments(__doc__, cells=48)
mesh = nm.domains.disk(options.cells)
V = fem.functionspace(mesh, ("Lagrange", 2))
beta = fem.Constant(mesh, 1.0)


# There is no Dirichlet condition: the boundary term alone makes this product positive definite.
def inner(u: Expr, v: Expr) -> ufl.Form:
    return ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx + beta * u * v * ufl.ds


def energy(u: Expr) -> ufl.Form:
    return 0.5 * inner(u, u) - u**4 / 4 * ufl.dx


problem = nm.Problem(V, energy=energy, inner=inner)

# As β grows, u sinks on the circle and the energy rises toward the Dirichlet value 10.990.
for value in (1, 10):
    beta.value = value
    result = nm.solve(problem, out=options.out / f"beta_{value}", force=True)
    report(f"β = {value}", result)
    say(f"  u falls from {result.max_value:.4f} at the centre to {result.min_value:.4f}")
