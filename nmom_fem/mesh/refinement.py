"""Refine a mesh, uniformly or locally, keeping its curved geometry and its tags."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import basix
import dolfinx.mesh as dmesh
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from nmom_fem import validation
from nmom_fem.mesh.cellwise import (
    Component,
    basis,
    components,
    geometry,
    geometry_element,
    physical_points,
    with_geometry_degree,
)
from nmom_fem.mesh.distribution.junctions import has_junction, rejoin, require_whole
from nmom_fem.mesh.distribution.partition import stay_in_place
from nmom_fem.mesh.domains.builtin import build, curved, require_room_for
from nmom_fem.mesh.quality import check_moved_cells
from nmom_fem.mesh.tagged import Curving, TaggedMesh, cell_facets, global_cells, owned_cells, tagged
from nmom_fem.runtime import internals
from nmom_fem.runtime.memory import require_room
from nmom_fem.runtime.parallel import Array, Indices

# Bisection picks the longest edge, and breaks ties by a numbering that depends on the ranks.
_TIE_BREAKING_STRETCH = np.array([1 + 2**-9, 1 + 2**-11, 1.0])


def refine(mesh: Mesh, times: int = 1) -> TaggedMesh:
    """Halve the cell size `times` times. A built-in domain follows its true boundary.

    mesh: Any DOLFINx mesh; its tags are kept.
    times: How often the cell size is halved.
    """
    mesh = tagged(mesh)
    check_moved_cells(mesh)
    factor = 2 ** validation.whole("refine", times, 0, 40)
    if times and is_lattice(mesh):
        source = mesh.labels.source | {"cells": factor * mesh.labels.source["cells"]}
        require_room_for(mesh.comm, source, degree=1)
        return build(mesh.comm, source, geometry_element(mesh).degree)
    cells = global_cells(mesh) * factor**mesh.topology.dim
    require_room(mesh.comm, mesh.topology.cell_name(), cells, degree=1)
    for _ in range(times):
        mesh = refinement(mesh).mesh
    return mesh


def is_lattice(mesh: TaggedMesh) -> bool:
    """Whether the mesh is a built-in domain as first built."""
    return "domain" in mesh.labels.source and "refinements" not in mesh.labels.source


def refines_locally(mesh: Mesh) -> bool:
    return mesh.topology.cell_name() not in ("quadrilateral", "hexahedron")


@dataclass(frozen=True)
class Ancestry:
    """Where each child cell lies in its parent, which is on the same rank."""

    old: Mesh
    new: Mesh
    parents: Indices
    patterns: Indices  # each child's row of `corners`
    corners: Array  # (patterns, vertices, dimension), in the parent's reference cell

    def carry(self, old: Component, array: Array, new: Component, target: Array) -> None:
        to_child = basis(_linear(self.old), new.element.points)
        for children, corners in self._by_pattern():
            table = basis(old.element, to_child @ corners)
            weights = array[old.dofs[self.parents[children]]]
            target[new.dofs[children]] = np.einsum("pd,cd...->cp...", table, weights)

    def facet_parents(self) -> Indices:
        """The old facet that each new facet lies in, or -1."""
        old_facets, new_facets = cell_facets(self.old), cell_facets(self.new)
        facet_map = self.new.topology.index_map(self.new.topology.dim - 1)
        parents = np.full(facet_map.size_local + facet_map.num_ghosts, -1, np.int32)
        sides = basix.topology(self.old.basix_cell())[-2]
        for children, corners in self._by_pattern():
            weights = basis(_linear(self.old), corners)
            for new_side, new_vertices in enumerate(sides):
                for old_side, old_vertices in enumerate(sides):
                    if np.allclose(weights[np.ix_(new_vertices, old_vertices)].sum(axis=1), 1):
                        containing = old_facets[self.parents[children], old_side]
                        parents[new_facets[children, new_side]] = containing
        return parents

    def _by_pattern(self) -> Iterator[tuple[np.ndarray, Array]]:
        order = np.argsort(self.patterns, kind="stable")
        groups = np.split(order, np.cumsum(np.bincount(self.patterns))[:-1])
        return zip(groups, self.corners, strict=False)


@dataclass(frozen=True)
class Refinement:
    """A refined mesh, as a MeshChange."""

    mesh: TaggedMesh
    ancestry: Ancestry
    facet_parents: Indices

    def function(self, u: fem.Function, space: fem.FunctionSpace) -> fem.Function:
        carried = fem.Function(space)
        for old, new in zip(components(u.function_space), components(space), strict=True):
            self.ancestry.carry(old, u.x.array, new, carried.x.array)
        carried.x.scatter_forward()
        return carried

    def facets(self, facets: Indices) -> Indices:
        return np.flatnonzero(np.isin(self.facet_parents, facets)).astype(np.int32)

    def tags(self, tags: MeshTags) -> MeshTags:
        on_cells = tags.dim == self.mesh.topology.dim
        parents = self.ancestry.parents if on_cells else self.facet_parents
        children = np.flatnonzero(np.isin(parents, tags.indices)).astype(np.int32)
        values = tags.values[np.searchsorted(tags.indices, parents[children])]
        return dmesh.meshtags(self.mesh, tags.dim, children, values)


def refinement(mesh: TaggedMesh, marked: Indices | None = None) -> Refinement:
    """Split the marked cells (and what conformity needs), or all of them."""
    ancestry = _split(mesh.curving.flat if mesh.curving else mesh, marked)
    degree = geometry_element(mesh).degree
    curving, refined = None, ancestry.new
    if mesh.curving:
        curving = Curving(ancestry.new, mesh.curving.wall_map)
        refined = curved(curving, degree)
    elif degree > 1:
        refined = with_geometry_degree(ancestry.new, degree)
        ancestry.carry(geometry(mesh), mesh.geometry.x, geometry(refined), refined.geometry.x)
    source = mesh.labels.source | {"refinements": mesh.labels.source.get("refinements", 0) + 1}
    child = TaggedMesh(refined, replace(mesh.labels, source=source), curving=curving)
    change = Refinement(child, ancestry, ancestry.facet_parents())
    child.facet_groups = {n: change.facets(group) for n, group in mesh.facet_groups.items()}
    child.cell_tags = None if mesh.cell_tags is None else change.tags(mesh.cell_tags)
    return change


def _split(mesh: Mesh, marked: Indices | None) -> Ancestry:
    straight = with_geometry_degree(mesh, 1)
    straight.geometry.x[:] *= _TIE_BREAKING_STRETCH
    dimension = mesh.topology.dim
    for entity in range(1, dimension):
        straight.topology.create_entities(entity)
    if marked is None and dimension > 1:
        child = _uniformly_refined(straight)
        parents = np.arange(owned_cells(child), dtype=np.int32) // 2**dimension
    else:
        straight.topology.create_connectivity(dimension, 1)
        edges = None
        if marked is not None:
            edges = dmesh.compute_incident_entities(straight.topology, marked, dimension, 1)
        partitioner = stay_in_place(mesh.comm, mesh.topology.cell_name())
        child, parents, _ = dmesh.refine(straight, edges, partitioner)
    if mesh.comm.size > 1 and has_junction(mesh):
        child = rejoin(child)
    require_whole(child)
    first = child.topology.index_map(dimension).local_range[0]
    parents = np.asarray(parents)[child.topology.original_cell_index[: owned_cells(child)] - first]
    patterns, corners = _place_in_parents(straight, child, parents)
    child.geometry.x[:] /= _TIE_BREAKING_STRETCH
    return Ancestry(mesh, child, parents, patterns, corners)


def _uniformly_refined(mesh: Mesh) -> Mesh:
    """Refine uniformly, and restore the geometric dimension, which DOLFINx raises to three."""
    child = dmesh.uniform_refine(mesh)
    old = child.geometry
    x = np.ascontiguousarray(old.x[:, : mesh.geometry.dim])
    new = dmesh.create_geometry(
        old.index_map(), old.dofmaps[0], old.cmaps[0], x, old.input_global_indices
    )
    element = mesh.ufl_domain().ufl_coordinate_element()
    return internals.join_mesh(mesh.comm, internals.unwrap(child.topology), new, element)


def _place_in_parents(old: Mesh, new: Mesh, parents: Indices) -> tuple[Indices, Array]:
    """Find the children's vertices among their parents' quadratic nodes: patterns and corners."""
    nodes = basix.create_lattice(old.basix_cell(), 2, basix.LatticeType.equispaced, True)
    candidates = physical_points(old, np.asarray(nodes))
    vertices = new.geometry.x[new.geometry.dofmaps[0][: len(parents)]]
    nearest = np.zeros(vertices.shape[:2], np.int64)
    least = np.full(vertices.shape[:2], np.inf)
    for node in range(len(nodes)):
        offset = vertices - candidates[parents, node, None]
        distance = np.einsum("cvi,cvi->cv", offset, offset)
        nearest[distance < least] = node
        least = np.minimum(least, distance)
    codes = nearest @ len(nodes) ** np.arange(nearest.shape[1])
    _, examples, patterns = np.unique(codes, return_index=True, return_inverse=True)
    return patterns.astype(np.int32), np.asarray(nodes)[nearest[examples]]


def _linear(mesh: Mesh) -> basix.finite_element.FiniteElement:
    return basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1)
