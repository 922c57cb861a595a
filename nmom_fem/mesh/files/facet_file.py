"""Boundary tags from a second file, whose nodes may be numbered in another way."""

from dataclasses import replace

import numpy as np
import scipy
from mpi4py import MPI

from nmom_fem.errors import InputError
from nmom_fem.mesh.distribution.routing import Slab
from nmom_fem.mesh.files.contents import Contents
from nmom_fem.mesh.files.repairs.splitting import split
from nmom_fem.mesh.files.repairs.uniform import pad_points, require_known_nodes
from nmom_fem.mesh.reference import is_simplex
from nmom_fem.runtime.parallel import Array, Integers, on_root

_TOLERANCE = 1e-5  # relative to the coordinates: the rounding of six digits


def replace_facet_groups(comm: MPI.Comm, contents: Contents, tags: Contents | None) -> None:
    """Give `contents` the tagged facets of `tags`, which only rank 0 has. Collective."""
    (cells,) = contents.cells
    dimension = cells.dimension - 1
    numbers, places, names = on_root(comm, lambda: _describe_facets(tags, dimension))
    found = _find_nodes(Slab.of(comm, contents.points), numbers, places)
    contents.members = [block for block in contents.members if block.dimension != dimension]
    contents.names = {key: name for key, name in contents.names.items() if key[0] != dimension}
    contents.names |= names
    for block in tags.members if tags else []:
        if block.dimension == dimension:
            facets = replace(block, nodes=found[np.searchsorted(numbers, block.nodes)])
            must_split = is_simplex(cells.shape)
            contents.members += split(facets, places, cells.dimension) if must_split else [facets]


def _describe_facets(
    tags: Contents | None, dimension: int
) -> tuple[Integers, Array, dict[tuple[int, int], str]]:
    """The numbers and the places of the tagged facets' nodes, and the names of their groups."""
    assert tags is not None
    blocks = [block for block in tags.members if block.dimension == dimension and len(block.nodes)]
    if not blocks:
        kind = ("points", "lines", "faces")[dimension]
        raise InputError(" ".join([f"it has no {kind} with integer tags.", *tags.notes]))
    require_known_nodes(blocks, len(tags.points))
    numbers = np.unique(np.concatenate([block.nodes.ravel() for block in blocks]))
    names = {key: name for key, name in tags.names.items() if key[0] == dimension}
    return numbers, np.nan_to_num(pad_points(tags.points[numbers]), posinf=0, neginf=0), names


def _find_nodes(points: Slab, numbers: Integers, places: Array) -> Integers:
    """The mesh's node at each place, the same on every rank."""
    comm, reach = points.comm, _TOLERANCE * max(np.ptp(places, axis=0).max(), np.abs(places).max())
    # The same numbering also tells the two sides of a slit apart.
    if numbers[-1] < points.starts[-1] and np.abs(points.fetch(numbers) - places).max() <= reach:
        return numbers
    finite = np.flatnonzero(np.isfinite(points.rows).all(axis=1))
    tree = scipy.spatial.cKDTree(points.rows[finite], balanced_tree=False)
    distances, nearest = tree.query(places)
    least = distances.copy()
    comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
    if least.max() > reach:
        where = ", ".join(f"{x:g}" for x in places[least.argmax()])
        raise InputError(f"it belongs to another mesh: this one has no node at ({where})")
    found = np.where(distances == least, np.append(finite, 0)[nearest], -points.starts[-1] - 1)
    found += points.starts[comm.rank]
    comm.Allreduce(MPI.IN_PLACE, found, op=MPI.MAX)
    return found
