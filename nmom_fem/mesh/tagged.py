"""A DOLFINx mesh that remembers its named parts and where it came from."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import basix
import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh, MeshTags, exterior_facet_indices, meshtags

from nmom_fem.errors import InputError
from nmom_fem.runtime import internals
from nmom_fem.runtime.parallel import Array, Indices, Integers, anywhere, largest

# Of a mesh's `source`.
_OUTLIVES_A_MOVE = ("file", "facet_tags", "radial", "axisymmetric", "refinements")
ON_AXIS = 1e-9  # of a cell's size: what rounding may leave of x = 0


@dataclass(frozen=True)
class Labels:
    """What is known of a mesh beyond its cells; the same on every rank."""

    source: dict[str, Any] = field(default_factory=dict)  # plain JSON: the file, or the domain
    boundaries: dict[str, int] = field(default_factory=dict)  # name -> facet group
    regions: dict[str, int] = field(default_factory=dict)  # name -> cell tag
    notes: tuple[str, ...] = ()  # repairs that the user should hear of


@dataclass(frozen=True)
class Curving:
    """The exact shape of a built-in curved domain, as the image of a straight mesh."""

    flat: Mesh  # shares its topology with the curved mesh
    wall_map: Callable[[Array], Array]  # (n, 3) flat points -> (n, 3) true points


class TaggedMesh(Mesh):
    """A `dolfinx.mesh.Mesh` with cell tags, facet groups and their names.

    `facet_groups` maps each number to sorted local facets, ghosts included. Groups may
    overlap, and every rank has every key.
    """

    def __init__(
        self,
        mesh: Mesh,
        labels: Labels | None = None,
        facet_groups: dict[int, Indices] | None = None,
        cell_tags: MeshTags | None = None,
        curving: Curving | None = None,
    ) -> None:
        super().__init__(internals.unwrap(mesh), mesh.ufl_domain())
        self.labels = labels or Labels()
        self.facet_groups = facet_groups or {}
        self.cell_tags = cell_tags
        self.curving = curving
        self._checksum = node_checksum(self) if self.labels.source else None

    def notice_moved_nodes(self) -> None:
        """Forget the mesh's built-in shape if a script has moved its nodes. Collective."""
        if self.labels.source and anywhere(self.comm, node_checksum(self) != self._checksum):
            self.forget_shape()

    def forget_shape(self) -> None:
        """Keep of the labels what holds wherever the nodes lie. Collective."""
        if is_whole_space(self):
            raise InputError(
                "the nodes of a whole space were moved, but its box follows the solution; "
                "give it a size, or move a bounded domain"
            )
        if is_reduced(self) and has_negative_radii(self):
            raise InputError(
                "the nodes of a radial or axisymmetric mesh were moved to negative radii"
            )
        source = {k: v for k, v in self.labels.source.items() if k in _OUTLIVES_A_MOVE}
        self.labels = replace(self.labels, source=source | {"moved": True})
        self.curving, self._checksum = None, node_checksum(self)

    @property
    def boundaries(self) -> dict[str, int]:
        return self.labels.boundaries

    @property
    def regions(self) -> dict[str, int]:
        return self.labels.regions

    @cached_property
    def facet_tags(self) -> MeshTags | None:
        """The groups as tags for `ufl.ds`; a facet in several takes the lowest number."""
        if not self.facet_groups:
            return None
        groups = sorted(self.facet_groups.items())
        numbers = np.concatenate([np.full(len(facets), n, np.int32) for n, facets in groups])
        facets, first = np.unique(np.concatenate([f for _, f in groups]), return_index=True)
        return meshtags(self, self.topology.dim - 1, facets.astype(np.int32), numbers[first])


def tagged(mesh: Mesh) -> TaggedMesh:
    return mesh if isinstance(mesh, TaggedMesh) else TaggedMesh(mesh)


def node_checksum(mesh: Mesh) -> int:
    """A number that changes when a node that this rank owns moves."""
    return zlib.crc32(mesh.geometry.x[: mesh.geometry.index_map().size_local].ravel())


def radial_dimension(mesh: Mesh) -> int | None:
    """The dimension N of the ball or shell that a radial mesh stands for, or else None."""
    return tagged(mesh).labels.source.get("radial")


def is_axisymmetric(mesh: Mesh) -> bool:
    """Whether the mesh is a half-plane that turns about its y axis, which is the solid's z."""
    return "axisymmetric" in tagged(mesh).labels.source


def is_reduced(mesh: Mesh) -> bool:
    """Whether the mesh's x is a distance from a centre or an axis."""
    return is_axisymmetric(mesh) or radial_dimension(mesh) is not None


def has_negative_radii(mesh: Mesh) -> bool:
    """Whether a node has x < 0, beyond rounding. Collective."""
    radii = mesh.geometry.x[:, 0]
    return anywhere(mesh.comm, (radii < -1e-3 * ON_AXIS * largest(mesh.comm, radii)).any())


def is_whole_space(mesh: Mesh) -> bool:
    """Whether the mesh is a box that stands for all of ℝᴺ."""
    return "box" in tagged(mesh).labels.source


def may_move_walls(mesh: Mesh) -> bool:
    """Whether it is a spectral mesh whose size was not given."""
    return is_spectral(mesh) and "size" not in tagged(mesh).labels.source


def is_spectral(mesh: Mesh) -> bool:
    """Whether the solver has chosen a few hexahedra for a whole space, to be of a high degree."""
    return "spectral" in tagged(mesh).labels.source


def true_dimension(mesh: Mesh) -> int:
    """The dimension of the domain that the mesh stands for, which a reduced one lacks itself."""
    return radial_dimension(mesh) or mesh.topology.dim + is_axisymmetric(mesh)


def wall_facets(mesh: TaggedMesh) -> Indices:
    """The facets on the domain's boundary, which excludes a reduced mesh's origin or axis."""
    if radial_dimension(mesh) is None:
        return np.setdiff1d(boundary_facets(mesh), axis_facets(mesh))
    return np.concatenate(list(mesh.facet_groups.values()))


def axis_facets(mesh: Mesh) -> Indices:
    """The facets on a reduced mesh's axis; none on any other mesh."""
    return facets_at_zero(mesh) if is_reduced(mesh) else np.empty(0, np.int32)


def facets_at_zero(mesh: Mesh) -> Indices:
    """The facets at x = 0, ghosts included."""
    sides = np.array(basix.topology(mesh.basix_cell())[-2])
    radii = np.abs(mesh.geometry.x[mesh.geometry.dofmaps[0][:, : sides.max() + 1], 0])
    is_on_axis = radii[:, sides].max(axis=2) <= ON_AXIS * radii.max(axis=1, keepdims=True)
    return np.unique(cell_facets(mesh)[is_on_axis])


def boundary_facets(mesh: Mesh) -> Indices:
    """The exterior facets that this rank owns."""
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    if mesh.topology.dim > 1:
        return exterior_facet_indices(mesh.topology)
    # Without ghost cells DOLFINx takes the point between two ranks for a boundary.
    owned = mesh.topology.index_map(0).size_local
    return np.flatnonzero(cells_per_facet(mesh)[:owned] == 1).astype(np.int32)


def cells_per_facet(mesh: Mesh) -> Array:
    """How many cells meet at each facet; for a ghost facet, only this rank's. Collective."""
    facets = cell_facets(mesh)[: owned_cells(mesh)]
    counts = la.vector(mesh.topology.index_map(mesh.topology.dim - 1))
    np.add.at(counts.array, facets.ravel(), 1)
    counts.scatter_reverse(la.InsertMode.add)
    return counts.array


def owned_cells(mesh: Mesh) -> int:
    """The number of cells that this rank owns."""
    return mesh.topology.index_map(mesh.topology.dim).size_local


def global_cells(mesh: Mesh) -> int:
    """The number of cells on all ranks."""
    return mesh.topology.index_map(mesh.topology.dim).size_global


def local_cells(mesh: Mesh) -> int:
    """The number of cells on this rank, ghosts included."""
    return len(mesh.geometry.dofmaps[0])


def cell_facets(mesh: Mesh) -> Indices:
    """The facets of each cell, in the reference cell's order: (cells, sides)."""
    dimension = mesh.topology.dim
    mesh.topology.create_connectivity(dimension, dimension - 1)
    sides = len(basix.topology(mesh.basix_cell())[-2])
    return mesh.topology.connectivity(dimension, dimension - 1).array.reshape(-1, sides)


def cell_sides(mesh: Mesh, facets: Indices) -> tuple[Integers, Integers]:
    """The pairs (cell, local side) that are one of these facets, ordered by cell."""
    table = cell_facets(mesh)
    is_chosen = np.zeros(table.max(initial=-1) + 1, bool)
    is_chosen[facets] = True
    cells, sides = np.nonzero(is_chosen.take(table))
    return cells, sides
