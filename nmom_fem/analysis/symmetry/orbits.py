"""How a solution changes under the problem's continuous symmetries."""

import numpy as np
from dolfinx import fem

from nmom_fem.analysis.symmetry.symmetries import Symmetries, list_mixings
from nmom_fem.levels.level import Level
from nmom_fem.manifolds.protocol import ENERGY_NOISE, Manifold, Point
from nmom_fem.mesh.cellwise import components, squared_slopes
from nmom_fem.mesh.measures import Wall, diameter
from nmom_fem.mesh.reference import batches
from nmom_fem.mesh.tagged import cell_facets, owned_cells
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
    if len(axes) != mesh.topology.dim:
        return []
    wall, u = geometry.extent.wall(), manifold.level.assembler.function(manifold.offset(point))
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
    changes = level.problem.field.phase_changes(offset) or list_mixings(level, point.x)
    if not (symmetries.rotations or slides or changes):
        return []
    points, gradients = level.assembler.nodes[0], nodal_gradients(level, offset)
    changes += [(turn.velocity(points) * gradients).sum(axis=1) for turn in symmetries.rotations]
    if slides:
        width = np.linalg.norm(measure_moments(level, offset)[2])
        changes += [width * gradients @ direction for direction in slides]
    rows = np.array([*map(level.assembler.constrained, changes), offset])
    gram = total(level.comm, rows @ np.array([*map(manifold.functional.l2.mass, rows)]).T)
    sizes, axes = level.comm.bcast(np.linalg.eigh(gram[:-1, :-1]))
    return list(axes.T[sizes > _LOPSIDED**2 * gram[-1, -1]] @ rows[:-1])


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
