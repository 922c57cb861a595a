"""The built-in domains, as distributed DOLFINx meshes.

`cells` counts the cells across the domain. Left out, it gives about four digits at degree 2.
"""

from typing import Annotated, Any, TypedDict, Unpack

from mpi4py import MPI

from nmom_fem import validation
from nmom_fem.keywords import Keyword, refuse_unknown, takes
from nmom_fem.mesh.domains.builtin import build, require_room_for
from nmom_fem.mesh.domains.catalogue import Size, describe
from nmom_fem.mesh.revolution import revolved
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
    "revolved",
    "space",
    "square",
]

_CELLS = "How many cells lie across it."
_SIZE = (
    "A box's half-width, or one for each axis; a round domain's radius; or a factor on the "
    "dumbbell. Left out, the solver chooses the box that stands for a whole space."
)
_CELL_TYPE = 'The default "triangle" or "tetrahedron", or else "quadrilateral" or "hexahedron".'
_WALL = "The degree of the curved wall. The named equations raise it to their own."
_RADIAL = "N, for radial functions in N dimensions; `cells` then lie along the radius."


_AXISYMMETRIC = "For functions of z and the distance from the z axis; the mesh is a half-plane."


class _Options(TypedDict, total=False):
    size: Annotated[Size, Keyword(_SIZE)]
    comm: Annotated[MPI.Comm, Keyword("The ranks that share it.", MPI.COMM_WORLD)]


class _Tiled(_Options, total=False):
    cell_type: Annotated[str | None, Keyword(_CELL_TYPE)]


class _Curved(_Options, total=False):
    geometry_degree: Annotated[int, Keyword(_WALL, 2)]


class _Round(_Curved, total=False):
    radial: Annotated[int | None, Keyword(_RADIAL)]


class _Ball(_Round, total=False):
    axisymmetric: Annotated[bool, Keyword(_AXISYMMETRIC, False)]


class _Space(_Tiled, total=False):
    radial: Annotated[int | None, Keyword(_RADIAL)]
    axisymmetric: Annotated[bool, Keyword(_AXISYMMETRIC, False)]


@takes(_Options, cells=_CELLS)
def interval(cells: int | None = None, **options: Unpack[_Options]) -> TaggedMesh:
    """The interval (-1, 1), with boundaries left and right."""
    return _build("interval", cells, options, _Options)


@takes(_Tiled, cells=_CELLS)
def square(cells: int | None = None, **options: Unpack[_Tiled]) -> TaggedMesh:
    """The square (-1, 1)², with boundaries left, right, bottom and top."""
    return _build("square", cells, options, _Tiled)


@takes(_Tiled, cells=_CELLS)
def cube(cells: int | None = None, **options: Unpack[_Tiled]) -> TaggedMesh:
    """The cube (-1, 1)³, with the square's boundaries and back (z = -1) and front."""
    return _build("cube", cells, options, _Tiled)


@takes(_Tiled, cells=_CELLS)
def lshape(cells: int | None = None, **options: Unpack[_Tiled]) -> TaggedMesh:
    """The square without x > 0, y < 0; graded toward the notch unless `cells` is given."""
    return _build("lshape", cells, options, _Tiled)


@takes(_Curved, cells=_CELLS)
def disk(cells: int | None = None, **options: Unpack[_Curved]) -> TaggedMesh:
    """The unit disk, r < 1."""
    return _build("disk", cells, options, _Curved)


@takes(_Ball, cells=_CELLS)
def ball(cells: int | None = None, **options: Unpack[_Ball]) -> TaggedMesh:
    """The unit ball, r < 1."""
    return _build("ball", cells, options, _Ball)


@takes(_Round, cells=_CELLS)
def annulus(cells: int | None = None, **options: Unpack[_Round]) -> TaggedMesh:
    """The annulus 0.5 < r < 1, with boundaries outer and inner."""
    return _build("annulus", cells, options, _Round)


@takes(_Curved, cells=_CELLS)
def dumbbell(cells: int | None = None, **options: Unpack[_Curved]) -> TaggedMesh:
    """Disks of radius 0.5 at (-1, 0) and 1 at (2, 0), joined by the corridor |y| < 0.2."""
    return _build("dumbbell", cells, options, _Curved)


@takes(_Options, cells=_CELLS)
def line(cells: int | None = None, **options: Unpack[_Options]) -> TaggedMesh:
    """The whole line ℝ, truncated to an interval."""
    return _build("line", cells, options, _Options)


@takes(_Tiled, cells=_CELLS)
def plane(cells: int | None = None, **options: Unpack[_Tiled]) -> TaggedMesh:
    """The whole plane ℝ², truncated to a box."""
    return _build("plane", cells, options, _Tiled)


@takes(_Space, cells=_CELLS)
def space(cells: int | None = None, **options: Unpack[_Space]) -> TaggedMesh:
    """The whole space ℝ³, truncated to a box."""
    return _build("space", cells, options, _Space)


def _build(name: str, cells: int | None, options: Any, allowed: type) -> TaggedMesh:
    refuse_unknown(options, allowed)
    comm, degree = options.pop("comm", MPI.COMM_WORLD), options.pop("geometry_degree", 2)
    source = describe(name, cells, **options)
    require_room_for(comm, source, degree=1)
    return build(comm, source, validation.whole("geometry_degree", degree, 1, 9))
