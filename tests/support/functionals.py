"""Problems written by hand in UFL. Their numbers are Constants, so each compiles once."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices, locate_entities, meshtags

import nmom_fem as nm


def constants(mesh, *values):
    return [fem.Constant(mesh, float(value)) for value in values]


def wall(space, value=0.0):
    """A Dirichlet condition on the whole boundary, for a scalar space or one component."""
    topology = space.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    dofs = fem.locate_dofs_topological(space, topology.dim - 1, exterior_facet_indices(topology))
    return fem.dirichletbc(np.float64(value), dofs, space)


def two_powers(first=(1, 4), second=(0, 4), *, odd=0, product=(1, 0, 0), bcs=None, cells=100):
    """E = ∫ u′²/2 - Σ c |u|^q / q - odd u³/3 on the interval, for two pairs (c, q).

    `product` holds the factors of u′v′, u v and u′v in the inner product.
    """
    mesh = nm.domains.interval(cells)
    V = fem.functionspace(mesh, ("Lagrange", 2))
    c, q, d, r, odd, stiffness, mass, drift = constants(mesh, *first, *second, odd, *product)

    def energy(u):
        return u.dx(0) ** 2 / 2 - c * abs(u) ** q / q - d * abs(u) ** r / r - odd * u**3 / 3

    def inner(u, v):
        return stiffness * u.dx(0) * v.dx(0) + mass * u * v + drift * u.dx(0) * v

    return nm.Problem(V, energy=energy, inner=inner, bcs=bcs(V) if bcs else [wall(V)])


def coupled(V, coupling, *, held=(0, 1), mass=0):
    """-Δu = u³ + b v² u, -Δv + mass v = v³ + b u² v."""
    b, mass = constants(V.mesh, coupling, mass)

    def inner(w, z):
        return ufl.inner(ufl.grad(w), ufl.grad(z)) + mass * w[1] * z[1]

    def energy(w):
        u, v = ufl.split(w)
        return inner(w, w) / 2 - (u**4 + v**4) / 4 - b * u**2 * v**2 / 2

    return nm.Problem(V, energy=energy, inner=inner, bcs=[wall(V.sub(i)) for i in held])


def layered(cells):
    """-div K∇u = u³ on the square, with K_xx = 1 for x < 0 and 2 beyond, as tags and a Function.

    u = 0 on the left and 2 ∂u/∂x + 3u = 0 on the right. A large K_yy keeps u independent of y.
    """
    mesh = nm.domains.square(cells)
    V = fem.functionspace(mesh, ("Lagrange", 4))
    numbering = mesh.topology.index_map(2)
    marks = np.ones(numbering.size_local + numbering.num_ghosts, np.int32)
    marks[locate_entities(mesh, 2, lambda x: x[0] > -1e-12)] = 2
    halves = meshtags(mesh, 2, np.arange(len(marks), dtype=np.int32), marks)
    dx = ufl.Measure("dx", mesh, subdomain_data=halves)
    ds = ufl.Measure("ds", mesh, subdomain_data=mesh.facet_tags)
    k = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    k.x.array[:] = np.where(marks == 2, 2.0, 77.0)  # 77 shows if a tag goes astray

    def inner(u, v):
        along, across = u.dx(0) * v.dx(0), 20 * u.dx(1) * v.dx(1)
        robin = 3 * u * v * ds(mesh.boundaries["right"])
        return (along + across) * dx(1) + (k * along + across) * dx(2) + robin

    left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], -1))
    return nm.Problem(
        V,
        energy=lambda u: 0.5 * inner(u, u) - u**4 / 4 * dx,
        inner=inner,
        bcs=[fem.dirichletbc(0.0, left, V)],
    )
