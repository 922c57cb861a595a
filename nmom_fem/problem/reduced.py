"""The Hénon equation for functions that are even, or odd in x, on a part of the domain.

The interval, the disk and the ball reduce to 0 < r < 1 with the weight r^(d-1), and the square
to its quadrant x, y > 0.
"""

import math
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import compute_midpoints
from mpi4py import MPI
from ufl.core.expr import Expr

from nmom_fem.mesh.domains.lattice import Lattice, lattice_mesh
from nmom_fem.mesh.tagged import TaggedMesh, boundary_facets
from nmom_fem.problem.named.equation import Equation
from nmom_fem.problem.named.equations import radial_power
from nmom_fem.problem.problem import Problem
from nmom_fem.problem.terms.potential import PurePower
from nmom_fem.problem.terms.quadratic import QuadraticTerm

DIMENSIONS = {"interval": 1, "disk": 2, "ball": 3, "square": 2}
_WALL, _MIRROR = 1, 2  # facet groups: the true boundary, and x = 0


def reduced_mesh(domain: str, cells: int) -> TaggedMesh:
    """Mesh the part on this rank alone, graded toward the origin, where |x|^l is not smooth."""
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


@dataclass(eq=False)
class _ReducedKinetic(QuadraticTerm):
    """½ ∫ r^angles (|∇u|² + centrifugal u² / r²)."""

    angles: int
    centrifugal: int

    def bilinear(self, problem: Problem, u: Expr, v: Expr) -> ufl.Form:
        radius, slopes = ufl.SpatialCoordinate(problem.mesh)[0], ufl.dot(ufl.grad(u), ufl.grad(v))
        return radius**self.angles * (slopes + self.centrifugal * u * v / radius**2) * problem.dx


def reduced_henon(
    mesh: TaggedMesh, domain: str, degree: int, p: fem.Constant, l: fem.Constant, *, odd: bool
) -> Problem:
    """Pose it for even functions; with `odd`, for w(r) x/r, the first to break the symmetry."""
    held, angles = [_WALL, _MIRROR] if odd else [_WALL], DIMENSIONS[domain] - mesh.topology.dim
    problem = Equation(mesh, {"title": domain}, degree=degree, dirichlet=held)
    weight = ufl.SpatialCoordinate(mesh)[0] ** angles * radial_power(mesh, l)
    problem.terms = _ReducedKinetic(angles, angles * odd), PurePower(p, weight)
    return problem
