"""Places where cells touch without sharing nodes, so that a wall runs through the domain."""

import basix
import numpy as np
from dolfinx.mesh import Mesh, entities_to_geometry

from nmom_fem.mesh.files.contents import Integers
from nmom_fem.mesh.files.rows import look_up
from nmom_fem.mesh.tagged import boundary_facets
from nmom_fem.runtime.parallel import Array, best_row

_KEPT_BITS = 40


def seam_notes(mesh: Mesh) -> list[str]:
    """Tell of boundary nodes that lie on another, or in the middle of a boundary edge.

    They are not merged, since a slit is made in just this way.
    """
    dimension = mesh.topology.dim - 1
    outer = boundary_facets(mesh)
    shape = basix.cell.subentity_types(mesh.basix_cell())[dimension][0]
    parts = basix.topology(shape)
    corners = entities_to_geometry(mesh, dimension, outer)[:, : len(parts[0])]
    nodes = np.unique(corners)
    points, numbers = mesh.geometry.x[nodes], mesh.geometry.input_global_indices[nodes]
    edges = np.array(parts[1] if dimension else [], np.int64).reshape(-1, 2)
    middles = mesh.geometry.x[corners[:, edges]].mean(axis=2).reshape(-1, 3)
    places = _rounded(np.concatenate([points, middles]))
    owners = np.concatenate([numbers, np.full(len(middles), -1)])
    index, other = look_up(mesh.comm, places[: len(points)], places, owners)[0].T
    touching = points[index[numbers[index] != other]]
    found, place = best_row(mesh.comm, touching @ [1.0, 0.618, 0.382], touching)
    if found == -np.inf:
        return []
    where = ", ".join(f"{x:g}" for x in place[: mesh.geometry.dim])
    return [
        f"Cells touch without sharing nodes, for example at ({where}). "
        "They are not joined there: the seam is a boundary, like a slit."
    ]


def _rounded(points: Array) -> Integers:
    """Equal rows for points that differ by rounding, whatever their scale."""
    # The factor moves the jump from one exponent to the next away from round numbers.
    exponents = np.frexp(np.abs(points).max(axis=1, keepdims=True) * 1.234)[1]
    digits = np.rint(np.ldexp(points, _KEPT_BITS - exponents)).astype(np.int64)
    return np.column_stack([digits + 2**_KEPT_BITS, exponents + 2000])
