"""The built-in domains, as distributed DOLFINx meshes.

`cells` counts the cells across the domain. Left out, it gives about four digits at degree 2.
"""

from typing import Any

from mpi4py import MPI

from nmom_fem import validation
from nmom_fem.mesh.domains.builtin import build, require_room_for
from nmom_fem.mesh.domains.catalogue import Size, describe
from nmom_fem.mesh.tagged import TaggedMesh

__all__ = [
    "annulus",
    "ball",
    "cube",
    "disk",
    "dumbbell",
    "interval",
    "line",
    "lshape",
    "plane",
    "space",
    "square",
]

_WORLD = MPI.COMM_WORLD


def interval(cells: int | None = None, *, size: Size = None, comm: MPI.Comm = _WORLD) -> TaggedMesh:
    """The interval (-1, 1), with boundaries left and right.

    cells: How many cells lie across it.
    size: The half-width, or one for each axis.
    comm: The ranks that share it.
    """
    return _build(comm, describe("interval", cells, size=size))


def square(
    cells: int | None = None,
    *,
    cell_type: str = "triangle",
    size: Size = None,
    comm: MPI.Comm = _WORLD,
) -> TaggedMesh:
    """The square (-1, 1)², with boundaries left, right, bottom and top.

    cells: How many cells lie across it.
    cell_type: "triangle" or "quadrilateral".
    size: The half-width, or one for each axis.
    comm: The ranks that share it.
    """
    return _build(comm, describe("square", cells, cell_type, size=size))


def cube(
    cells: int | None = None,
    *,
    cell_type: str = "tetrahedron",
    size: Size = None,
    comm: MPI.Comm = _WORLD,
) -> TaggedMesh:
    """The cube (-1, 1)³, with the square's boundaries and back (z = -1) and front.

    cells: How many cells lie across it.
    cell_type: "tetrahedron" or "hexahedron".
    size: The half-width, or one for each axis.
    comm: The ranks that share it.
    """
    return _build(comm, describe("cube", cells, cell_type, size=size))


def lshape(
    cells: int | None = None,
    *,
    cell_type: str = "triangle",
    size: Size = None,
    comm: MPI.Comm = _WORLD,
) -> TaggedMesh:
    """The square without x > 0, y < 0; graded toward the notch unless `cells` is given.

    cells: How many cells lie across it.
    cell_type: "triangle" or "quadrilateral".
    size: The half-width, or one for each axis.
    comm: The ranks that share it.
    """
    return _build(comm, describe("lshape", cells, cell_type, size=size))


def disk(
    cells: int | None = None,
    *,
    geometry_degree: int = 2,
    size: Size = None,
    comm: MPI.Comm = _WORLD,
) -> TaggedMesh:
    """The unit disk, r < 1.

    cells: How many cells lie across it.
    geometry_degree: The degree of the curved wall. The named equations raise it to their own.
    size: The outer radius.
    comm: The ranks that share it.
    """
    return _build(comm, describe("disk", cells, size=size), geometry_degree)


def ball(
    cells: int | None = None,
    *,
    geometry_degree: int = 2,
    radial: int | None = None,
    size: Size = None,
    comm: MPI.Comm = _WORLD,
) -> TaggedMesh:
    """The unit ball, r < 1.

    cells: How many cells lie across it.
    geometry_degree: The degree of the curved wall. The named equations raise it to their own.
    radial: N, for radial functions in N dimensions; `cells` then lie along the radius.
    size: The outer radius.
    comm: The ranks that share it.
    """
    return _build(comm, describe("ball", cells, radial=radial, size=size), geometry_degree)


def annulus(
    cells: int | None = None,
    *,
    geometry_degree: int = 2,
    radial: int | None = None,
    size: Size = None,
    comm: MPI.Comm = _WORLD,
) -> TaggedMesh:
    """The annulus 0.5 < r < 1, with boundaries outer and inner.

    cells: How many cells lie across it.
    geometry_degree: The degree of the curved wall. The named equations raise it to their own.
    radial: N, for radial functions in N dimensions; `cells` then lie along the radius.
    size: The outer radius.
    comm: The ranks that share it.
    """
    return _build(comm, describe("annulus", cells, radial=radial, size=size), geometry_degree)


def dumbbell(
    cells: int | None = None,
    *,
    geometry_degree: int = 2,
    size: Size = None,
    comm: MPI.Comm = _WORLD,
) -> TaggedMesh:
    """Disks of radius 0.5 at (-1, 0) and 1 at (2, 0), joined by the corridor |y| < 0.2.

    cells: How many cells lie across it.
    geometry_degree: The degree of the curved wall. The named equations raise it to their own.
    size: A factor on every length.
    comm: The ranks that share it.
    """
    return _build(comm, describe("dumbbell", cells, size=size), geometry_degree)


def line(cells: int | None = None, *, size: Size = None, comm: MPI.Comm = _WORLD) -> TaggedMesh:
    """The whole line ℝ, truncated to an interval.

    cells: How many cells lie across it.
    size: The half-width of the box that stands for it. Left out, the solver chooses.
    comm: The ranks that share it.
    """
    return _build(comm, describe("line", cells, size=size))


def plane(
    cells: int | None = None,
    *,
    cell_type: str = "triangle",
    size: Size = None,
    comm: MPI.Comm = _WORLD,
) -> TaggedMesh:
    """The whole plane ℝ², truncated to a box.

    cells: How many cells lie across it.
    cell_type: "triangle" or "quadrilateral".
    size: The half-width of the box that stands for it. Left out, the solver chooses.
    comm: The ranks that share it.
    """
    return _build(comm, describe("plane", cells, cell_type, size=size))


def space(
    cells: int | None = None,
    *,
    cell_type: str | None = None,
    radial: int | None = None,
    size: Size = None,
    comm: MPI.Comm = _WORLD,
) -> TaggedMesh:
    """The whole space ℝ³, truncated to a box.

    cells: How many cells lie across it.
    cell_type: "tetrahedron" or "hexahedron".
    radial: N, for radial functions in N dimensions; `cells` then lie along the radius.
    size: The half-width of the box that stands for it. Left out, the solver chooses.
    comm: The ranks that share it.
    """
    return _build(comm, describe("space", cells, cell_type, radial=radial, size=size))


def _build(comm: MPI.Comm, source: dict[str, Any], geometry_degree: int = 2) -> TaggedMesh:
    require_room_for(comm, source, degree=1)
    return build(comm, source, validation.whole("geometry_degree", geometry_degree, 1, 9))
