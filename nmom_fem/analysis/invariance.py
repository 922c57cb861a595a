"""Which rotations and reflections leave a domain, or a whole problem, unchanged."""

import math
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, entities_to_geometry

from nmom_fem.discrete.functional import Functional
from nmom_fem.discrete.level import Level
from nmom_fem.mesh.cellwise import physical_points
from nmom_fem.mesh.domains.catalogue import ROUND_DOMAINS
from nmom_fem.mesh.measures import bounds, cell_measures, measure
from nmom_fem.mesh.points.locate import Locator
from nmom_fem.mesh.reference import midpoint
from nmom_fem.mesh.tagged import boundary_facets, owned_cells, tagged
from nmom_fem.problem.spaces import nodes
from nmom_fem.runtime.parallel import Array, largest, total

_TEST_ANGLE = 1.0  # no polygon turns into itself by one radian
_MOST_TEST_POINTS = 2000


@dataclass(frozen=True)
class Rotation:
    """All turns about one axis."""

    centre: Array
    axis: Array

    def turn(self, points: Array, angle: float) -> Array:
        arm = points - self.centre
        along = np.outer(arm @ self.axis, self.axis)
        turned = math.cos(angle) * (arm - along) + math.sin(angle) * np.cross(self.axis, arm)
        return self.centre + along + turned


def domain_rotations(mesh: Mesh) -> list[Rotation]:
    """Independent rotations that map the domain onto itself, as closely as its cells can tell."""
    dimension, name = mesh.geometry.dim, tagged(mesh).labels.source.get("domain")
    axes = np.eye(3) if dimension == 3 else np.eye(3)[2:]
    if name is not None or dimension == 1:
        return [Rotation(np.zeros(3), axis) for axis in axes] if name in ROUND_DOMAINS else []
    centre, principal_axes, radius = _inertia(mesh)
    points, size = _outline(mesh)
    # A straight cell of size h falls short of a wall of radius R by about h² / 8R.
    tolerance = min(size**2 / (2 * radius), 0.06 * radius)
    centre = np.zeros(3) if np.linalg.norm(centre) < tolerance else centre
    locator, anything = Locator(mesh), fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))

    def fits(rotation: Rotation) -> bool:
        distances = locator.evaluate(anything, rotation.turn(points, _TEST_ANGLE))[1]
        return largest(mesh.comm, distances) <= tolerance

    found = [Rotation(centre, axis) for axis in axes if fits(Rotation(centre, axis))]
    if dimension == 3 and not found:
        found = [Rotation(centre, axis) for axis in principal_axes if fits(Rotation(centre, axis))]
    return found


def problem_rotations(level: Level) -> list[Rotation]:
    """The domain's rotations that keep the energy too. Turning the mesh under u tells."""
    rotations = domain_rotations(level.problem.mesh)
    if not rotations:
        return []
    level = level.coarse or level.linear or level
    functional, x = Functional(level.assembler), level.problem.mesh.geometry.x
    points, _ = nodes(level.problem.space)
    lower, upper = bounds(level.problem.mesh)
    lopsided = np.exp((points - lower) @ [1.0, -0.6, 0.3] / np.linalg.norm(upper - lower))
    probe = level.assembler.constrained(lopsided)
    unturned, original = functional.residual(probe), x.copy()
    size = largest(level.comm, np.abs(unturned))
    kept = []
    for rotation in rotations:
        try:
            x[:] = rotation.turn(original, _TEST_ANGLE)
            change = largest(level.comm, np.abs(functional.residual(probe) - unturned))
        finally:
            x[:] = original
        if change <= 1e-11 * size:
            kept.append(rotation)
    return kept


def is_round(mesh: Mesh) -> bool:
    """Whether every rotation about the origin keeps the domain."""
    lower, upper = bounds(mesh)
    if np.abs(lower + upper).max() > 0.1 * (upper - lower).max():
        return False
    centred = [rotation for rotation in domain_rotations(mesh) if not rotation.centre.any()]
    return len(centred) == (3 if mesh.geometry.dim == 3 else 1)


def is_centred_box(mesh: Mesh) -> bool:
    """Whether the domain is (-L, L)^d."""
    dimension, name = mesh.geometry.dim, tagged(mesh).labels.source.get("domain")
    if name is not None:
        return name in ("interval", "square", "cube")
    lower, upper = (corner[:dimension] for corner in bounds(mesh))
    half = upper[0]
    if dimension != mesh.topology.dim or not np.allclose([-lower, upper], half, rtol=1e-9, atol=0):
        return False
    return math.isclose(measure(mesh), (2 * half) ** dimension, rel_tol=1e-9)


def _inertia(mesh: Mesh) -> tuple[Array, Array, float]:
    """The centroid, the principal axes as rows, and the distance of the farthest node."""
    weights = cell_measures(mesh)
    centres = physical_points(mesh, midpoint(mesh.basix_cell())[None])[: len(weights), 0]
    moments = total(mesh.comm, np.append(weights @ centres, weights.sum()))
    centre = moments[:3] / moments[3]
    arms = centres - centre
    _, axes = np.linalg.eigh(total(mesh.comm, (arms.T * weights) @ arms))
    return centre, axes.T, largest(mesh.comm, np.linalg.norm(mesh.geometry.x - centre, axis=1))


def _outline(mesh: Mesh) -> tuple[Array, float]:
    """Some nodes of the boundary, or of the surface, and the size of the largest cell there."""
    dimension = mesh.topology.dim
    if dimension == mesh.geometry.dim:
        dimension, entities = dimension - 1, boundary_facets(mesh)
        indices = np.unique(entities_to_geometry(mesh, dimension, entities))
    else:
        entities = np.arange(owned_cells(mesh), dtype=np.int32)
        indices = np.arange(len(mesh.geometry.x))
    stride = 1 + len(indices) // _MOST_TEST_POINTS
    return mesh.geometry.x[indices[::stride]], largest(mesh.comm, mesh.h(dimension, entities))
