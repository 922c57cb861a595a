"""Build a built-in domain's mesh from its description."""

import math
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh, compute_midpoints
from mpi4py import MPI

from nmom_fem.mesh.cellwise import geometry_element, with_geometry_degree
from nmom_fem.mesh.domains.lattice import cells_per_box, lattice_mesh
from nmom_fem.mesh.domains.shapes import shape_of
from nmom_fem.mesh.measures import bounds, diameter, measure
from nmom_fem.mesh.tagged import Curving, Labels, TaggedMesh, boundary_facets, is_whole_space
from nmom_fem.runtime.memory import require_room

_MOST_CELLS_ACROSS = 10**6  # in 2D or 3D; beyond it even the description is too large


def build(comm: MPI.Comm, source: dict[str, Any], geometry_degree: int = 2) -> TaggedMesh:
    shape, cell = shape_of(source), source["cell_type"]
    flat = lattice_mesh(comm, shape.lattice, cell)
    facets = boundary_facets(flat)
    places = shape.boundary_of(compute_midpoints(flat, flat.topology.dim - 1, facets))
    numbers = {name: place + 1 for place, name in enumerate(shape.boundaries)}
    groups = {number: facets[places == number - 1] for number in numbers.values()}
    labels = Labels(source, boundaries=numbers)
    if shape.wall_map is None:
        return TaggedMesh(flat, labels, groups)
    curving = Curving(flat, shape.wall_map)
    return TaggedMesh(curved(curving, geometry_degree), labels, groups, curving=curving)


def require_room_for(
    comm: MPI.Comm, source: dict[str, Any], degree: int, limit_gb: float | None = None
) -> None:
    """Raise TooLargeError unless a solve on the described mesh fits in memory."""
    cell, across = source["cell_type"], source["cells"]
    if across > _MOST_CELLS_ACROSS:
        require_room(comm, cell, across if cell == "interval" else across**2, degree)
    shape = shape_of(source)
    boxes = math.prod(shape.lattice.counts)
    cells = boxes * cells_per_box(cell, len(shape.lattice.counts))
    require_room(comm, cell, int(cells * shape.filled), degree, limit_gb)


def curved(curving: Curving, degree: int) -> Mesh:
    """Map the flat mesh onto the true shape, with a geometry of that degree."""
    mesh = with_geometry_degree(curving.flat, degree)
    mesh.geometry.x[:] = curving.wall_map(mesh.geometry.x)
    return mesh


def following_wall(mesh: TaggedMesh, degree: int) -> TaggedMesh:
    """Raise a curved built-in mesh's geometry to at least `degree`, on the same cells."""
    if mesh.curving is None or geometry_element(mesh).degree >= degree:
        return mesh
    bent = curved(mesh.curving, degree)
    return TaggedMesh(bent, mesh.labels, mesh.facet_groups, mesh.cell_tags, mesh.curving)


def has_left_its_shape(mesh: TaggedMesh) -> bool:
    """Tell whether a mesh has other bounds or another measure than its built-in domain."""
    source, degree = mesh.labels.source, geometry_element(mesh).degree
    if "domain" not in source or is_whole_space(mesh):
        return False
    if mesh.curving is None:
        built: Mesh = build(MPI.COMM_SELF, source | {"cells": 2})
    else:
        built = curved(mesh.curving, degree)
    shift = np.abs(np.subtract(bounds(mesh), bounds(built))).max() / diameter(built)
    return bool(max(shift, abs(measure(mesh) / measure(built) - 1)) > 1e-9)
