"""The rigid motions that map a domain onto itself."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, entities_to_geometry

from nmom_fem.mesh.cellwise import geometry_element, physical_points
from nmom_fem.mesh.domains.catalogue import ROUND_DOMAINS, WHOLE_SPACES
from nmom_fem.mesh.measures import Wall, bounds, cell_measures, find_wall, measure
from nmom_fem.mesh.points.locate import Locator
from nmom_fem.mesh.reference import ROUNDING, midpoint
from nmom_fem.mesh.tagged import TaggedMesh, boundary_facets, owned_cells, tagged, wall_facets
from nmom_fem.runtime.parallel import Array, largest, smallest, total

type Motion = Callable[[Array], Array]  # of points, (n, 3)

TEST_ANGLE = 1.0  # no polygon turns into itself by one radian
_MOST_TEST_POINTS = 2000
_ON_CIRCLE = 1e-6  # of a radius: what the digits of a mesh file may leave
# The samples of orbits: across a box, and the radii and directions in a round domain.
_BOX_SAMPLES, _RADII, _DIRECTIONS = {1: 500, 2: 30, 3: 10}, 40, {2: 120, 3: 300}


@dataclass(frozen=True)
class Rotation:
    """All turns about one axis."""

    centre: Array
    axis: Array

    def by(self, angle: float) -> Motion:
        along, cosine = np.outer(self.axis, self.axis), math.cos(angle)
        across = math.sin(angle) * np.cross(np.eye(3), self.axis)
        return partial(_about, self.centre, cosine * np.eye(3) + (1 - cosine) * along + across)

    def velocity(self, points: Array) -> Array:
        return np.cross(self.axis, points - self.centre)


def domain_rotations(mesh: Mesh) -> list[Rotation]:
    """Find independent rotations that keep the domain, as closely as its cells can tell."""
    dimension, name = mesh.geometry.dim, tagged(mesh).labels.source.get("domain")
    axes = np.eye(3) if dimension == 3 else np.eye(3)[2:]
    if name is not None or dimension == 1:
        is_round = dimension > 1 and name in (*ROUND_DOMAINS, *WHOLE_SPACES)
        centre = np.add(*bounds(mesh)) / 2 if name in WHOLE_SPACES else np.zeros(3)
        return [Rotation(centre, axis) for axis in axes] if is_round else []
    wall = find_wall(tagged(mesh))
    if dimension == 2 and not _is_tangent(mesh, wall, Rotation(np.add(*bounds(mesh)) / 2, axes[0])):
        return []
    outline = Outline(mesh)

    def fits(axis: Array) -> bool:
        rotation = Rotation(outline.centre, axis)
        return _is_tangent(mesh, wall, rotation) and outline.is_kept(rotation.by(TEST_ANGLE))

    found = list(filter(fits, axes)) or list(filter(fits, outline.axes if dimension == 3 else []))
    return [Rotation(outline.centre, axis) for axis in found]


def _is_tangent(mesh: Mesh, wall: Wall, rotation: Rotation) -> bool:
    """Tell roughly, with no search for points, whether the rotation slides along the wall."""
    velocities = rotation.velocity(wall.centres)
    across = np.einsum("ni,ni->n", velocities, wall.normals)
    squares = [across**2, np.einsum("ni,ni->n", velocities, velocities)]
    through, speed = total(mesh.comm, np.array(squares) @ wall.areas)
    return bool(through <= 0.03 * speed)


class Outline:
    """Tests motions on the boundary, or on the surface itself. Collective."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.centre, self.axes, radius = _inertia(mesh)
        self._points, size = _sample_outline(mesh)
        # A straight cell of size h falls short of a wall of radius R by about h² / 8R.
        self.tolerance = min(size**2 / (2 * radius), 0.06 * radius)
        if geometry_element(mesh).degree > 1:
            self.tolerance *= min(1, size / radius)
        # The centroid sums over all cells, and an interval's ends have no size to cover that.
        self.tolerance += 1e3 * ROUNDING * (radius + float(np.linalg.norm(self.centre)))
        for likely in (np.add(*bounds(mesh)) / 2, np.zeros(3)):
            if np.linalg.norm(self.centre - likely) < self.tolerance:
                self.centre = likely

    def is_kept(self, motion: Motion) -> bool:
        distances = self._locator.evaluate(self._anything, motion(self._points))[1]
        return largest(self.mesh.comm, distances) <= self.tolerance

    @cached_property
    def point_group(self) -> list[Motion]:
        """The motions about the centre that keep a box or a regular polygon, but the identity."""
        dimension, turn = self.mesh.geometry.dim, Rotation(self.centre, np.eye(3)[2])
        shares = [k / sides for sides in (5, 6, 8) for k in range(1, sides) if 4 * k % sides]
        turns = [turn.by(2 * math.pi * share) for share in shares] if dimension > 1 else []
        return _box_group(self.centre, dimension) + turns

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.mesh)

    @cached_property
    def _anything(self) -> fem.Function:
        return fem.Function(fem.functionspace(self.mesh, ("Lagrange", 1)))


def _about(centre: Array, matrix: Array, points: Array) -> Array:
    return centre + (points - centre) @ matrix.T


def _box_group(centre: Array, dimension: int) -> list[Motion]:
    """List the swaps and reflections of the axes, but the identity."""
    matrices = []
    for order in itertools.permutations(range(dimension)):
        for signs in itertools.product((1, -1), repeat=dimension):
            matrices.append(matrix := np.eye(3))
            matrix[:dimension] = np.eye(3)[list(order)] * np.array(signs)[:, None]
    return [partial(_about, centre, matrix) for matrix in matrices[1:]]


def sample_group(mesh: Mesh, peak: Array) -> tuple[Array, list[Motion]] | None:
    """Sample a centred box or a round domain: a point of each orbit, and motions along them."""
    dimension, origin = mesh.geometry.dim, np.zeros(3)
    if _is_centred_box(mesh):
        count = _BOX_SAMPLES[dimension]
        ticks = bounds(mesh)[1][0] * (np.arange(count) + 0.5) / count
        points = np.array(list(itertools.combinations_with_replacement(ticks, dimension)))
        points = np.pad(points, [(0, 0), (0, 3 - dimension)])
        return np.vstack([points, peak]), _box_group(origin, dimension)
    if not _is_round(mesh):
        return None
    pole = peak / np.linalg.norm(peak) if peak.any() else np.eye(3)[0]
    return np.vstack([_sample_radii(mesh)[:, None] * pole, peak]), _turns_from(pole, dimension)


def sample_meridians(mesh: Mesh, peak: Array) -> tuple[Array, list[Motion]]:
    """Likewise for the half-plane of a round solid: the orbits are half circles."""

    def along_meridian(angle: float, points: Array) -> Array:
        return np.outer(np.linalg.norm(points, axis=1), [math.sin(angle), math.cos(angle), 0])

    angles = np.linspace(0, math.pi, _DIRECTIONS[2] // 2 + 1)
    points = np.vstack([_sample_radii(mesh)[:, None] * np.eye(3)[1], peak])
    return points, [partial(along_meridian, angle) for angle in angles]


def _sample_radii(mesh: Mesh) -> Array:
    distances = np.linalg.norm(mesh.geometry.x, axis=1)
    inner, outer = smallest(mesh.comm, distances), largest(mesh.comm, distances)
    return inner + (outer - inner) * (np.arange(_RADII) + 0.5) / _RADII


def is_wall_round(mesh: TaggedMesh, centre: Array) -> bool:
    """Tell whether each facet of a plane mesh's wall has both its ends equally far from a point."""
    ends = entities_to_geometry(mesh, 1, wall_facets(mesh))[:, :2]
    distances = np.linalg.norm(mesh.geometry.x[ends] - centre, axis=2)
    return largest(mesh.comm, np.abs(distances[:, 0] / distances[:, 1] - 1)) < _ON_CIRCLE


def _turns_from(pole: Array, dimension: int) -> list[Motion]:
    """List turns that spread `pole` evenly over its circle or sphere, its opposite included."""
    origin, count = np.zeros(3), _DIRECTIONS[dimension]
    if dimension == 2:
        return [Rotation(origin, np.eye(3)[2]).by(2 * math.pi * k / count) for k in range(1, count)]
    across, golden = np.linalg.svd(pole[None])[2][1:], math.pi * (3 - math.sqrt(5))
    axes = [[math.cos(k * golden), math.sin(k * golden)] @ across for k in range(count)]
    angles = np.arccos(np.linspace(1, -1, count + 1)[1:])
    return [Rotation(origin, axis).by(angle) for axis, angle in zip(axes, angles, strict=True)]


def _is_round(mesh: Mesh) -> bool:
    """Tell whether every rotation about the origin keeps the domain."""
    lower, upper = bounds(mesh)
    if np.abs(lower + upper).max() > 0.1 * (upper - lower).max():
        return False
    centred = [rotation for rotation in domain_rotations(mesh) if not rotation.centre.any()]
    return len(centred) == (3 if mesh.geometry.dim == 3 else 1)


def _is_centred_box(mesh: Mesh) -> bool:
    """Tell whether the domain is (-L, L)^d."""
    dimension, name = mesh.geometry.dim, tagged(mesh).labels.source.get("domain")
    if name is not None:
        source = tagged(mesh).labels.source
        return (
            name in ("interval", "square", "cube", "line") and len({*source.get("size", [1])}) == 1
        )
    lower, upper = (corner[:dimension] for corner in bounds(mesh))
    half = upper[0]
    if dimension != mesh.topology.dim or not np.allclose([-lower, upper], half, rtol=1e-9, atol=0):
        return False
    return math.isclose(measure(mesh), (2 * half) ** dimension, rel_tol=1e-9)


def _inertia(mesh: Mesh) -> tuple[Array, Array, float]:
    """Find the centroid, the principal axes as rows, and the distance of the farthest node."""
    weights = cell_measures(mesh)
    centres = physical_points(mesh, midpoint(mesh.basix_cell())[None])[: len(weights), 0]
    moments = total(mesh.comm, np.append(weights @ centres, weights.sum()))
    centre = moments[:3] / moments[3]
    arms = centres - centre
    _, axes = np.linalg.eigh(total(mesh.comm, (arms.T * weights) @ arms))
    return centre, axes.T, largest(mesh.comm, np.linalg.norm(mesh.geometry.x - centre, axis=1))


def _sample_outline(mesh: Mesh) -> tuple[Array, float]:
    """Pick some nodes of the boundary or surface, and measure the largest cell there."""
    dimension = mesh.topology.dim
    if dimension == mesh.geometry.dim:
        dimension, entities = dimension - 1, boundary_facets(mesh)
        indices = np.unique(entities_to_geometry(mesh, dimension, entities))
    else:
        entities = np.arange(owned_cells(mesh), dtype=np.int32)
        indices = np.arange(len(mesh.geometry.x))
    stride = 1 + len(indices) // _MOST_TEST_POINTS
    return mesh.geometry.x[indices[::stride]], largest(mesh.comm, mesh.h(dimension, entities))
