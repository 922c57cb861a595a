"""How a solution changes under the problem's continuous symmetries, and which are its copies."""

import math
from dataclasses import dataclass

import numpy as np

from nmom_fem.analysis.symmetry.invariance import Invariance
from nmom_fem.analysis.vortices import find_vortices
from nmom_fem.manifolds.protocol import Manifold, Point
from nmom_fem.mesh.cellwise import components, squared_slopes
from nmom_fem.mesh.measures import diameter, find_wall
from nmom_fem.mesh.reference import batches
from nmom_fem.mesh.tagged import is_whole_space, owned_cells, radial_dimension
from nmom_fem.problem.spaces import nodes
from nmom_fem.runtime.parallel import Array, largest, total

_LOPSIDED = 0.02  # the relative change for each radian, below which a state counts as symmetric
# A wall where the slope is this far below its largest changes the energy by about the square.
_UNFELT = 1e-3
_NO_GAIN = 1e-12  # of ‖u‖²


@dataclass(frozen=True)
class Footprint:
    """Where a solution lies, and how much of it there is."""

    centre: Array
    width: float
    mass: float
    zeros: tuple[float, ...] = ()  # the distances of its vortices from the centre


def measure_footprint(manifold: Manifold, point: Point) -> Footprint:
    offset, points = manifold.offset(point), nodes(manifold.level.problem.space)[0]
    weights = offset * manifold.functional.l2.mass(offset)
    local = [weights.sum(), weights @ (points**2).sum(axis=1), *(weights @ points)]
    mass, square, *centre = total(manifold.comm, np.array(local))
    if not mass > 0:
        return Footprint(np.zeros(3), 0.0, 0.0)
    middle = np.array(centre) / mass
    problem = manifold.level.problem
    vortices = (
        find_vortices(point.u) if problem.is_complex and problem.mesh.geometry.dim == 2 else []
    )
    zeros = sorted(math.dist(vortex["at"], middle[:2]) for vortex in vortices)
    return Footprint(middle, math.sqrt(max(square / mass - middle @ middle, 0)), mass, tuple(zeros))


def are_copies(
    invariance: Invariance, first: Footprint, second: Footprint, error: float, slides: list[Array]
) -> bool:
    """Under a symmetry of the problem, or by sliding; `error` is that of the energies."""
    blur = min(0.3, 1e-4 + 30 * error)
    if not np.allclose([first.width, first.mass], [second.width, second.mass], blur, 0):
        return False
    if len(first.zeros) != len(second.zeros) or not np.allclose(
        first.zeros, second.zeros, 0, 0.04 * first.width
    ):
        return False
    start, end, reach = first.centre, second.centre, first.width * min(0.5, 0.02 + 10 * error**0.5)
    end = end - sum(((end - start) @ direction) * direction for direction in slides)
    if np.linalg.norm(end - start) <= reach or invariance.orbit_distance(start, end) <= reach:
        return True
    return any(invariance.motions_between(start, end, reach))


def find_slides(invariance: Invariance, manifold: Manifold, point: Point) -> list[Array]:
    """Orthonormal directions in which the solution moves at no cost, as it feels no wall."""
    mesh = manifold.level.problem.mesh
    dimension, axes = mesh.geometry.dim, np.eye(3)[: mesh.geometry.dim]
    if is_whole_space(mesh):
        return invariance.free_axes
    if radial_dimension(mesh) or mesh.topology.dim < dimension:
        return []
    wall, u = find_wall(mesh), manifold.level.assembler.function(manifold.offset(point))
    sample = np.arange(0, owned_cells(mesh), 1 + owned_cells(mesh) // 50_000)
    steepest, felt = largest(mesh.comm, squared_slopes(u, sample)), squared_slopes(u, wall.cells)
    touching = wall.normals[felt >= _UNFELT**2 * steepest, :dimension]
    blocked = total(mesh.comm, touching.T @ touching)
    values, vectors = np.linalg.eigh(blocked)
    is_free = values <= 1e-8 * values[-1]
    along_axes = axes[np.diag(blocked) <= 1e-8 * values[-1]]
    free = along_axes if len(along_axes) == is_free.sum() else vectors.T[is_free] @ axes
    return list(filter(invariance.allows_shift, free))


def find_free_slides(invariance: Invariance, manifold: Manifold, point: Point) -> list[Array]:
    """The same, but only if crossing the whole domain would gain no more than rounding.

    A narrow peak with a long tail has a gentle slope at the wall, and is still drawn to one place.
    """
    mesh = manifold.level.problem.mesh
    if not is_whole_space(mesh) and mesh.topology.dim == mesh.geometry.dim:
        wall, u = find_wall(mesh), manifold.level.assembler.function(manifold.offset(point))
        force = mesh.comm.allreduce(float(squared_slopes(u, wall.cells) @ wall.areas))
        if force * diameter(mesh) > _NO_GAIN * point.norm**2:
            return []
    return find_slides(invariance, manifold, point)


def find_orbit(
    invariance: Invariance, manifold: Manifold, point: Point, slides: list[Array]
) -> list[Array]:
    """Independent changes of the solution, for about a radian each, orthogonal in L²."""
    level, offset = manifold.level, manifold.offset(point)
    if not (invariance.rotations or slides or level.problem.is_complex):
        return []
    points, gradients = nodes(level.problem.space)[0], _nodal_gradients(manifold, offset)
    changes = [(turn.velocity(points) * gradients).sum(axis=1) for turn in invariance.rotations]
    if slides:
        width = measure_footprint(manifold, point).width
        changes += [width * gradients @ direction for direction in slides]
    if level.problem.is_complex:
        changes.append((offset.reshape(-1, 2)[:, ::-1] * [-1, 1]).ravel())
    rows = np.array([*map(level.assembler.constrained, changes), offset])
    gram = total(level.comm, rows @ np.array([*map(manifold.functional.l2.mass, rows)]).T)
    sizes, axes = level.comm.bcast(np.linalg.eigh(gram[:-1, :-1]))
    return list(axes.T[sizes > _LOPSIDED**2 * gram[-1, -1]] @ rows[:-1])


def _nodal_gradients(manifold: Manifold, x: Array) -> Array:
    """(owned unknowns, 3), averaged over the cells at each."""
    assembler, mesh = manifold.level.assembler, manifold.level.problem.mesh
    array = assembler.function(x).x.array
    sums = np.zeros((4, len(array)))
    for part in components(manifold.level.problem.space):
        for cells in batches(owned_cells(mesh), 20 * part.element.dim):
            gradients = part.gradients(mesh, array, part.element.points, cells).reshape(-1, 3)
            for row, values in zip(sums, (*gradients.T, 1.0), strict=True):
                np.add.at(row, part.dofs[cells].ravel(), values)
    *gradient, count = (
        assembler.summed(np.arange(len(array), dtype=np.int32), row) for row in sums
    )
    return np.column_stack(gradient) / np.maximum(count, 1)[:, None]
