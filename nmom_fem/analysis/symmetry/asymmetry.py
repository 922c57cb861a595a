"""The paper's asymmetry μ, and its analogue on the other symmetric domains."""

import itertools
import math

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from nmom_fem.analysis.extrema import Extrema, extrema
from nmom_fem.analysis.symmetry.motions import is_centred_box, is_round
from nmom_fem.mesh.cellwise import Component, components, geometry
from nmom_fem.mesh.measures import bounds
from nmom_fem.mesh.points.locate import Locator
from nmom_fem.mesh.reference import batches
from nmom_fem.mesh.tagged import radial_dimension
from nmom_fem.runtime.parallel import Array, largest, smallest

_RADII, _ANGLES, _DIRECTIONS = 40, 120, 300
_BOX_SAMPLES = {1: 500, 2: 30, 3: 10}
_ITERATION_NOISE, _NEVER_NOISE = 5e-6, 0.5  # relative to max |u|


def asymmetry(u: fem.Function) -> float | None:
    """The largest spread of u over a symmetry orbit of the domain, relative to max |u|.

    Orbits are circles or spheres on round domains, and mirror images on centred boxes; other
    domains give None. A spread within the noise of the discretisation gives 0. Collective.

    u: Any Lagrange function.
    """
    return measure_asymmetry(u, extrema(u))


def measure_asymmetry(u: fem.Function, extremes: Extrema) -> float | None:
    mesh = u.function_space.mesh
    peak = np.pad(extremes.peak, (0, 3 - len(extremes.peak)))
    if radial_dimension(mesh):
        return 0.0
    if is_centred_box(mesh):
        orbits = _box_orbits(mesh, peak)
    elif is_round(mesh):
        orbits = _round_orbits(mesh, peak)
    else:
        return None
    mine = orbits[mesh.comm.rank :: mesh.comm.size]
    points = mine.reshape(-1, 3)
    values, _ = Locator(mesh, only=points).evaluate(u, points)
    spread = largest(mesh.comm, np.ptp(values.reshape(*mine.shape[:2], values.shape[1]), axis=1))
    height = max(extremes.max_value, -extremes.min_value)
    if spread > _NEVER_NOISE * height or spread > max(_ITERATION_NOISE * height, _noise(u)):
        return spread / height
    return 0.0


def _box_orbits(mesh: Mesh, peak: Array) -> Array:
    """(orbits, images, 3): points with x ≥ y ≥ z ≥ 0 under all swaps and reflections."""
    dimension, half = mesh.geometry.dim, bounds(mesh)[1][0]
    ticks = half * (np.arange(_BOX_SAMPLES[dimension]) + 0.5) / _BOX_SAMPLES[dimension]
    seeds = np.array([*itertools.combinations_with_replacement(ticks, dimension), peak[:dimension]])
    images = [
        seeds[:, order] * signs
        for order in itertools.permutations(range(dimension))
        for signs in itertools.product((1, -1), repeat=dimension)
    ]
    return np.pad(np.stack(images, axis=1), [(0, 0), (0, 0), (0, 3 - dimension)])


def _round_orbits(mesh: Mesh, peak: Array) -> Array:
    """(radii, directions, 3), with the peak and its opposite among the points."""
    distances = np.linalg.norm(mesh.geometry.x, axis=1)
    inner, outer = smallest(mesh.comm, distances), largest(mesh.comm, distances)
    radius = float(np.linalg.norm(peak))
    radii = np.append(inner + (outer - inner) * (np.arange(_RADII) + 0.5) / _RADII, radius)
    if mesh.geometry.dim == 2:
        angles: np.ndarray = (
            math.atan2(peak[1], peak[0]) + 2 * math.pi * np.arange(_ANGLES) / _ANGLES
        )
        directions = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    else:
        heights = (2 * np.arange(_DIRECTIONS) + 1) / _DIRECTIONS - 1
        angles, ring = (
            math.pi * (3 - math.sqrt(5)) * np.arange(_DIRECTIONS),
            np.sqrt(1 - heights**2),
        )
        pole = peak / radius if radius > 0 else np.eye(3)[0]
        spiral = np.column_stack([ring * np.cos(angles), ring * np.sin(angles), heights])
        directions = np.vstack([spiral, pole, -pole])
    return radii[:, None, None] * directions


def _noise(u: fem.Function) -> float:
    """A bound on the pointwise discretisation error, from the kinks of u at the vertices."""
    mesh = u.function_space.mesh
    kinks = [_kinks(mesh, part, u.x.array) for part in components(u.function_space)]
    return largest(mesh.comm, np.concatenate(kinks))


def _kinks(mesh: Mesh, part: Component, array: Array) -> Array:
    """At each vertex: the spread of the gradient among its cells, times their size."""
    shape, corners = geometry(mesh), basix.geometry(mesh.basix_cell())
    of_u, of_x = (c.element.tabulate(1, corners)[1:, :, :, 0] for c in (part, shape))
    highest = np.full((mesh.geometry.dim, len(mesh.geometry.x)), -np.inf)
    lowest, size = -highest, np.zeros(len(mesh.geometry.x))
    for cells in batches(len(part.dofs), 30 * len(corners)):
        points = mesh.geometry.x[shape.dofs[cells], : mesh.geometry.dim]
        tangents = np.einsum("kvn,cni->cvki", of_x, points, optimize=True)
        slopes = np.einsum("kvn,cn->cvk", of_u, array[part.dofs[cells]], optimize=True)
        metric = tangents @ tangents.swapaxes(2, 3)
        gradients = (np.linalg.solve(metric, slopes[..., None]) * tangents).sum(axis=2)
        vertices = shape.dofs[cells, : len(corners)].ravel()
        for axis in range(mesh.geometry.dim):
            np.maximum.at(highest[axis], vertices, gradients[..., axis].ravel())
            np.minimum.at(lowest[axis], vertices, gradients[..., axis].ravel())
        np.maximum.at(size, vertices, np.sqrt(np.einsum("cvkk->cvk", metric).max(axis=2)).ravel())
    used = size > 0
    # Over twice the spreads of symmetric solutions on structured and unstructured meshes.
    factor = 0.5 if part.element.degree == 1 else 3 / part.element.degree**2
    return factor * (highest - lowest)[:, used].max(axis=0) * size[used]
