"""The built-in domains, as distributed DOLFINx meshes.

`cells` counts the cells across the domain. Left out, it gives about four digits at degree 2.
"""

from mpi4py import MPI

from nmom_fem import validation
from nmom_fem.mesh.domains.builtin import build, require_room_for
from nmom_fem.mesh.domains.catalogue import describe
from nmom_fem.mesh.tagged import TaggedMesh

__all__ = ["annulus", "ball", "cube", "disk", "dumbbell", "interval", "lshape", "square"]

_WORLD = MPI.COMM_WORLD


def interval(cells: int | None = None, *, comm: MPI.Comm = _WORLD) -> TaggedMesh:
    """(-1, 1), with boundaries left and right."""
    return _mesh(comm, "interval", cells)


def square(
    cells: int | None = None, *, cell_type: str = "triangle", comm: MPI.Comm = _WORLD
) -> TaggedMesh:
    """(-1, 1)², with boundaries left, right, bottom and top."""
    return _mesh(comm, "square", cells, cell_type)


def cube(
    cells: int | None = None, *, cell_type: str = "tetrahedron", comm: MPI.Comm = _WORLD
) -> TaggedMesh:
    """(-1, 1)³, with the square's boundaries and back (z = -1) and front."""
    return _mesh(comm, "cube", cells, cell_type)


def lshape(
    cells: int | None = None, *, cell_type: str = "triangle", comm: MPI.Comm = _WORLD
) -> TaggedMesh:
    """The square without x > 0, y < 0; graded toward the notch unless `cells` is given."""
    return _mesh(comm, "lshape", cells, cell_type)


def disk(
    cells: int | None = None, *, geometry_degree: int = 2, comm: MPI.Comm = _WORLD
) -> TaggedMesh:
    """r < 1 in the plane."""
    return _mesh(comm, "disk", cells, geometry_degree=geometry_degree)


def ball(
    cells: int | None = None, *, geometry_degree: int = 2, comm: MPI.Comm = _WORLD
) -> TaggedMesh:
    """r < 1 in space."""
    return _mesh(comm, "ball", cells, geometry_degree=geometry_degree)


def annulus(
    cells: int | None = None, *, geometry_degree: int = 2, comm: MPI.Comm = _WORLD
) -> TaggedMesh:
    """0.5 < r < 1, with boundaries outer and inner."""
    return _mesh(comm, "annulus", cells, geometry_degree=geometry_degree)


def dumbbell(
    cells: int | None = None, *, geometry_degree: int = 2, comm: MPI.Comm = _WORLD
) -> TaggedMesh:
    """Disks of radius 0.5 at (-1, 0) and 1 at (2, 0), joined by the corridor |y| < 0.2."""
    return _mesh(comm, "dumbbell", cells, geometry_degree=geometry_degree)


def _mesh(
    comm: MPI.Comm,
    name: str,
    cells: int | None,
    cell_type: str | None = None,
    geometry_degree: int = 2,
) -> TaggedMesh:
    source = describe(name, cells, cell_type)
    require_room_for(comm, source, degree=1)
    return build(comm, source, validation.whole("geometry_degree", geometry_degree, 1, 9))
