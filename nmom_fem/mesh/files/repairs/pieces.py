"""Joining the pieces of a partitioned mesh, each of which numbers its own nodes."""

from dataclasses import replace

import numpy as np

from nmom_fem.mesh.files.contents import Block, Contents
from nmom_fem.mesh.files.formats.named_sets import find_outer_facets
from nmom_fem.mesh.files.repairs.uniform import pad_points, require_known_nodes
from nmom_fem.mesh.files.repairs.welding import connect, merge, number_places, share_no_node, weld
from nmom_fem.mesh.files.rows import number_rows
from nmom_fem.runtime.parallel import Integers


def join_pieces(pieces: list[Contents]) -> Contents:
    """Join the pieces where they meet. Nodes that coincide within one are a slit, and stay."""
    whole, owners = Contents(np.empty((0, 3)), []), list[Integers]()
    for number, piece in enumerate(pieces):
        require_known_nodes(piece.cells + piece.members, len(piece.points))
        if piece.cells and share_no_node(piece.cells):
            weld(piece)
        shift = sum(map(len, owners))
        whole.cells += [replace(block, nodes=block.nodes + shift) for block in piece.cells]
        whole.members += [replace(block, nodes=block.nodes + shift) for block in piece.members]
        whole.names |= piece.names
        whole.has_spare_nodes |= piece.has_spare_nodes
        whole.notes += [note for note in piece.notes if note not in whole.notes]
        owners.append(np.full(len(piece.points), number))
    whole.points = np.concatenate([pad_points(piece.points) for piece in pieces])
    places, owner = number_places(whole), np.concatenate(owners)
    pairs = number_rows(np.column_stack([places, owner]))
    is_lip = np.isin(places, places[np.bincount(pairs)[pairs] > 1])
    first = np.unique(places, return_index=True)[1][places]
    links = [np.column_stack([np.arange(len(places)), first])[~is_lip]]
    if is_lip.any():
        links += [_match_facets(wall, places, owner) for wall in find_outer_facets(whole.cells)]
    merge(whole, connect(len(places), np.concatenate(links)))
    return whole


def _match_facets(wall: Block, places: Integers, owner: Integers) -> Integers:
    """Pair the nodes of the facets that two pieces have in common."""
    nodes = np.take_along_axis(wall.nodes, np.argsort(places[wall.nodes], axis=1), axis=1)
    numbers = number_rows(places[nodes])
    partners = nodes[np.unique(numbers, return_index=True)[1][numbers]]
    is_shared = (np.bincount(numbers)[numbers] == 2) & (owner[nodes[:, 0]] != owner[partners[:, 0]])
    return np.column_stack([nodes[is_shared].ravel(), partners[is_shared].ravel()])
