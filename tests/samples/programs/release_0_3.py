"""Uses the names and keywords that release 0.3.0 added. It must keep running unchanged."""

from math import isclose, pi

import nmom_fem as nm

# isort: split
# The wheels need MPI loaded before DOLFINx.
import numpy as np
import ufl
from dolfinx import fem

from nmom_fem.domains import ball, interval, line, plane, revolved, space, square

mesh = interval(32)
V = fem.functionspace(mesh, ("Lagrange", 2))


def slopes(u):
    return ufl.inner(ufl.grad(u), ufl.grad(u))


def energy_with(term):
    problem = nm.Problem(V, energy=lambda u: slopes(u) / 2, dirichlet="all", terms=[term])
    return nm.solve(problem).energy


# Its solution is √2 sech(x/2).
stiffened = nm.solve(nm.general(line(), nonlinearity="u^3", a=1, kirchhoff=4.5), accuracy=1e-7)
assert isclose(stiffened.energy, 13 / 6, rel_tol=1e-6) and stiffened.eigenvalue_errors
quartic = nm.terms.of_integrals(lambda total: -total / 4, lambda u: u**4)
assert isclose(energy_with(quartic), nm.solve(nm.henon(mesh, 3)).energy, rel_tol=1e-6)
attracted = nm.solve(nm.general(mesh, "0", coulomb=-1))
attraction = nm.terms.coulomb(strength=-1, density=lambda u: u * u, screening=0)
assert isclose(energy_with(attraction), attracted.energy, rel_tol=1e-6)
assert set(attracted.potentials) == {"phi"}

landau = nm.gpe(plane(16), interaction=0, vector_potential=["-0.75*y", "0.75*x"])
assert isclose(nm.solve(landau, starts=1).energy, 1.25, rel_tol=1e-2)
wound = nm.solve(nm.gpe(space(16, axisymmetric=True), interaction=0, winding=1, dipolar=0))
assert isclose(wound.energy, 2.5, rel_tol=1e-2) and wound.axisymmetric_morse_index == 0
assert ball(4, axisymmetric=True).topology.dim == 2
half_plane = square(4)
half_plane.geometry.x[:, 0] += 1
assert nm.solve(nm.henon(revolved(half_plane), 3), verify=False).converged

pairs = fem.functionspace(mesh, ("Lagrange", 2, (2,)))
free = nm.Problem(pairs, energy=lambda u: slopes(u) / 2, dirichlet="all", mass=2, complex=True)
assert isclose(nm.solve(free).energy, (pi / 2) ** 2, rel_tol=1e-6)
apart = nm.solve(nm.mixture(line(), masses=[1, 2], interactions=[[0, 0], [0, 0]]))
assert np.allclose([apart.masses, apart.chemical_potentials], [[1, 2], [0.5, 0.5]], 1e-4)

cloud = nm.solve(nm.gpe(line(), interaction=0, potential="-u^4"), dynamics="schrodinger", modes=2)
assert cloud.dynamics["stable"] and cloud.mode_shapes
assert isclose(cloud.dynamics["modes"][0]["frequency"], 1, rel_tol=1e-4)  # Kohn's mode
(lowest,) = nm.states(nm.henon(mesh, 3), 1, dynamics="heat", modes=1)
(point,) = nm.sweep(lambda p: nm.henon(mesh, p), [3], dynamics="wave", modes=1)
assert isclose(
    point.result.dynamics["growth_rate"] ** 2, lowest.dynamics["growth_rate"], rel_tol=1e-4
)

double_well = nm.general(mesh, "-u^4/4", a=-1, dirichlet="none")
crossing = nm.barrier(double_well, between=(1, -1), out="barrier")
assert isclose(crossing.barrier, 0.5, rel_tol=1e-6) and crossing.path and crossing.frames
assert (len(crossing.ends), len(crossing.saddles)) == (2, 1)

diagram = nm.branch(
    lambda k, c: nm.general(mesh, "k*c*exp(u)", constants={"k": k, "c": c}),
    span=(0.5, 1),
    parameter="k",
    max_value=2,
    stable=True,
    at=[0.6],
    measure="u^2",
    follow=("c", (1, 1.2)),
    dynamics="heat",
    modes=1,
)
first = next(each for each in diagram.branches[0].points if isclose(each.value, 0.6))
assert first.measure > 0 and first.dynamics["stable"]
assert diagram.second == "c" and len(diagram.curves) == 1
assert len(nm.branch(lambda p: nm.henon(mesh, p), (3, 3.2), count=2).branches) == 2
print("all is as it was")
