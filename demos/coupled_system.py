"""Two coupled Schrödinger equations on the unit disk, stated by their energy.

    -Δu = u³ + b v² u,  -Δv = v³ + b u² v,  u = v = 0 on the circle

Run it as `mpirun -n 2 python demos/coupled_system.py`.
"""

import ufl
from common import arguments, report, say
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from ufl.core.expr import Expr

import nmom_fem as nm

options = arguments(__doc__, cells=20)

# The unknown w = (u, v) lives in a vector-valued space; a mixed space would do as well. A space
# of your own is used as it is, so give the wall the degree of the elements.
mesh = nm.domains.disk(options.cells, geometry_degree=3)
V = fem.functionspace(mesh, ("Lagrange", 3, (2,)))

mesh.topology.create_connectivity(1, 2)
wall = fem.locate_dofs_topological(V, 1, exterior_facet_indices(mesh.topology))
zero = fem.dirichletbc(fem.Constant(mesh, (0.0, 0.0)), wall, V)

# As a Constant, the coupling can change without a new compilation.
b = fem.Constant(mesh, 0.0)


def inner(w: Expr, z: Expr) -> Expr:
    return ufl.inner(ufl.grad(w), ufl.grad(z))


def energy(w: Expr) -> Expr:
    u, v = ufl.split(w)
    return inner(w, w) / 2 - (u**4 + v**4) / 4 - b * u**2 * v**2 / 2


problem = nm.Problem(V, energy=energy, inner=inner, bcs=[zero])

# For b > 1 the ground state has u = v, and 2/(1 + b) of the single equation's energy. For b < 1
# that state is a higher saddle, and in the ground state one component vanishes.
for coupling in (3, 0.5):
    b.value = coupling
    result = nm.solve(problem, out=options.out / f"b_{coupling}", force=True)
    report(f"b = {coupling}", result)
    parts = [abs(part.collapse().x.array).max(initial=0) for part in result.u.split()]
    heights = [max(mesh.comm.allgather(height)) for height in parts]
    say(f"  largest nodal values: u {heights[0]:.4f}, v {heights[1]:.4f}")
