"""A file's groups, found among the cells and facets of the distributed mesh."""

import numpy as np
from dolfinx.cpp.mesh import cell_num_entities
from dolfinx.mesh import Mesh, MeshTags, entities_to_geometry, meshtags
from mpi4py import MPI

from nmom_fem.mesh.files.contents import Contents
from nmom_fem.mesh.files.rows import look_up, number_rows
from nmom_fem.mesh.tagged import owned_cells
from nmom_fem.runtime.parallel import Indices, Integers, anywhere, total


def find_boundaries(mesh: Mesh, contents: Contents) -> tuple[dict[int, Indices], dict[str, int]]:
    """The facets of each group, ghosts included, and the numbers of the named groups."""
    dimension = mesh.topology.dim - 1
    facets, numbers = _find_members(mesh, contents, dimension).T
    groups = {
        number: facets[numbers == number].astype(np.int32)
        for number in _gather_numbers(mesh.comm, numbers).tolist()
    }
    return groups, _name_groups(contents, dimension, list(groups))


def find_regions(mesh: Mesh, contents: Contents) -> tuple[MeshTags | None, dict[str, int]]:
    """The cells' tags, and the numbers of the named regions. The smallest region wins a cell."""
    dimension = mesh.topology.dim
    cells, numbers = _find_members(mesh, contents, dimension).T
    known = _gather_numbers(mesh.comm, numbers)
    if not len(known):
        return None, {}
    places = np.searchsorted(known, numbers)
    is_owned = cells < owned_cells(mesh)
    sizes = total(mesh.comm, 1.0 * np.bincount(places, is_owned, len(known)))
    order = np.lexsort((numbers, sizes[places], cells))
    chosen = order[np.diff(cells[order], prepend=-1) > 0]
    kept = total(mesh.comm, 1.0 * np.bincount(places[chosen], is_owned[chosen], len(known)))
    if reduced := known[kept < sizes].tolist():
        # Its name would now stand for only a part of the region.
        listed = ", ".join(contents.names.get((dimension, n), str(n)) for n in reduced)
        contents.notes.append(
            f"Regions overlap, and a cell takes the tag of its smallest. "
            f"These lost cells, and are not offered by name: {listed}."
        )
    tags = meshtags(
        mesh, dimension, cells[chosen].astype(np.int32), numbers[chosen].astype(np.int32)
    )
    return tags, _name_groups(contents, dimension, known[kept == sizes].tolist())


def _gather_numbers(comm: MPI.Comm, numbers: Integers) -> Integers:
    return np.unique(np.concatenate(comm.allgather(np.unique(numbers))))


def _name_groups(contents: Contents, dimension: int, numbers: list[int]) -> dict[str, int]:
    by_name: dict[str, list[int]] = {}
    for number in numbers:
        if name := contents.names.get((dimension, number)):
            by_name.setdefault(name, []).append(number)
    for name, holders in by_name.items():
        if len(holders) > 1:
            contents.notes.append(f"The groups {holders} are all called '{name}'; use the numbers.")
    return {name: holders[0] for name, holders in by_name.items() if len(holders) == 1}


def _find_members(mesh: Mesh, contents: Contents, dimension: int) -> Integers:
    """The sorted, distinct pairs (local entity, number of a group that holds it)."""
    blocks = [block for block in contents.members if block.dimension == dimension]
    numbers = np.concatenate(
        [np.empty(0, np.int64), *(b.groups for b in blocks if b.groups is not None)]
    )
    # Formats that must give every cell a number give 0 where there are no groups.
    if not anywhere(mesh.comm, numbers.any()):
        return np.empty((0, 2), np.int64)
    corners = _list_corners(mesh, dimension)
    width = corners.shape[1]
    fits = np.repeat([b.nodes.shape[1] == width for b in blocks], [len(b.nodes) for b in blocks])
    listed = np.concatenate([corners[:0], *(b.nodes for b in blocks if b.nodes.shape[1] == width)])
    pairs, strays = look_up(mesh.comm, corners, np.sort(listed, axis=1), numbers[fits.astype(bool)])
    if strays := strays + mesh.comm.allreduce(len(numbers) - len(listed)):
        kind = "cell" if dimension == mesh.topology.dim else "facet"
        contents.notes.append(f"Ignored {strays} tagged element(s) that are no {kind} of the mesh.")
    return pairs[np.unique(number_rows(pairs), return_index=True)[1]]


def _list_corners(mesh: Mesh, dimension: int) -> Integers:
    """The file's numbers of the vertices of each local entity, sorted."""
    topology = mesh.topology
    topology.create_entities(dimension)
    topology.create_connectivity(dimension, topology.dim)
    topology.create_connectivity(dimension, 0)
    entities = topology.index_map(dimension)
    local = np.arange(entities.size_local + entities.num_ghosts, dtype=np.int32)
    width = cell_num_entities(topology.entity_types[dimension][0], 0)
    nodes = entities_to_geometry(mesh, dimension, local)[:, :width]
    return np.sort(mesh.geometry.input_global_indices[nodes], axis=1)
