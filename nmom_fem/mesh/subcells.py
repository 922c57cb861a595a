"""Cells as XDMF knows them, in terms of the nodes of a Lagrange element."""

from dataclasses import dataclass
from functools import cache
from itertools import product

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from nmom_fem.mesh import reference
from nmom_fem.mesh.cellwise import Cells, geometry
from nmom_fem.runtime.parallel import Array

type Table = NDArray[np.int64]

# Each type's nodes in XDMF's order, as positions on the grid of half edges.
_LINEAR = {
    "interval": ("Polyline", "0 2"),
    "triangle": ("Triangle", "00 20 02"),
    "quadrilateral": ("Quadrilateral", "00 20 22 02"),
    "tetrahedron": ("Tetrahedron", "000 200 020 002"),
    "hexahedron": ("Hexahedron", "000 200 220 020 002 202 222 022"),
}
_QUADRATIC_ADDITIONS = {
    "interval": ("Edge_3", "1"),
    "triangle": ("Triangle_6", "10 11 01"),
    "quadrilateral": ("Quadrilateral_9", "10 21 12 01 11"),
    "tetrahedron": ("Tetrahedron_10", "100 110 010 001 101 011"),
    "hexahedron": (
        "Hexahedron_27",
        "100 210 120 010 102 212 122 012 001 201 221 021 011 211 101 121 110 112 111",
    ),
}


@dataclass(frozen=True)
class Subcells:
    """The output cells of one mesh cell, as rows of the element's node numbers."""

    xdmf_type: str
    nodes: Table
    mirrored: Table  # the same cells turned over


@cache
def subcells(cell: basix.CellType, degree: int, is_linear: bool = False) -> Subcells:
    """The output cells: one up to degree 2; beyond, where ParaView has no type, linear pieces."""
    if degree == 2 and not is_linear:
        name, additions = _QUADRATIC_ADDITIONS[cell.name]
        positions = _positions(f"{_LINEAR[cell.name][1]} {additions}")[None]
    else:
        name, positions = _LINEAR[cell.name][0], linear_pieces(cell, degree)
    # Every variant numbers its nodes as the equispaced one does.
    element = basix.create_element(
        basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.equispaced
    )
    grid = np.rint(np.asarray(element.points) * degree).astype(np.int64)
    numbers = np.zeros((degree + 1,) * grid.shape[1], np.int64)
    numbers[*grid.T] = np.arange(len(grid))
    where = np.moveaxis(positions, 2, 0)
    return Subcells(name, numbers[*where], numbers[*where[::-1]])


def linear_pieces(cell: basix.CellType, steps: int) -> Table:
    """A cell cut `steps` times along each edge: (pieces, vertices, axes) grid positions."""
    corners = _positions(_LINEAR[cell.name][1]) // 2
    dimension = corners.shape[1]
    boxes = np.array(list(product(range(steps), repeat=dimension)))
    if not reference.is_simplex(cell):
        return boxes[:, None] + corners
    return _simplex_pieces(boxes, steps)


def inverted(mesh: Mesh, cells: Cells) -> NDArray[np.bool_]:
    """Which cells are mirror images of the reference cell; none on a curve or a surface."""
    shape, dimension = geometry(mesh), mesh.topology.dim
    nodes = shape.dofs[cells]
    flipped = np.zeros(len(nodes), bool)
    if dimension == mesh.geometry.dim:
        middle = reference.midpoint(shape.element.cell_type)[None]
        slopes = shape.basis_gradients(middle)[:, 0]
        for rows in reference.batches(len(nodes), 3 * nodes.shape[1]):
            tangents = slopes @ mesh.geometry.x.take(nodes[rows], axis=0)
            flipped[rows] = np.linalg.det(tangents[..., :dimension]) < 0
    return flipped


def _simplex_pieces(boxes: Table, steps: int) -> Table:
    """Freudenthal's subdivision of a simplex: Kuhn's simplices, in partial sums of coordinates."""
    paths = reference.kuhn_simplices(boxes.shape[1])
    sums = (boxes[:, None, None] + paths).reshape(-1, *paths.shape[1:])
    pieces = np.diff(sums, axis=2, prepend=0)
    pieces = pieces[(pieces >= 0).all(axis=(1, 2)) & (sums <= steps).all(axis=(1, 2))]
    negative = np.linalg.det(pieces[:, 1:] - pieces[:, :1]) < 0
    pieces[negative, :2] = pieces[negative, 1::-1]
    return pieces


def _positions(digits: str) -> Table:
    return np.array([[int(digit) for digit in word] for word in digits.split()])


def triangle_pieces(cell: basix.CellType, steps: int) -> Array:
    """A reference cell of one or two dimensions as segments or triangles."""
    pieces = linear_pieces(cell, steps) / steps
    if cell == basix.CellType.quadrilateral:
        return np.concatenate([pieces[:, [0, 1, 2]], pieces[:, [0, 2, 3]]])
    return pieces
