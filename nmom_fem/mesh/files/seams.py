"""Places where cells touch or overlap without sharing nodes.

Wherever parts of a mesh meet in that way, some of the boundary lies on a cell that is not its own.
So points of the boundary are looked for among all the other cells.
"""

from dataclasses import dataclass

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from nmom_fem.mesh.cellwise import geometry, physical_points
from nmom_fem.mesh.distribution.routing import Route
from nmom_fem.mesh.points.cellsearch import CellSearch
from nmom_fem.mesh.points.locate import ranks_within
from nmom_fem.mesh.points.nearby import find_nearby_cells
from nmom_fem.mesh.points.pullback import CellMaps
from nmom_fem.mesh.reference import midpoint
from nmom_fem.mesh.tagged import boundary_facets, cell_sides
from nmom_fem.runtime.parallel import Array, Integers, anywhere, best_row

# As shares of a cell's thickness. More would find seams with coarser rounding, but also cusps.
_FACET_TOLERANCE = 2e-3
_NODE_TOLERANCE = 1e-10  # a sliver puts a node very near a cell that it does not belong to
_PROBE_DEPTH = 0.1  # of the way from a facet to its cell's centre, where an overlap is looked for


@dataclass(frozen=True)
class _Probes:
    points: Array
    reach: Array
    cells: Integers  # the file's number of the cell that each belongs to
    nodes: Integers  # and of its node, or -1


def note_seams(mesh: Mesh) -> list[str]:
    """Notes on overlaps and seams. None is merged, as a slit is made this way. Collective."""
    cells, sides = cell_sides(mesh, boundary_facets(mesh))
    if not anywhere(mesh.comm, len(cells) > 0):
        return []
    on_facets, on_nodes = _probe_facets(mesh, cells, sides, 0), _probe_nodes(mesh, cells, sides)
    probes = on_facets, on_nodes, _probe_facets(mesh, cells, sides, _PROBE_DEPTH)
    search = CellSearch(mesh, find_nearby_cells(mesh, np.vstack([each.points for each in probes])))
    touches = _meet_other_cells(mesh, search, on_facets)
    inside = _probe_facets(mesh, cells[touches], sides[touches], _PROBE_DEPTH)
    if where := _format_place(mesh, inside.points[_meet_other_cells(mesh, search, inside)]):
        return [
            f"Parts of the mesh overlap, for example at ({where}). They are not joined, and the "
            "overlap counts twice. Unite them in the mesher (BooleanUnion in Gmsh)."
        ]
    where = _format_place(mesh, on_facets.points[touches])
    where = where or _format_place(mesh, on_nodes.points[_meet_other_cells(mesh, search, on_nodes)])
    if where:
        return [
            f"Cells touch without sharing nodes, for example at ({where}). They are not joined "
            "there: the seam is a boundary, like a slit. Unless that is meant, make the mesh "
            "conform (BooleanFragments in Gmsh)."
        ]
    return []


def _probe_facets(mesh: Mesh, cells: Integers, sides: Integers, depth: float) -> _Probes:
    shape = mesh.basix_cell()
    middles = np.array([basix.geometry(shape)[f].mean(axis=0) for f in basix.topology(shape)[-2]])
    middles += depth * (midpoint(shape) - middles)
    places = physical_points(mesh, middles, cells.astype(np.int32))
    reach, numbers = _FACET_TOLERANCE * _measure_thickness(mesh, cells), _number_cells(mesh, cells)
    return _Probes(places[np.arange(len(cells)), sides], reach, numbers, np.full(len(cells), -1))


def _probe_nodes(mesh: Mesh, cells: Integers, sides: Integers) -> _Probes:
    """Probes at the boundary's vertices: along a curve, only these touch the other part."""
    corners = np.array(basix.topology(mesh.basix_cell())[-2])[sides]
    nodes, first = np.unique(geometry(mesh).dofs[cells[:, None], corners], return_index=True)
    cells = cells[first // corners.shape[1]]
    reach, numbers = _NODE_TOLERANCE * _measure_thickness(mesh, cells), _number_cells(mesh, cells)
    return _Probes(
        mesh.geometry.x[nodes], reach, numbers, mesh.geometry.input_global_indices[nodes]
    )


def _number_cells(mesh: Mesh, cells: Integers) -> Integers:
    return np.asarray(mesh.topology.original_cell_index, np.int64)[cells]


def _measure_thickness(mesh: Mesh, cells: Integers) -> Array:
    shape = geometry(mesh)
    slopes = shape.basis_gradients(midpoint(mesh.basix_cell())[None])[:, 0]
    return np.linalg.svd(slopes @ mesh.geometry.x[shape.dofs[cells]], compute_uv=False)[:, -1]


def _meet_other_cells(mesh: Mesh, search: CellSearch, probes: _Probes) -> NDArray[np.bool_]:
    """Which probes lie on a cell, of any rank, that they do not belong to. Collective."""
    sent, ranks = ranks_within(mesh.comm.allgather(search.box), probes.points, 0.0)
    route = Route(mesh.comm, ranks)
    asked = _Probes(*(route.send(values[sent]) for values in vars(probes).values()))
    maps, hits = CellMaps(mesh), np.zeros(len(asked.points), bool)
    for rows, cells in search.find_candidates(asked.points):
        nodes = mesh.geometry.input_global_indices[geometry(mesh).dofs[cells]]
        kept = _number_cells(mesh, cells) != asked.cells[rows]
        kept &= (nodes != asked.nodes[rows, None]).all(axis=1)
        if not maps.affine:
            kept &= maps.clearance(asked.points[rows], cells) <= asked.reach[rows]
        rows, cells = rows[kept], cells[kept]
        gaps = maps.pull_back(asked.points[rows], cells)[1]
        hits[rows[np.linalg.norm(gaps, axis=1) <= asked.reach[rows]]] = True
    return np.isin(np.arange(len(probes.points)), sent[route.reply(hits)])


def _format_place(mesh: Mesh, points: Array) -> str:
    """Format one of all ranks' points, the same on any number of ranks; empty if none."""
    found, place = best_row(mesh.comm, points @ [1.0, 0.618, 0.382], points)
    return "" if found == -np.inf else ", ".join(f"{x:g}" for x in place[: mesh.geometry.dim])
