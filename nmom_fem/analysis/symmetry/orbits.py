"""How a solution changes under the problem's continuous symmetries."""

from functools import partial

import numpy as np
from dolfinx import fem

from nmom_fem.analysis.symmetry.symmetries import Symmetries, list_mixings
from nmom_fem.discrete.boundary import dofs_on_axis
from nmom_fem.levels.level import Level
from nmom_fem.manifolds.protocol import ENERGY_NOISE, Manifold, Point
from nmom_fem.mesh.cellwise import components, squared_slopes
from nmom_fem.mesh.measures import Wall, diameter
from nmom_fem.mesh.reference import batches
from nmom_fem.mesh.tagged import cell_facets, owned_cells
from nmom_fem.problem.geometry.harmonics import AngularMode
from nmom_fem.problem.geometry.motions import Motion
from nmom_fem.runtime.parallel import Array, anywhere, largest, total

_LOPSIDED = 0.02  # the relative change for each radian, below which a state counts as symmetric
# A wall where the slope is this far below its largest changes the energy by about the square.
_UNFELT = 1e-3


def measure_covariance(level: Level, x: Array) -> tuple[float, Array, Array]:
    """Measure the mass of a state, its centre, and the covariance of its density."""
    weights, points = x * level.functional.l2.mass(x), level.assembler.nodes[0]
    mass, *first = total(level.comm, np.append(weights.sum(), weights @ points))
    centre = np.array(first) / (mass or 1)
    second = total(level.comm, ((points - centre).T * weights) @ (points - centre))
    return mass, centre, second / (mass or 1)


def measure_moments(level: Level, x: Array) -> tuple[float, Array, Array]:
    """Measure the mass of a state, its centre, and its widths along its principal axes."""
    mass, centre, covariance = measure_covariance(level, x)
    return mass, centre, np.sqrt(np.maximum(np.linalg.eigvalsh(covariance), 0))


def measure_circulation(level: Level, x: Array) -> Array:
    """Measure the mean of r × v about a complex state's centre, for its flow's velocity v."""
    points, mass = level.assembler.nodes[0], level.functional.l2.mass
    currents = mass(level.assembler.times_i(x))[:, None] * nodal_gradients(level, x)
    if gauge := level.problem.gauge:
        currents -= (x * mass(x))[:, None] * gauge(points)
    weight, centre, _ = measure_covariance(level, x)
    return total(level.comm, np.cross(points - centre, currents).sum(axis=0)) / (weight or 1)


def find_slides(
    symmetries: Symmetries, manifold: Manifold, point: Point, only_free: bool = False
) -> list[Array]:
    """Find orthonormal directions in which the solution can move, as it feels no wall there.

    Nor may any potential of it. A narrow peak with a long tail has a gentle slope at the wall, and
    is still drawn to one place. So `only_free` asks too that crossing the whole domain would gain
    no more than rounding.
    """
    mesh, geometry = manifold.level.problem.mesh, manifold.level.problem.geometry
    axes = np.array(geometry.coordinates.translations())
    if not len(axes) or mesh.geometry.dim > mesh.topology.dim:
        return []
    wall, u = geometry.extent.wall, manifold.level.assembler.function(manifold.offset(point))
    felt, steepest = _feel_wall(manifold.level, u, wall)
    has_wall = anywhere(mesh.comm, len(wall.cells) > 0)
    for potential in manifold.functional.potentials(point.x).values() if has_wall else ():
        far, its_steepest = _feel_wall(manifold.level, potential, wall)
        felt = np.maximum(felt, far * steepest / (its_steepest or 1))
    gain = mesh.comm.allreduce(float(felt @ wall.areas)) * diameter(mesh)
    if only_free and gain > ENERGY_NOISE / 10 * point.norm**2:
        return []
    touching = wall.normals[felt >= _UNFELT**2 * steepest] @ axes.T
    blocked = total(mesh.comm, touching.T @ touching)
    values, vectors = np.linalg.eigh(blocked)
    is_free = values <= 1e-8 * values[-1]
    along_axes = axes[np.diag(blocked) <= 1e-8 * values[-1]]
    free = along_axes if len(along_axes) == is_free.sum() else vectors.T[is_free] @ axes
    return list(filter(symmetries.allows_shift, free))


def _feel_wall(level: Level, u: fem.Function, wall: Wall) -> tuple[Array, float]:
    """Find a function's squared slopes at the wall, and the largest that it has anywhere."""
    cells = owned_cells(level.problem.mesh)
    steepest = largest(level.comm, squared_slopes(u, np.arange(0, cells, 1 + cells // 50_000)))
    return squared_slopes(u, wall.cells) * _undo_levelling(level, u, wall, steepest), steepest


def _undo_levelling(level: Level, u: fem.Function, wall: Wall, steepest: float) -> Array:
    """Find the factors on the squared slopes beside a wall that give those of a tail without it.

    A free wall levels a tail within about the solution's own width, and feels it none the less.
    """
    mesh, values = level.problem.mesh, u.x.array
    height = largest(mesh.comm, values) + largest(mesh.comm, -values)
    thickness = mesh.h(mesh.topology.dim, wall.cells.astype(np.int32))
    facets = cell_facets(mesh)[wall.cells, wall.sides]
    is_held = np.isin(facets, np.concatenate([[], *level.problem.held_facets]))
    return np.where(is_held, 1, np.maximum((height / 2 / thickness) ** 2 / (steepest or 1), 1))


def find_orbit(
    symmetries: Symmetries, manifold: Manifold, point: Point, slides: list[Array]
) -> list[Array]:
    """Find independent changes of the solution, for about a radian each, orthogonal in L²."""
    level, offset = manifold.level, manifold.offset(point)
    changes = list_mixings(level, point.x)
    if symmetries.rotations or slides:
        _, centre, widths = measure_moments(level, offset)
        velocities: list[Motion] = [turn.velocity for turn in symmetries.rotations]
        velocities += [partial(_shift, np.linalg.norm(widths) * direction) for direction in slides]
        points, gradients = level.assembler.nodes[0], nodal_gradients(level, offset)
        gauge = level.problem.gauge
        for velocity in velocities:
            change = (velocity(points) * gradients).sum(axis=1)
            if gauge:
                change -= gauge.drift(centre, points, velocity) * level.assembler.times_i(offset)
            changes.append(change)
    # Turning one field into another may only change their masses.
    within = manifold.perturbations(point).vector if changes else np.asarray
    return keep_independent(
        level, [within(level.assembler.constrained(w)) for w in changes], offset
    )


def find_hidden_orbit(
    symmetries: Symmetries, level: Level, x: Array, angular: AngularMode
) -> list[Array]:
    """Likewise for the shifts and tilts of a hidden axis. With a winding, each is (p, q)."""
    if not angular.holds_translations:
        return []
    problem, points = level.problem, level.assembler.nodes[0]
    velocities = [turn.velocity(points) for turn in symmetries.tilts]
    if symmetries.has_hidden_translations:
        _, centre, widths = measure_moments(level, x)
        velocities.append(_shift(np.hypot(centre[0], widths[-1]) * np.eye(3)[0], points))
    if not velocities:
        return []
    gradients, is_free = nodal_gradients(level, x), level.assembler.ones()
    changes = [is_free * (velocity * gradients).sum(axis=1) for velocity in velocities]
    is_on_axis = np.isin(np.arange(len(x)), dofs_on_axis(problem.space))
    if (winding := problem.winding) is None:
        return keep_independent(level, [w * ~is_on_axis for w in changes], x)
    radii, rate = points[:, 0], winding.find_uniform_rate(problem) or 0.0
    over_radius = np.divide(x, radii, out=gradients[:, 0].copy(), where=~is_on_axis)
    twist = -is_free * (float(winding.number.value) * over_radius + rate * radii * x)
    both = [np.append(p, v[:, 0] * twist) for p, v in zip(changes, velocities, strict=True)]
    return keep_independent(level, both, np.append(x, 0 * x), parts=2)


def list_phase_turns(level: Level, x: Array) -> list[Array]:
    """List the imaginary changes of real amplitudes as each one's phase turns, if it is free to."""
    labels, count = level.assembler.nodes[1], level.problem.components
    return [np.where(labels == k, x, 0) for k in range(count)] * (level.assembler.lift is None)


def find_gram(level: Level, rows: Array, parts: int = 1) -> Array:
    """Find the products in L² of rows, in each of which so many vectors stand end to end."""
    images = [np.concatenate([*map(level.functional.l2.mass, np.split(w, parts))]) for w in rows]
    return total(level.comm, rows @ np.array(images).T)


def _shift(step: Array, points: Array) -> Array:
    return np.broadcast_to(step, points.shape)


def keep_independent(level: Level, changes: list[Array], x: Array, parts: int = 1) -> list[Array]:
    """Combine changes of x into orthogonal ones, and drop those that are small beside it."""
    if not changes:
        return []
    gram = find_gram(level, np.array([*changes, x]), parts)
    sizes, axes = level.comm.bcast(np.linalg.eigh(gram[:-1, :-1]))
    return list(axes.T[sizes > _LOPSIDED**2 * gram[-1, -1]] @ np.array(changes))


def nodal_gradients(level: Level, x: Array) -> Array:
    """Average a state's gradient over the cells at each owned unknown: (unknowns, 3)."""
    assembler, mesh = level.assembler, level.problem.mesh
    array = assembler.function(x).x.array
    sums = np.zeros((4, len(array)))
    for part in components(level.problem.space):
        for cells in batches(owned_cells(mesh), 20 * part.element.dim):
            gradients = part.gradients(mesh, array, part.element.points, cells).reshape(-1, 3)
            for row, values in zip(sums, (*gradients.T, 1.0), strict=True):
                np.add.at(row, part.dofs[cells].ravel(), values)
    *gradient, count = (
        assembler.summed(np.arange(len(array), dtype=np.int32), row) for row in sums
    )
    return np.column_stack(gradient) / np.maximum(count, 1)[:, None]
