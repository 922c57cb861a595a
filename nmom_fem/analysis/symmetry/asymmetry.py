"""The paper's asymmetry μ, and its analogue on the other symmetric domains."""

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from nmom_fem.discrete.extrema import Extrema, extrema
from nmom_fem.mesh.cellwise import Component, components, geometry
from nmom_fem.mesh.reference import batches
from nmom_fem.mesh.tagged import tagged
from nmom_fem.problem.geometry import geometry_of
from nmom_fem.runtime.parallel import Array, largest

_ITERATION_NOISE, _NEVER_NOISE = 5e-6, 0.5  # relative to max |u|


def asymmetry(u: fem.Function) -> float | None:
    """Measure the largest spread of u over a symmetry orbit of the domain, relative to max |u|.

    Orbits are circles or spheres on round domains, and mirror images on centred boxes; other
    domains give None. A spread within the noise of the discretisation gives 0. Collective.

    u: Any Lagrange function.
    """
    return measure_asymmetry(u, extrema(u))


def measure_asymmetry(u: fem.Function, extremes: Extrema) -> float | None:
    mesh, peak = u.function_space.mesh, np.pad(extremes.peak, (0, 3 - len(extremes.peak)))
    domain = geometry_of(tagged(mesh))
    if (sample := domain.coordinates.sample_symmetry(peak)) is None:
        return None
    starts, motions = sample
    orbits = np.stack([starts, *(motion(starts) for motion in motions)], axis=1)
    mine = orbits[mesh.comm.rank :: mesh.comm.size]
    points = mine.reshape(-1, 3)
    values = domain.extent.evaluate(u, points)
    spread = largest(mesh.comm, np.ptp(values.reshape(*mine.shape[:2], values.shape[1]), axis=1))
    height = max(extremes.max_value, -extremes.min_value)
    if spread > _NEVER_NOISE * height or spread > max(_ITERATION_NOISE * height, _noise(u)):
        return spread / height
    return 0.0


def _noise(u: fem.Function) -> float:
    """Bound the pointwise discretisation error, from the kinks of u at the vertices."""
    mesh = u.function_space.mesh
    kinks = [_kinks(mesh, part, u.x.array) for part in components(u.function_space)]
    return largest(mesh.comm, np.concatenate(kinks))


def _kinks(mesh: Mesh, part: Component, array: Array) -> Array:
    """Measure at each vertex the spread of the gradient among its cells, times their size."""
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
