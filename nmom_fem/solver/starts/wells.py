"""The places where a spike is cheapest, as the coefficients alone suggest.

With coefficients frozen at a point, a spike of height h and width ℓ = √(k/a) has an energy of
about a h² ℓ^d, where h balances a h against the nonlinearity. In place of a stands 1 / A⁻¹1, which
also grows toward a Dirichlet wall; at a Neumann wall only a part of the spike is paid for.
"""

import math
from dataclasses import dataclass

import numpy as np

from nmom_fem.analysis.assumptions import find_landscape, normalise_height
from nmom_fem.levels.level import Level
from nmom_fem.manifolds.protocol import Manifold
from nmom_fem.mesh.cellwise import components
from nmom_fem.mesh.measures import bounds, diameter
from nmom_fem.mesh.tagged import owned_cells
from nmom_fem.runtime.parallel import Array, anywhere, best_row, dot, largest, smallest

_ROOM = 1e-3  # how much the distance from the walls counts: enough to centre a flat stretch
_TILT = 1e-2  # and beside it the position, since rounding would choose among mirror images

_UNEVEN = 0.4  # of a cost: less than a Neumann wall saves


@dataclass(frozen=True)
class Well:
    cost: float  # the logarithm of the spike's energy, up to a constant
    place: Array
    width: float


def find_wells(manifold: Manifold, slant: Array, is_uniform: bool) -> list[Well]:
    """List the wells, cheapest first, alike on every rank. Neighbours may stand for one well.

    With `is_uniform`, the coefficients are constant, and the roomiest place comes first.
    """
    level, landscape = manifold.level, find_landscape(manifold.level)
    points, dimension = level.assembler.nodes[0], level.problem.geometry.coordinates.dimension
    room, is_allowed = _measure_room(level, points, slant), may_hold_start(level)
    peak = manifold.toward(landscape)
    offset = manifold.offset(peak) if peak else normalise_height(level, landscape)
    with np.errstate(all="ignore"):
        load, larger = (_load(manifold, factor * offset) for factor in (1, 1.2))
        growth = dot(level.comm, larger, offset) / (dot(level.comm, load, offset) or 1)
        power = max(math.log(growth) / math.log(1.2), 1.05) if 0 < growth < math.inf else 3
        # The factor g of the nonlinearity: smoothed over a spike's width, and at degree 1 as it
        # is, since a narrow well draws a narrow spike.
        plain = level.functional.l2.mass(np.abs(normalise_height(level, offset)) ** power)
        factors = [level.riesz.solve(np.nan_to_num(load), 1e-6) / level.riesz.solve(plain, 1e-6)]
        factors += [load / plain] * (level.problem.degree == 1)
        stiffness = _stiffness(level)
        widths = np.sqrt(stiffness * landscape)
        exponent = max((power + 1) / (power - 1) - dimension / 2, 0.2)
        common = dimension / 2 * np.log(stiffness) - exponent * np.log(landscape)
        common -= _ROOM * room + _savings(level, points, widths, stiffness)
        costs = [common - 2 / (power - 1) * np.log(factor) for factor in factors]
    if not anywhere(level.comm, (np.isfinite(costs) & is_allowed).any()):
        costs = [common]  # nothing focuses, as with a mass that repels itself
    wells = []
    for cost in costs:
        cost = np.where(np.isfinite(cost) & is_allowed, cost, np.inf)
        rows = np.column_stack([cost - min(smallest(level.comm, cost), 1e300), widths, points])
        table = np.concatenate(level.comm.allgather(rows[_is_lowest(level, cost)]))
        wells += [Well(row[0], row[2:], row[1]) for row in table]
    wells.sort(key=lambda well: round(well.cost, 9))
    if is_uniform:
        # Beside a wall, cells that are wider than the spike make the costs uneven.
        _, row = best_row(level.comm, np.where(is_allowed, room, -np.inf), rows)
        wells = [Well(-1.0, row[2:], row[1]), *wells] if row[0] < _UNEVEN else wells
    return wells


def find_cheapest_places(level: Level, cost: Array, apart: float, most: int) -> list[Array]:
    """List the lowest local minima of a cost at the nodes that lie that far from each other."""
    unit = largest(level.comm, np.abs(np.nan_to_num(cost, posinf=0))) or 1
    cost = np.where(may_hold_start(level), cost / unit, np.inf)
    rows = np.column_stack([cost.round(6), level.assembler.nodes[0]])[_is_lowest(level, cost)]
    places: list[Array] = []
    for row in np.unique(np.concatenate(level.comm.allgather(rows)), axis=0):
        if len(places) < most and all(math.dist(row[1:], other) > apart for other in places):
            places.append(row[1:])
    return places


def _load(manifold: Manifold, offset: Array) -> Array:
    """Find the part of the residual that the metric does not explain."""
    base = manifold.base
    residual = manifold.functional.residual(offset + (base.x if base else 0))
    return manifold.riesz.inner(offset) - residual


def _stiffness(level: Level) -> Array:
    """Find the coefficient k of the principal part, at each node."""
    problem, diagonal = level.problem, level.assembler.diagonal
    if problem.is_semilinear or problem.is_quasilinear:
        return np.ones(level.assembler.size)
    return diagonal(level.metric.principal_form()) / diagonal(problem.laplace_form())


def may_hold_start(level: Level) -> np.ndarray:
    """Tell which nodes are free, and lie where the mesh could hold a peak."""
    extent, assembler = level.problem.geometry.extent, level.assembler
    return (assembler.ones() > 0) & extent.is_well_meshed(assembler.nodes[0])


def _measure_room(level: Level, points: Array, slant: Array) -> Array:
    """Measure each node's distance from the walls, over the diameter."""
    mesh, depth = level.problem.mesh, level.problem.geometry.extent.depth(points)
    return (depth + _TILT * (points - np.add(*bounds(mesh)) / 2) @ slant) / diameter(mesh)


def _savings(level: Level, points: Array, widths: Array, stiffness: Array) -> Array:
    """Find the logarithm of the factor by which the walls make a spike cheaper."""
    problem, mesh = level.problem, level.problem.mesh
    wall, hidden = problem.geometry.extent.wall, problem.geometry.coordinates.hidden_dimensions
    # Away from r = 0, a spike on a reduced mesh stands for a whole shell.
    savings = -hidden * np.log1p(np.abs(points[:, 0]) / widths)
    is_held = np.isin(np.arange(len(level.problem.u.x.array)), problem.held)
    dofs, shares = [], []
    for part in components(problem.space):
        closures = np.array(part.element.entity_closure_dofs[mesh.topology.dim - 1])
        on_wall = part.dofs[wall.cells[:, None], closures[wall.sides]]
        dofs.append(on_wall.ravel())
        shares.append(
            np.repeat(wall.areas * ~is_held[on_wall].all(axis=1), closures.shape[1])
            / closures.shape[1]
        )
    load = level.assembler.constrained(
        level.assembler.summed(np.concatenate(dofs), np.concatenate(shares))
    )
    if largest(mesh.comm, load) > 0:
        # This is 1 on a flat wall, 2 in a right angle, and more where the wall is more curved.
        nearness = level.riesz.solve(load, 1e-6) * stiffness / widths
        savings += math.log(2) * np.minimum(nearness, 4)
    return savings


def _is_lowest(level: Level, cost: Array) -> np.ndarray:
    """Tell which nodes have no cheaper one in any of their cells."""
    cells = owned_cells(level.problem.mesh)
    dofs = np.hstack([part.dofs[:cells] for part in components(level.problem.space)])
    around = level.assembler.function(cost).x.array[dofs]
    is_higher = around > around.min(axis=1, keepdims=True, initial=np.inf) + 1e-10
    return (level.assembler.summed(dofs, is_higher.astype(float)) == 0) & np.isfinite(cost)
