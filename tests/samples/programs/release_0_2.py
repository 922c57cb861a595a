"""Uses every name and keyword that release 0.2.0 added. It must keep running unchanged."""

from math import isclose, pi, sqrt

import nmom_fem as nm

# isort: split
# The wheels need MPI loaded before DOLFINx.
import numpy as np
import ufl
from dolfinx import fem
from matplotlib.figure import Figure

from nmom_fem.domains import annulus, ball, interval, line, plane, space, square

mesh = interval(cells=32, size=2)
assert square(4, size=[1, 2]).geometry.x[:, 1].max() == 2
assert annulus(8, radial=3).topology.dim == space(8, radial=3).topology.dim == 1
assert plane(cells=4).topology.dim == 2 and space(cells=2).topology.dim == 3

soliton = nm.solve(nm.power(line(), 3, a="k", constants={"k": 1}))
assert isclose(soliton.energy, 4 / 3, rel_tol=1e-5) and isclose(soliton.mass, 4, rel_tol=1e-4)
assert np.allclose(soliton(np.zeros((1, 1))), sqrt(2), 1e-4) and soliton.nullity == 1
assert soliton.plot(ax=Figure().subplots()) is not None and "<table>" in soliton._repr_html_()
soliton.write("soliton")
assert nm.read_mesh("soliton/solution.xdmf", facet_tags=None, cells=None).topology.dim == 1

radial = nm.solve(nm.henon(ball(32, radial=3), 3))
assert radial.radial_morse_index == radial.morse_index == 1
assert nm.solve(nm.power(mesh, 3, a=-1)).negative_modes == 1
lifted = nm.power(mesh, 3, boundary_value=0.1)
assert isclose(nm.solve(lifted).base["energy"], nm.solve(lifted, stable=True).energy, rel_tol=1e-8)
assert nm.solve(nm.power(mesh, 3, mass=1)).chemical_potential is not None

V = fem.functionspace(mesh, ("Lagrange", 2))
own = nm.Problem(V, energy=lambda u: u.dx(0) ** 2 / 2 * ufl.dx, dirichlet="all", mass=2)
assert isclose(nm.solve(own).energy, (pi / 4) ** 2, rel_tol=1e-6)

trapped = nm.gpe(square(12, size=5), trap="r^2/2", interaction=0, rotation=0.3, mass=1)
cloud = nm.solve(trapped, starts=1)
assert isclose(cloud.chemical_potential, 1, rel_tol=1e-2) and cloud.vortices == []
assert abs(cloud.angular_momentum) < 1e-2

diagram = nm.branch(
    problem_at=lambda k: nm.general(mesh, "k*exp(u)", constants={"k": k}),
    span=(0.1, 0.3),
    parameter="k",
    depth=0,
    max_value=2,
    stable=True,
    accuracy=1e-6,
    out="diagram",
)
(branch,) = diagram.branches
(fold,) = branch.events
assert branch.parent is None and branch.ended and branch.points[0].morse_index == 0
assert (fold.kind, fold.multiplicity) == ("fold", 1) and fold.error_estimate < 1e-6
assert isclose(fold.value, 3.513830719 / 16, rel_tol=1e-6) and fold.energy < 0 < fold.max_value
points = nm.sweep(lambda p: nm.henon(mesh, p), [2, 3])
curve = nm.critical("interval", [2, 3], cells=16)
assert all(each.plot(Figure().subplots()) is not None for each in (diagram, points, curve))
print("all is as it was")
