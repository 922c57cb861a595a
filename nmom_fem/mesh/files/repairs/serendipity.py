"""Curved cells with nodes only on their edges, completed to Lagrange cells of the same shape."""

from itertools import combinations, product

import numpy as np

from nmom_fem.errors import InputError
from nmom_fem.mesh.files.contents import Block, make_lattice
from nmom_fem.mesh.files.rows import number_rows
from nmom_fem.mesh.reference import is_simplex
from nmom_fem.runtime.parallel import Array, Integers

_NODE_TOLERANCE = 1e-4  # between two copies of a node, relative to the cell's width


def complete_cells(block: Block, points: Array) -> tuple[Block, Array]:
    """Add the missing Lagrange nodes; returns the cells in Basix's order, and all the points."""
    lattice = make_lattice(block.shape, block.degree)
    columns = block.find_columns(lattice)
    nodes = block.nodes[:, columns]
    if (columns < 0).any():
        wanted = lattice[columns < 0] / block.degree
        numbers = number_rows(_identify_nodes(block, wanted))
        added = np.empty((numbers.max() + 1, points.shape[1]))
        added[numbers] = (_compute_weights(block, wanted) @ points[block.nodes]).reshape(
            len(numbers), -1
        )
        nodes[:, columns < 0] = len(points) + numbers.reshape(len(nodes), -1)
        points = np.concatenate([points, added])
    return Block(block.shape, lattice, nodes), points


def share_side_nodes(block: Block, points: Array) -> Block:
    """Merge the copies of each node on a shared edge or face, which crash DOLFINx from degree 3."""
    if block.degree <= 2:
        return block
    numbers = number_rows(_identify_nodes(block, block.lattice / block.degree))
    first = np.unique(numbers, return_index=True)[1]
    nodes = block.nodes.ravel()[first[numbers]].reshape(block.nodes.shape)
    cells = np.flatnonzero((nodes != block.nodes).any(axis=1))
    listed = points[block.nodes[cells]]
    gaps = np.abs(points[nodes[cells]] - listed).max(axis=(1, 2))
    if (gaps > _NODE_TOLERANCE * np.ptp(listed, axis=1).max(axis=1)).any():
        raise InputError("its curved cells disagree about the nodes of a side that they share")
    return Block(block.shape, block.lattice, nodes)


def _identify_nodes(block: Block, wanted: Array) -> Integers:
    """A key for each wanted node of each cell, equal in all cells that share the node."""
    scale = block.degree**block.dimension
    linear = Block(block.shape, make_lattice(block.shape, 1), block.corners)
    shares = np.rint(scale * _compute_weights(linear, wanted)).astype(np.int64)
    marks = np.where(shares > 0, linear.nodes[:, None, :] * (scale + 1) + shares, 0)
    return np.sort(marks.reshape(-1, shares.shape[1]), axis=1)


def _compute_weights(block: Block, wanted: Array) -> Array:
    """The matrix that interpolates from the block's nodes to the reference points `wanted`."""
    at_nodes = _evaluate_edge_basis(block, block.lattice / block.degree)
    if at_nodes.shape[0] != at_nodes.shape[1]:
        raise InputError(
            f"its {block.shape.name} cells of {len(block.lattice)} nodes cannot be used"
        )
    return np.linalg.solve(at_nodes, _evaluate_edge_basis(block, wanted)).T


def _evaluate_edge_basis(block: Block, points: Array) -> Array:
    """A basis of the polynomials that their values on the edges determine: (basis, points)."""
    if is_simplex(block.shape):
        hats = [1 - points.sum(axis=1), *points.T]
        bubbles = product(combinations(hats, 2), range(block.degree - 1))
        return np.array(hats + [a * b * (a - b) ** power for (a, b), power in bubbles])
    powers = np.array(list(product(range(block.degree + 1), repeat=block.dimension)))
    return np.prod(points ** powers[(powers > 1).sum(axis=1) <= 1, None, :], axis=2)
