"""A tagged mesh as the arrays of a stored state, and back."""

from dataclasses import asdict
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, meshtags
from numpy.typing import NDArray

from nmom_fem.mesh.cellwise import geometry, geometry_element
from nmom_fem.mesh.distribution.junctions import require_whole
from nmom_fem.mesh.distribution.routing import Slab
from nmom_fem.mesh.distribution.z_order import share_in_z_order
from nmom_fem.mesh.domains.builtin import has_left_its_shape
from nmom_fem.mesh.domains.shapes import wall_map
from nmom_fem.mesh.tagged import Curving, Labels, TaggedMesh, cell_facets, owned_cells
from nmom_fem.runtime.parallel import Indices, Integers

type Description = dict[str, Any]
type Datasets = dict[str, NDArray[Any]]

_UNTAGGED = np.iinfo(np.int64).min


def pack_mesh(mesh: TaggedMesh) -> tuple[Description, Datasets]:
    """Serialise a mesh: a description for all ranks, and this rank's rows. Collective."""
    mesh.notice_moved_nodes()
    description = {
        "cell_type": mesh.topology.cell_name(),
        "geometry": describe_lagrange(geometry_element(mesh)),
        "labels": asdict(mesh.labels),
        "facet_groups": sorted(mesh.facet_groups),
    }
    arrays = _pack_geometry(mesh, "")
    if mesh.curving is not None:
        description["flat_geometry"] = describe_lagrange(geometry_element(mesh.curving.flat))
        arrays |= _pack_geometry(mesh.curving.flat, "flat_")
    if mesh.cell_tags is not None:
        tags = np.full(len(geometry(mesh).dofs), _UNTAGGED)
        tags[mesh.cell_tags.indices] = mesh.cell_tags.values
        arrays["cell_tags"] = tags[: owned_cells(mesh)]
    if mesh.facet_groups:
        description["facet_kinds"], arrays["facet_kinds"] = _pack_facet_groups(mesh)
    return description, arrays


def unpack_mesh(description: Description, slabs: dict[str, Slab]) -> TaggedMesh:
    """Rebuild and repartition the mesh; `stored_rows` tells which cell is which. Collective."""
    fields = description["labels"]
    labels = Labels(fields["source"], fields["boundaries"], fields["regions"], (*fields["notes"],))
    curving = None
    if "flat_geometry" in description:
        curving = Curving(_unpack_geometry(description, slabs, "flat_"), wall_map(labels.source))
        mesh = _unpack_curved_geometry(curving.flat, description, slabs)
    else:
        mesh = _unpack_geometry(description, slabs, "")
    require_whole(curving.flat if curving else mesh)
    groups = _unpack_facet_groups(mesh, description, slabs) if "facet_kinds" in slabs else {}
    tags = _unpack_cell_tags(mesh, slabs["cell_tags"]) if "cell_tags" in slabs else None
    unpacked = TaggedMesh(mesh, labels, groups, tags, curving)
    if has_left_its_shape(unpacked):  # releases up to 0.2.0 stored moved nodes under the old name
        unpacked.forget_shape()
    return unpacked


def stored_rows(mesh: Mesh) -> Integers:
    """The row in the file of each local cell of an unpacked mesh, ghosts included."""
    return np.asarray(mesh.topology.original_cell_index, dtype=np.int64)


def describe_lagrange(element: basix.finite_element.FiniteElement) -> Description:
    order = {"dof_ordering": list(element.dof_ordering)} if element.dof_ordering else {}
    return {"degree": element.degree, "variant": element.lagrange_variant.name, **order}


def lagrange(cell: str, description: Description) -> ufl.AbstractFiniteElement:
    variant = basix.LagrangeVariant[description["variant"]]
    degree, order = description["degree"], description.get("dof_ordering")
    return basix.ufl.element("Lagrange", cell, degree, lagrange_variant=variant, dof_ordering=order)


def _pack_geometry(mesh: Mesh, prefix: str) -> Datasets:
    nodes = mesh.geometry.index_map()
    numbers = np.concatenate([np.arange(*nodes.local_range), nodes.ghosts]).astype(np.int64)
    return {
        f"{prefix}points": mesh.geometry.x[: nodes.size_local, : mesh.geometry.dim],
        f"{prefix}cells": numbers[geometry(mesh).dofs[: owned_cells(mesh)]],
    }


def _unpack_geometry(description: Description, slabs: dict[str, Slab], prefix: str) -> Mesh:
    cells, points = slabs[f"{prefix}cells"], slabs[f"{prefix}points"]
    scalar = lagrange(description["cell_type"], description[f"{prefix}geometry"])
    element = basix.ufl.blocked_element(scalar, shape=points.rows.shape[1:])
    return share_in_z_order(cells.comm, element, cells.rows, points.rows)


def _unpack_curved_geometry(flat: Mesh, description: Description, slabs: dict[str, Slab]) -> Mesh:
    """The curved mesh on the topology of `flat`, with exactly the stored coordinates."""
    element = lagrange(description["cell_type"], description["geometry"]).basix_element
    mesh = fem.interpolate_geometry(flat, fem.coordinate_element(element))
    numbers = np.zeros(len(mesh.geometry.x), np.int64)
    numbers[geometry(mesh).dofs] = slabs["cells"].fetch(stored_rows(flat))
    mesh.geometry.x[:, : mesh.geometry.dim] = slabs["points"].fetch(numbers)
    return mesh


def _unpack_cell_tags(mesh: Mesh, slab: Slab) -> MeshTags:
    tags = slab.fetch(stored_rows(mesh))
    cells = np.flatnonzero(tags != _UNTAGGED).astype(np.int32)
    return meshtags(mesh, mesh.topology.dim, cells, tags[cells].astype(np.int32))


def _pack_facet_groups(mesh: TaggedMesh) -> tuple[list[tuple[int, ...]], Indices]:
    """The sets of groups that occur together ("kinds"), and the kind of each cell's facets."""
    facets = cell_facets(mesh)
    kind_of = np.zeros(facets.max(initial=-1) + 1, np.int32)
    kinds: list[tuple[int, ...]] = [()]
    for number, members in sorted(mesh.facet_groups.items()):
        earlier, which = np.unique(kind_of[members], return_inverse=True)
        kind_of[members] = len(kinds) + which
        kinds += [(*kinds[kind], int(number)) for kind in earlier]
    shared = sorted(set().union(*mesh.comm.allgather(kinds)))
    places = {kind: place for place, kind in enumerate(shared)}
    renumbered = np.array([places[kind] for kind in kinds], np.int32)
    return shared, renumbered[kind_of[facets[: owned_cells(mesh)]]]


def _unpack_facet_groups(
    mesh: Mesh, description: Description, slabs: dict[str, Slab]
) -> dict[int, Indices]:
    kinds = slabs["facet_kinds"].fetch(stored_rows(mesh))
    facets, first = np.unique(cell_facets(mesh)[kinds > 0], return_index=True)
    kinds = kinds[kinds > 0][first]
    return {
        number: facets[np.array([number in kind for kind in description["facet_kinds"]])[kinds]]
        for number in description["facet_groups"]
    }
