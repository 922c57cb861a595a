"""Cells of any shape cut into triangles or tetrahedra that meet face to face."""

from collections.abc import Iterator
from itertools import combinations

import basix
import numpy as np
from basix import CellType

from nmom_fem.errors import InputError
from nmom_fem.mesh.files.contents import Block, make_lattice
from nmom_fem.mesh.files.rows import number_rows
from nmom_fem.mesh.reference import is_simplex
from nmom_fem.runtime.parallel import Array, Integers

_SIMPLICES = {2: CellType.triangle, 3: CellType.tetrahedron}


def split(block: Block, points: Array, dimension: int) -> list[Block]:
    """Split the cells, or facets, of a mesh of `dimension` into simplices on the same nodes.

    How a cell is cut does not depend on the order in which it lists its nodes.
    """
    if is_simplex(block.shape):
        return [block]
    shape, corners = _SIMPLICES[block.dimension], make_lattice(block.shape, 1)
    lattice = make_lattice(shape, block.degree)
    pieces = []
    for rows, vertices in _list_cuts(block, points, dimension):
        origin, ends = corners[vertices[0]], corners[vertices[1:]]
        columns = block.find_columns(origin * block.degree + lattice @ (ends - origin))
        groups = None if block.groups is None else block.groups[rows]
        pieces.append(Block(shape, lattice, block.nodes[rows][:, columns], groups))
    return pieces


def _list_cuts(block: Block, points: Array, dimension: int) -> Iterator[tuple[Integers, list[int]]]:
    """Pairs of some cells, and the local vertices of one simplex that each of them yields.

    A cell is a cone from one vertex over its far facets. In 3D that vertex is the lowest, and
    every face is cut from its own lowest vertex, so that neighbours agree.
    """
    corners = block.corners
    apexes = _find_widest_corner(corners, points) if dimension == 2 else corners.argmin(axis=1)
    for apex in range(corners.shape[1]):
        rows = np.flatnonzero(apexes == apex)
        for facet in basix.topology(block.shape)[-2]:
            if apex not in facet and len(facet) < 4:
                yield rows, [apex, *facet]
            elif apex not in facet:
                lowest = corners[rows][:, facet].argmin(axis=1)
                for start in range(4):  # in Basix's order, vertex 3 - i is opposite vertex i
                    for side in (start ^ 1, start ^ 2):
                        triangle = [facet[i] for i in (start, side, 3 - start)]
                        yield rows[lowest == start], [apex, *triangle]


def _find_widest_corner(corners: Integers, points: Array) -> Integers:
    """The corner of each quadrilateral with the largest angle, even beyond 180 degrees."""
    at = points[corners]
    ahead, behind = at[:, [1, 3, 0, 2]] - at, at[:, [2, 0, 3, 1]] - at
    normal = np.cross(at[:, 3] - at[:, 0], at[:, 2] - at[:, 1])
    turn = np.cross(ahead, behind)
    sine = np.linalg.norm(turn, axis=2) * np.sign(np.einsum("nck,nk->nc", turn, normal))
    angles = np.round(np.arctan2(sine, np.einsum("nck,nck->nc", ahead, behind)) % (2 * np.pi), 6)
    widest = angles == angles.max(axis=1, keepdims=True)
    return np.where(widest, corners, np.iinfo(np.int64).max).argmin(axis=1)


def require_matching_faces(blocks: list[Block]) -> None:
    """Refuse a quadrilateral face that lies against two triangles: its cut might cross theirs."""
    triples: dict[int, list[Integers]] = {3: [], 4: []}
    for block in blocks:
        corners = block.corners
        for face in basix.topology(block.shape)[2]:
            triples[len(face)] += [corners[:, triple] for triple in combinations(face, 3)]
    numbers = number_rows(np.sort(np.concatenate(triples[3] + triples[4]), axis=1))
    of_triangles = sum(map(len, triples[3]))
    if np.isin(numbers[:of_triangles], numbers[of_triangles:]).any():
        raise InputError(
            "a quadrilateral face lies against triangles; "
            "join the two kinds of cells with pyramids, or mesh with one kind"
        )
