"""Checks for degenerate, inverted and overlapping cells."""

from itertools import combinations, permutations

import basix
import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh
from mpi4py import MPI
from numpy.typing import NDArray

from nmom_fem.errors import InputError
from nmom_fem.mesh.cellwise import geometry, physical_points
from nmom_fem.mesh.reference import ROUNDING, batches, is_simplex, midpoint
from nmom_fem.mesh.tagged import TaggedMesh, cell_facets, owned_cells
from nmom_fem.runtime.parallel import Array, Integers, anywhere, best_row

_THINNEST = 1e-12  # a cell's thickness over its length
_SIGN_TOLERANCE = 1e-6  # a corner of exactly 180 degrees may come out negative by this share


def check_moved_cells(mesh: TaggedMesh) -> None:
    """Check the cells again if a script has moved their nodes. Collective."""
    mesh.notice_moved_nodes()
    if "moved" in mesh.labels.source:
        check_cells(mesh)


def check_cells(mesh: Mesh) -> None:
    """Raise InputError on every rank for flat, inside-out or overlapping cells. Collective.

    Each cell is measured against its own size, and may have either orientation.
    """
    if anywhere(mesh.comm, not np.isfinite(mesh.geometry.x).all()):
        raise InputError("A node of the mesh has a coordinate that is not a finite number.")
    flat, tangled, signs = _classify_cells(mesh)
    _refuse(mesh, tangled, "tangled: they turn inside out, at a reflex corner or a curved side")
    _refuse(mesh, flat, "degenerate: they have no length, area or volume")
    cell = mesh.basix_cell()
    if mesh.topology.dim == mesh.geometry.dim and cell.name not in ("prism", "pyramid"):
        _refuse(mesh, _find_overlaps(mesh, signs), "tangled: they overlap a neighbour")


def refuse_cells(comm: MPI.Comm, places: Array, fault: str) -> None:
    """Raise InputError on all ranks if any has a faulty cell, naming one whatever the partition."""
    if count := comm.allreduce(len(places)):
        places = places[np.lexsort(places.T[::-1])][-1:]
        place = best_row(comm, places[:, 0], places)[1]
        where = ", ".join(f"{x:g}" for x in place)
        raise InputError(f"{count} cell(s), one of them at ({where}), are {fault}.")


def _refuse(mesh: Mesh, faulty: NDArray[np.bool_], fault: str) -> None:
    cells = np.flatnonzero(faulty).astype(np.int32)
    centres = physical_points(mesh, midpoint(mesh.basix_cell())[None], cells)
    refuse_cells(mesh.comm, centres[:, 0, : mesh.geometry.dim], fault)


def _classify_cells(mesh: Mesh) -> tuple[NDArray[np.bool_], NDArray[np.bool_], Array]:
    """For each owned cell: whether it is flat, whether it is tangled, and its orientation."""
    shape, cell, count = geometry(mesh), mesh.basix_cell(), owned_cells(mesh)
    degree = shape.element.degree
    samples = midpoint(cell)[None]
    if degree > 1 or not is_simplex(cell):
        samples = basix.create_lattice(cell, 2 * degree - 1, basix.LatticeType.equispaced, True)
    slopes = shape.basis_gradients(samples.astype(shape.element.dtype))
    flat, tangled, signs = np.empty(count, bool), np.empty(count, bool), np.empty(count)
    for rows in batches(count, 3 * (slopes[..., 0].size + slopes.shape[2])):
        nodes = mesh.geometry.x.take(shape.dofs[rows], axis=0).T.astype(np.float64, order="C")
        offsets = nodes - nodes[:, :1]
        size = np.maximum(np.abs(offsets).max(axis=(0, 1)), np.finfo(np.float64).tiny)
        volume, widest_face = _measures(slopes[:, None] @ (offsets / size))
        direction = volume.sum(axis=1)
        along = np.einsum("kpn,kn->pn", volume, direction)
        thinnest = _THINNEST * size + ROUNDING * np.abs(nodes).max(axis=(0, 1))
        flat[rows] = (_length(volume) * size <= thinnest * widest_face).all(axis=0)
        reverses = along.min(axis=0) <= -_SIGN_TOLERANCE * along.max(axis=0)
        tangled[rows] = reverses & ~flat[rows]
        signs[rows] = np.sign(direction[-1 if mesh.topology.dim > 1 else 0])
    return flat, tangled, signs


def _measures(tangents: Array) -> tuple[Array, Array]:
    """The oriented volume that tangents (axes, 3, points, cells) span, and its largest face."""
    if len(tangents) == 1:
        return tangents[0], np.ones(tangents.shape[2:])
    if len(tangents) == 2:
        return np.cross(tangents[0], tangents[1], axis=0), np.maximum(*map(_length, tangents))
    faces = [np.cross(tangents[i - 2], tangents[i - 1], axis=0) for i in range(3)]
    volume = (faces[0] * tangents[0]).sum(axis=0, keepdims=True)
    return volume, np.stack([_length(face) for face in faces]).max(axis=0)


def _length(vectors: Array) -> Array:
    return np.sqrt(np.einsum("k...,k...->...", vectors, vectors))


def _find_overlaps(mesh: Mesh, signs: Array) -> NDArray[np.bool_]:
    """Which cells have a facet with another cell on the same side of it."""
    topology, cell, count = mesh.topology, mesh.basix_cell(), len(signs)
    dimension, local_facets = topology.dim, basix.topology(cell)[-2]
    facets = cell_facets(mesh)
    vertices = topology.connectivity(dimension, 0).array.reshape(-1, len(basix.geometry(cell)))
    known = topology.index_map(0)
    nodes = np.concatenate([np.arange(*known.local_range), known.ghosts])[vertices[:count]]
    sides = np.column_stack([_facet_orientation(cell, corners, nodes) for corners in local_facets])
    slots = 2 * facets[:count] + (sides * signs[:, None] > 0)
    cells_there = la.vector(topology.index_map(dimension - 1), 2)
    cells_there.array[:] = np.bincount(slots.ravel(), minlength=len(cells_there.array))
    cells_there.scatter_reverse(la.InsertMode.add)
    cells_there.scatter_forward()
    return (cells_there.array[slots] > 1).any(axis=1)


def _facet_orientation(cell: basix.CellType, corners: list[int], numbers: Integers) -> Array:
    """On which side of a facet the reference cell lies, seen from the facet's lowest vertices."""
    from_centre = basix.geometry(cell)[corners] - midpoint(cell)
    dimension = from_centre.shape[1]
    pairs = list(combinations(range(len(corners)), 2))
    table = np.zeros(2 ** len(pairs))  # by the outcomes of all comparisons
    for order in permutations(range(len(corners))):
        code = sum((order.index(i) < order.index(j)) << bit for bit, (i, j) in enumerate(pairs))
        table[code] = np.sign(np.linalg.det(from_centre[list(order[:dimension])]))
    codes = np.zeros(len(numbers), np.uint8)
    for bit, (i, j) in enumerate(pairs):
        codes |= (numbers[:, corners[i]] < numbers[:, corners[j]]).view(np.uint8) << bit
    return table.take(codes)
