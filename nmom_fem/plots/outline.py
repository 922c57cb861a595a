"""The outline of a plane domain, or of a cut through a solid, at a bounded resolution."""

from collections import defaultdict

import basix
import numpy as np
from dolfinx.mesh import Mesh

from nmom_fem.mesh import reference
from nmom_fem.mesh.cellwise import geometry_element, physical_points
from nmom_fem.mesh.subcells import inverted, triangle_pieces
from nmom_fem.mesh.tagged import boundary_facets, cell_facets
from nmom_fem.runtime.parallel import Array

_RESOLUTION = 8191.37  # steps across the picture; off any mesh's own grid, so ranks round alike
_CIRCLE_POINTS = 241
_TARGET_PIECES = {1: 1500, 2: 30_000}  # boundary segments, and boundary triangles


def boundary_simplices(mesh: Mesh) -> Array:
    """This rank's boundary as segments or triangles that face outward: (n, vertices, 3)."""
    facets, dimension = boundary_facets(mesh), mesh.topology.dim
    sides = basix.topology(mesh.basix_cell())[dimension - 1]
    cells_of = mesh.topology.connectivity(dimension - 1, dimension)
    cells = cells_of.array[cells_of.offsets[facets]]
    facets_of = cell_facets(mesh)
    count = max(mesh.comm.allreduce(len(facets)), 1)
    steps = max(int((_TARGET_PIECES[dimension - 1] / count) ** (1 / (dimension - 1))), 1)
    found = []
    for side, vertices in enumerate(sides):
        pieces = _side_pieces(mesh.basix_cell(), vertices, steps if _may_be_curved(mesh) else 1)
        here = cells[facets_of[cells, side] == facets]
        simplices = physical_points(mesh, pieces.reshape(-1, dimension), here)
        simplices = simplices.reshape(len(here), len(pieces), dimension, 3)
        flipped = inverted(mesh, here)
        simplices[flipped] = simplices[flipped, :, ::-1]
        found.append(simplices.reshape(-1, dimension, 3))
    return np.concatenate(found)


def cut(triangles: Array, axis: int, level: float) -> Array:
    """Cut a solid's boundary by a plane, into segments that all have the solid on one side."""
    above = triangles[:, :, axis] > level
    crossed = above.any(axis=1) & ~above.all(axis=1)
    starts, above = triangles[crossed], above[crossed]
    ends, end_above = np.roll(starts, -1, axis=1), np.roll(above, -1, axis=1)
    points = []
    for edge in (above & ~end_above, ~above & end_above):
        start, end = starts[edge], ends[edge]
        share = (level - start[:, axis]) / (end[:, axis] - start[:, axis])
        points.append(start + share[:, None] * (end - start))
    return np.stack(points, axis=1)


def loops(mesh: Mesh, segments: Array, box: Array) -> list[Array]:
    """Join all ranks' plane segments, (n, 2, 2), into closed lines on rank 0. Collective."""
    step = (box[1] - box[0]) / _RESOLUTION
    snapped = np.rint((segments - box[0]) / step).astype(np.int32)
    gathered = mesh.comm.gather(snapped[(snapped[:, 0] != snapped[:, 1]).any(axis=1)])
    following: dict[tuple[int, ...], list[tuple[int, ...]]] = defaultdict(list)
    for start, end in np.concatenate(gathered).tolist() if gathered else []:
        following[tuple(start)].append(tuple(end))
    lines = []
    for start in list(following):
        line = [start]
        while following[line[-1]]:
            line.append(following[line[-1]].pop())
        if len(line) > 1:
            lines.append(box[0] + step * np.array(line))
    return lines


def circles(lines: list[Array], level: float) -> list[Array]:
    """The outline of a cut across the axis of a solid, from the closed lines of one along it."""
    angles, found = np.linspace(0, 2 * np.pi, _CIRCLE_POINTS), []
    for line in lines:
        above = line[:, 1] > level
        for start, end in zip(line[:-1][np.diff(above)], line[1:][np.diff(above)], strict=True):
            radius = start[0] + (level - start[1]) / (end[1] - start[1]) * (end[0] - start[0])
            turn = np.sign(end[1] - start[1]) * angles  # a hole's goes the other way round
            found += [radius * np.column_stack([np.cos(turn), np.sin(turn)])] * bool(radius > 0)
    return found


def _may_be_curved(mesh: Mesh) -> bool:
    return geometry_element(mesh).degree > 1 or mesh.basix_cell() == basix.CellType.hexahedron


def _side_pieces(cell: basix.CellType, vertices: list[int], steps: int) -> Array:
    """One side of the reference cell as simplices that face outward."""
    corners = np.asarray(basix.geometry(cell))[vertices]
    shape = basix.CellType[{2: "interval", 3: "triangle", 4: "quadrilateral"}[len(vertices)]]
    axes = corners[1 : corners.shape[1]] - corners[0]
    pieces = corners[0] + triangle_pieces(shape, steps) @ axes
    outward = np.linalg.det([corners[0] - reference.midpoint(cell), *axes]) > 0
    return pieces if outward else pieces[:, ::-1]
