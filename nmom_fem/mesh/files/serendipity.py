"""Curved cells with nodes only on their edges, completed to Lagrange cells of the same shape."""

from itertools import combinations, product

import numpy as np

from nmom_fem.errors import InputError
from nmom_fem.mesh.files.contents import Block, Integers, lagrange_lattice
from nmom_fem.mesh.files.rows import row_numbers
from nmom_fem.mesh.reference import is_simplex
from nmom_fem.runtime.parallel import Array


def completed(block: Block, points: Array) -> tuple[Block, Array]:
    """The cells with all Lagrange nodes in Basix's order, and the points with the new ones."""
    lattice = lagrange_lattice(block.shape, block.degree)
    columns = block.columns(lattice)
    nodes = block.nodes[:, columns]
    if (columns < 0).any():
        wanted = lattice[columns < 0] / block.degree
        numbers = row_numbers(_identities(block, wanted))
        added = np.empty((numbers.max() + 1, points.shape[1]))
        added[numbers] = (_weights(block, wanted) @ points[block.nodes]).reshape(len(numbers), -1)
        nodes[:, columns < 0] = len(points) + numbers.reshape(len(nodes), -1)
        points = np.concatenate([points, added])
    return Block(block.shape, lattice, nodes), points


def _identities(block: Block, wanted: Array) -> Integers:
    """A row for each new node of each cell, the same from both cells that share a face."""
    scale = block.degree**block.dimension
    linear = Block(block.shape, lagrange_lattice(block.shape, 1), block.corners)
    shares = np.rint(scale * _weights(linear, wanted)).astype(np.int64)
    marks = np.where(shares > 0, linear.nodes[:, None, :] * (scale + 1) + shares, 0)
    return np.sort(marks.reshape(-1, shares.shape[1]), axis=1)


def _weights(block: Block, wanted: Array) -> Array:
    """Interpolation from the block's nodes to the reference points `wanted`."""
    at_nodes = _edge_polynomials(block, block.lattice / block.degree)
    if at_nodes.shape[0] != at_nodes.shape[1]:
        raise InputError(
            f"its {block.shape.name} cells of {len(block.lattice)} nodes cannot be used"
        )
    return np.linalg.solve(at_nodes, _edge_polynomials(block, wanted)).T


def _edge_polynomials(block: Block, points: Array) -> Array:
    """A basis of the polynomials that their values on the edges determine: (basis, points)."""
    if is_simplex(block.shape):
        hats = [1 - points.sum(axis=1), *points.T]
        bubbles = product(combinations(hats, 2), range(block.degree - 1))
        return np.array(hats + [a * b * (a - b) ** power for (a, b), power in bubbles])
    powers = np.array(list(product(range(block.degree + 1), repeat=block.dimension)))
    return np.prod(points ** powers[(powers > 1).sum(axis=1) <= 1, None, :], axis=2)
