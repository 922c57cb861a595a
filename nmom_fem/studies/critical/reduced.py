"""The part of a domain on which the symmetric functions live.

The interval, the disk and the ball reduce to the radius, and the square to its quadrant x, y > 0.
"""

import math

import numpy as np
from dolfinx.mesh import compute_midpoints
from mpi4py import MPI

from nmom_fem.mesh.domains.lattice import Lattice, lattice_mesh
from nmom_fem.mesh.tagged import Labels, TaggedMesh, boundary_facets

DIMENSIONS = {"interval": 1, "disk": 2, "ball": 3, "square": 2}
WALL = 1  # the facet group of the true boundary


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
    labels = Labels({} if domain == "square" else {"radial": DIMENSIONS[domain]})
    return TaggedMesh(mesh, labels, {WALL: facets[middles.max(axis=1) == 1]})
