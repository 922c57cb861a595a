"""Joining nodes that lie at the same place."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import scipy

from nmom_fem.mesh.files.contents import Block, Contents
from nmom_fem.mesh.files.rows import number_rows
from nmom_fem.runtime.parallel import Array, Integers

_TOLERANCE = 1e-3  # of the shortest edge: above most rounding, and far below any cell


def weld(contents: Contents) -> int:
    """Merge coincident nodes, and return how many went. If any did, all are renumbered."""
    return merge(contents, number_places(contents))


def number_places(contents: Contents) -> Integers:
    """Number the nodes from 0, so that those at one place have the same number."""
    points = contents.points
    if not len(points) or not np.isfinite(points).all():
        return np.arange(len(points))
    ranks = [np.unique(axis, return_inverse=True)[1] for axis in points.T]
    _, first, numbers = np.unique(
        number_rows(np.column_stack(ranks)), return_index=True, return_inverse=True
    )
    shortest = min((_measure_shortest_edge(block, points) for block in contents.cells), default=0)
    tree = scipy.spatial.cKDTree(points[first], balanced_tree=False)
    radius = _TOLERANCE * shortest if shortest < np.inf else 0
    return connect(len(first), tree.query_pairs(radius, output_type="ndarray"))[numbers]


def connect(count: int, pairs: Integers) -> Integers:
    """Number that many things from 0, so that each pair has one number."""
    links = scipy.sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    return scipy.sparse.csgraph.connected_components(links, directed=False)[1].astype(np.int64)


def merge(contents: Contents, numbers: Integers) -> int:
    """Give the nodes new numbers, if some share one, and return how many went."""
    if merged := len(numbers) - int(numbers.max(initial=-1)) - 1:
        contents.points = contents.points[np.unique(numbers, return_index=True)[1]]
        for blocks in (contents.cells, contents.members):
            blocks[:] = [replace(block, nodes=numbers[block.nodes]) for block in blocks]
    return merged


def share_no_node(blocks: list[Block]) -> bool:
    return np.bincount(np.concatenate([block.nodes.ravel() for block in blocks])).max() == 1


def _measure_shortest_edge(block: Block, points: Array) -> float:
    lengths = (
        np.linalg.norm(points[start] - points[end], axis=1)
        for start, end in combinations(block.corners.T, 2)
    )
    return min((each.min(where=each > 0, initial=np.inf) for each in lengths), default=np.inf)
