"""Infer the order of a curved cell's nodes from their positions, if a format leaves it open."""

from dataclasses import replace

import basix
import numpy as np
from scipy.optimize import linear_sum_assignment

from nmom_fem.mesh.files.contents import Block
from nmom_fem.runtime.parallel import Array

_SAMPLED_CELLS = 1000  # all cells of a block have one order, so a sample tells it


def order_by_position(block: Block, points: Array) -> Block:
    """Reorder the nodes, other than corners, so that the cells are as straight as can be."""
    if block.degree == 1 or not len(block.nodes):
        return block
    others = np.flatnonzero(~np.isin(block.nodes[0], block.corners[0]))
    places = np.arange(len(block.lattice))
    misfits = measure_misfits(block, points)[np.ix_(others, others)]
    places[others] = others[linear_sum_assignment(misfits)[1]]
    return replace(block, lattice=block.lattice[places])


def measure_misfits(block: Block, points: Array) -> Array:
    """The squared distances [i, j] of node i from lattice point j of the straightened cells."""
    sample = replace(block, nodes=block.nodes[:: len(block.nodes) // _SAMPLED_CELLS + 1])
    linear = basix.create_element(basix.ElementFamily.P, block.shape, 1)
    weights = linear.tabulate(0, block.lattice / block.degree)[0, :, :, 0]
    origins = points[sample.nodes[:, :1]].astype(np.float64)
    nodes, straight = points[sample.nodes] - origins, weights @ (points[sample.corners] - origins)
    squares = (nodes**2).sum(axis=(0, 2))[:, None] + (straight**2).sum(axis=(0, 2))
    return squares - 2 * np.einsum("cik,cjk->ij", nodes, straight)
