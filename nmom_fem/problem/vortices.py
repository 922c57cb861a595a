"""The density of a complex field, and the zeros about which its phase winds."""

from typing import Any

import numpy as np
from dolfinx import fem

from nmom_fem.discrete.spaces import HIGHEST_DEGREE, degree_of
from nmom_fem.mesh.cellwise import components, physical_points, squared_slopes
from nmom_fem.mesh.points.locate import Locator
from nmom_fem.mesh.reference import batches
from nmom_fem.mesh.subcells import triangle_pieces
from nmom_fem.mesh.tagged import owned_cells
from nmom_fem.runtime.parallel import Array, largest

# Beyond the cloud the lattice goes on, in a density too thin to matter. A zero counts if the
# modulus around it averages this share of its largest.
_IN_CLOUD = 0.2
_OFF_NODES = 1e-7 * (1 + 0.618j)  # of the height, added so that no zero lies on an edge


def find_density(u: fem.Function) -> fem.Function:
    space = u.function_space
    degree = min(2 * degree_of(space), HIGHEST_DEGREE)
    density = fem.Function(fem.functionspace(space.mesh, ("Lagrange", degree)), name="density")
    (target,) = components(density.function_space)
    squares = [part.at(u.x.array, target.element.points) ** 2 for part in components(space)]
    density.x.array[target.dofs] = sum(squares)
    density.x.scatter_forward()
    return density


def find_vortices(u: fem.Function) -> list[dict[str, Any]]:
    """List the vortices of a plane field, nearest to the origin first, the same on every rank."""
    mesh = u.function_space.mesh
    height = largest(mesh.comm, np.abs(u.x.array))
    zeros = np.concatenate(mesh.comm.allgather(_find_zeros(u, height)))
    angles, radius = np.linspace(0, 2 * np.pi, 12, endpoint=False), _core_radius(u)
    ring = radius * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    points = (zeros[:, None, :3] + ring).reshape(-1, 3)
    values = Locator(mesh).evaluate_inside(u, points if mesh.comm.rank == 0 else points[:0])
    around = np.linalg.norm(mesh.comm.bcast(values), axis=1).reshape(len(zeros), len(angles))
    # A zero on the wall has a part of its ring outside, and so NaN.
    inside = zeros[around.mean(axis=1) > _IN_CLOUD * height]
    vortices: list[dict[str, Any]] = []
    for *at, _, charge in sorted(inside.tolist(), key=lambda row: round(np.hypot(*row[:2]), 6)):
        # The mesh splits a multiple zero.
        near = [v for v in vortices if np.linalg.norm(np.subtract(v["at"], at)) < 0.2 * radius]
        if near:
            near[0]["charge"] += int(charge)
        else:
            vortices.append({"at": at, "charge": int(charge)})
    return [vortex for vortex in vortices if vortex["charge"]]


def _find_zeros(u: fem.Function, height: float) -> Array:
    """Find rows of a point and a charge, from the linear interpolants on small triangles."""
    space, mesh = u.function_space, u.function_space.mesh
    at = triangle_pieces(mesh.basix_cell(), 2 * degree_of(space)).reshape(-1, 2)
    (real, imag), found = components(space), [np.empty((0, 4))]
    for cells in batches(owned_cells(mesh), 8 * len(at)):
        values = real.at(u.x.array, at, cells) + 1j * imag.at(u.x.array, at, cells)
        values = values.reshape(-1, 3) + _OFF_NODES * height
        weights = (np.roll(values, -1, axis=1).conj() * np.roll(values, -2, axis=1)).imag
        holds = (weights > 0).all(axis=1) | (weights < 0).all(axis=1)
        corners, weights = physical_points(mesh, at, cells).reshape(-1, 3, 3)[holds], weights[holds]
        turn = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])[:, 2]
        places = np.einsum("nk,nki->ni", weights / weights.sum(axis=1, keepdims=True), corners)
        found.append(np.column_stack([places, np.sign(weights[:, 0] * turn)]))
    return np.concatenate(found)


def _core_radius(u: fem.Function) -> float:
    """Estimate the distance from a zero at which the modulus has recovered."""
    mesh = u.function_space.mesh
    steepest = largest(mesh.comm, squared_slopes(u, slice(owned_cells(mesh))))
    return 1.5 * largest(mesh.comm, np.abs(u.x.array)) / np.sqrt(steepest / 2)
