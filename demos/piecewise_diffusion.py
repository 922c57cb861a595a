"""Anisotropic diffusion in a plate with a round inclusion of another material.

    -div(k K ∇u) = u³ in (-1.5, 1.5) × (-1, 1),  u = 0 on the boundary

K = diag(9/4, 1), and k is 1 outside the inclusion.
Run it as `mpirun -n 2 python demos/piecewise_diffusion.py`.
"""

import ufl
from common import MESHES, arguments, report, say
from dolfinx import fem
from ufl.core.expr import Expr

import nmom_fem as nm

options = arguments(__doc__)
mesh = nm.read_mesh(MESHES / "two_materials.geo")
V = fem.functionspace(mesh, ("Lagrange", 2))

# The file's physical groups tag the cells and the facets; here the tagged facets are the rim.
dx = ufl.Measure("dx", domain=mesh, subdomain_data=mesh.cell_tags)
soft, stiff = dx(mesh.regions["soft"]), dx(mesh.regions["stiff"])
rim = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, mesh.facet_tags.indices), V)

K = ufl.as_matrix([[9 / 4, 0], [0, 1]])
k = fem.Constant(mesh, 1.0)


def inner(u: Expr, v: Expr) -> ufl.Form:
    density = ufl.dot(K * ufl.grad(u), ufl.grad(v))
    return density * soft + k * density * stiff


def energy(u: Expr) -> ufl.Form:
    return 0.5 * inner(u, u) - u**4 / 4 * dx


problem = nm.Problem(V, energy=energy, inner=inner, bcs=[rim])

# With k = 1 this is -Δu = u³ on the square, stretched by 3/2 in x, and has 3/2 of its energy.
# With k = 5 slopes in the inclusion are dear: u flattens there, and the peak moves out of it.
for contrast in (1, 5):
    k.value = contrast
    result = nm.solve(problem, out=options.out / f"k_{contrast}", force=True)
    report(f"k = {contrast}", result)
    say(f"  height {result.max_value:.4f} at x = {result.peak[0]:.3f}")
