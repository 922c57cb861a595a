"""The Hénon equation for functions that are even, or odd in x, on a part of the domain.

The interval, the disk and the ball reduce to 0 < r < 1 with the weight r^(d-1), and the square
to its quadrant x, y > 0.
"""

import math

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import compute_midpoints
from mpi4py import MPI
from ufl.core.expr import Expr

from nmom_fem.mesh.domains.lattice import Lattice, lattice_mesh
from nmom_fem.mesh.tagged import TaggedMesh, boundary_facets
from nmom_fem.problem.named.equations import radial_power
from nmom_fem.problem.named.semilinear import PowerProblem

DIMENSIONS = {"interval": 1, "disk": 2, "ball": 3, "square": 2}
_WALL, _MIRROR = 1, 2  # facet groups: the true boundary, and x = 0


def reduced_mesh(domain: str, cells: int) -> TaggedMesh:
    """On this rank alone; graded toward the origin, where |x|^l is not smooth."""
    # Without a weight that vanishes there, tinier cells would lose more to rounding than they gain.
    grading = 4 if domain in ("disk", "ball") else 2.5
    shape = (cells, cells) if domain == "square" else (cells,)
    lattice = Lattice(shape, lambda node: np.sin(math.pi / 2 * node / cells) ** grading)
    mesh = lattice_mesh(
        MPI.COMM_SELF, lattice, "quadrilateral" if domain == "square" else "interval"
    )
    facets = boundary_facets(mesh)
    middles = compute_midpoints(mesh, mesh.topology.dim - 1, facets)
    groups = {_WALL: facets[middles.max(axis=1) == 1], _MIRROR: facets[middles[:, 0] == 0]}
    return TaggedMesh(mesh, facet_groups=groups)


class ReducedHenon(PowerProblem):
    """With `odd`, the inner product is that of w(r) x/r: the first mode to break the symmetry."""

    def __init__(self, mesh: TaggedMesh, domain: str, degree: int, *, odd: bool) -> None:
        held = [_WALL, _MIRROR] if odd else [_WALL]
        super().__init__(mesh, {"title": domain}, degree=degree, dirichlet=held)
        angles = 0 if domain == "square" else DIMENSIONS[domain] - 1
        self._radius, self._angles, self._odd = ufl.SpatialCoordinate(mesh)[0], angles, odd
        self._l = fem.Constant(mesh, 0.0)
        self.add("p", 3)
        self.add("g", self._radius**angles * radial_power(mesh, self._l))

    def set(self, p: float, weight_exponent: float) -> None:
        self.terms["p"].value, self._l.value = p, weight_exponent

    def stiffness(self, u: Expr, v: Expr) -> ufl.Form:
        integrand = ufl.dot(ufl.grad(u), ufl.grad(v))
        if self._odd and self._angles:
            integrand += self._angles * u * v / self._radius**2
        return self._radius**self._angles * integrand * self.dx
