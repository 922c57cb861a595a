"""A spike on a torus, with the Laplace-Beltrami operator of the surface.

    -Δu + a u = u³ on the torus with radii 1 and 0.4, which has no boundary

Run it as `mpirun -n 2 python demos/curved_surface.py`.
"""

import math

import ufl
from common import MESHES, arguments, report, say
from dolfinx import fem
from ufl.core.expr import Expr

import nmom_fem as nm

options = arguments(__doc__)
mesh = nm.read_mesh(MESHES / "torus.geo")
V = fem.functionspace(mesh, ("Lagrange", 2))
a = fem.Constant(mesh, 1.0)


# On triangles in space, UFL's gradient is the tangential one. With no boundary, a must be positive.
def inner(u: Expr, v: Expr) -> Expr:
    return ufl.dot(ufl.grad(u), ufl.grad(v)) + a * u * v


problem = nm.Problem(V, energy=lambda u: inner(u, u) / 2 - u**4 / 4, inner=inner)

# The constant √a is always a solution, and for small a it is the ground state. For large a the
# ground state is a spike on the outer equator, where the Gaussian curvature is greatest.
for value in (0.25, 9):
    a.value = value
    result = nm.solve(problem, out=options.out / f"a_{value}", force=True)
    report(f"a = {value}", result)
    say(f"  u lies between {result.min_value:.4f} and {result.max_value:.4f}")

say(f"  the spike is at a distance of {math.hypot(*result.peak[:2]):.3f} from the axis")
