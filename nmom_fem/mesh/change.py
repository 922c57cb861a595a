"""Changes from one mesh to another, which carry functions, facets and tags along."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags

from nmom_fem.mesh.cellwise import components
from nmom_fem.mesh.tagged import TaggedMesh
from nmom_fem.runtime.parallel import Indices, anywhere


class NotPortableError(Exception):
    """Part of the problem cannot be carried to another mesh or space. Raised on every rank."""


class MeshChange(Protocol):
    @property
    def mesh(self) -> TaggedMesh:
        """The new mesh."""

    def function(self, u: fem.Function, space: fem.FunctionSpace) -> fem.Function: ...

    def facets(self, facets: Indices) -> Indices: ...

    def tags(self, tags: MeshTags) -> MeshTags: ...


@dataclass(frozen=True)
class SameCells:
    """A change that keeps the topology, though perhaps not the geometry's degree."""

    mesh: TaggedMesh

    def function(self, u: fem.Function, space: fem.FunctionSpace) -> fem.Function:
        carried = fem.Function(space)
        for old, new in zip(components(u.function_space), components(space), strict=True):
            carried.x.array[new.dofs] = old.at(u.x.array, new.element.points)
        carried.x.scatter_forward()
        return carried

    def facets(self, facets: Indices) -> Indices:
        return facets

    def tags(self, tags: MeshTags) -> MeshTags:
        return tags


@dataclass(frozen=True)
class Remeshing:
    """A change to another mesh of the same built-in domain; only named boundaries carry over."""

    old: TaggedMesh
    mesh: TaggedMesh

    def function(self, u: fem.Function, space: fem.FunctionSpace) -> fem.Function:
        raise NotPortableError("a coefficient is a function on the mesh")

    def facets(self, facets: Indices) -> Indices:
        chosen = [np.empty(0, np.int32)]
        owned = self.old.topology.index_map(self.old.topology.dim - 1).size_local
        for number, group in self.old.facet_groups.items():
            inside = np.isin(group[group < owned], facets)
            if anywhere(self.mesh.comm, inside.any()):
                if anywhere(self.mesh.comm, not inside.all()):
                    raise NotPortableError("a condition holds on part of a named boundary")
                chosen.append(self.mesh.facet_groups[number])
        if anywhere(self.mesh.comm, len(np.setdiff1d(facets, self._named())) > 0):
            raise NotPortableError("a condition holds inside the domain")
        return np.unique(np.concatenate(chosen))

    def tags(self, tags: MeshTags) -> MeshTags:
        if tags is not self.old.facet_tags or self.mesh.facet_tags is None:
            raise NotPortableError("an integral runs over tagged cells or facets")
        return self.mesh.facet_tags

    def _named(self) -> Indices:
        return np.concatenate(list(self.old.facet_groups.values()))
