"""Meshes cut from a grid of boxes. Each rank builds only its own block."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import basix.ufl
import numpy as np
import ufl
from dolfinx.mesh import Mesh, create_mesh
from mpi4py import MPI
from numpy.typing import NDArray

from nmom_fem.mesh.distribution.in_place import mesh_in_place
from nmom_fem.mesh.distribution.partition import stay_in_place
from nmom_fem.mesh.reference import kuhn_simplices
from nmom_fem.runtime.parallel import Array, Indices, Integers

type Mask = NDArray[np.bool_]

_BALANCE_SAMPLES = 48  # along each axis, to estimate where the kept cells lie


@dataclass(frozen=True)
class Lattice:
    """A grid of boxes, counted along each axis. The callables take (n, dimension) positions."""

    counts: tuple[int, ...]
    place: Callable[[Integers], Array]  # where nodes lie
    keep: Callable[[Array], Mask] | None = None  # which cells stay, by their centres
    mirror: Callable[[Integers], Mask] | None = None  # along which axes a box's cut is reflected
    periodic: bool = False  # the first axis closes on itself

    @property
    def node_counts(self) -> tuple[int, ...]:
        return (self.counts[0] + (not self.periodic), *(n + 1 for n in self.counts[1:]))


def lattice_mesh(comm: MPI.Comm, lattice: Lattice, cell: str) -> Mesh:
    block = _block(lattice, comm.rank, comm.size)
    if cell == "interval":
        return _interval_mesh(comm, lattice, block[0])
    closes = lattice.periodic and len(block[0]) == lattice.counts[0]
    spans = [np.arange(span.start, span.stop + 1) for span in block]
    spans[0] = spans[0][:-1] if closes else spans[0]
    cells = _cells(lattice, block, cell, [len(span) for span in spans])
    is_used = np.zeros(math.prod(map(len, spans)), bool)
    is_used[cells] = True
    nodes = _grid(spans)[is_used]
    on_rim = ((nodes == [s.start for s in block]) | (nodes == [s.stop for s in block])).any(axis=1)
    nodes[:, 0] %= lattice.node_counts[0]
    names = np.where(on_rim, np.ravel_multi_index(tuple(nodes.T), lattice.node_counts), -1)
    rows = np.cumsum(is_used, dtype=np.int32) - 1
    element = basix.ufl.element("Lagrange", cell, 1, shape=(len(block),))
    return mesh_in_place(comm, element, rows[cells], lattice.place(nodes), names)


def _interval_mesh(comm: MPI.Comm, lattice: Lattice, span: range) -> Mesh:
    cells = np.arange(span.start, span.stop)[:, None] + [0, 1]
    nodes = np.arange(span.start, span.stop + (comm.rank == comm.size - 1))
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
    points = lattice.place(nodes[:, None])
    return create_mesh(comm, cells, domain, points, stay_in_place(comm, "interval"))


def cells_per_box(cell: str, dimension: int) -> int:
    return len(_corner_offsets(cell, dimension))


def _corner_offsets(cell: str, dimension: int) -> Integers:
    """The corners of the cells that fill one box: (cells, vertices, dimension)."""
    if cell in ("quadrilateral", "hexahedron"):
        return np.array([[corner[::-1] for corner in itertools.product((0, 1), repeat=dimension)]])
    return kuhn_simplices(dimension)


def _grid(axes: list[Integers] | list[Array]) -> NDArray:
    return np.column_stack([axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")])


def _cells(lattice: Lattice, block: list[range], cell: str, nodes: list[int]) -> Indices:
    """The vertices of the block's cells, numbered in the block's own grid of nodes."""
    boxes = _grid([np.arange(span.start, span.stop) for span in block])
    offsets = _corner_offsets(cell, len(block)).astype(np.int32)
    mirrored = lattice.mirror(boxes) if lattice.mirror else None
    numbers = np.zeros((len(boxes), *offsets.shape[:2]), np.int32)
    centres = []
    for axis, (span, count) in enumerate(zip(block, nodes, strict=True)):
        offset = offsets[..., axis]
        if mirrored is not None:
            offset = offset ^ mirrored[:, axis, None, None]
        position = (boxes[:, axis, None, None] - span.start).astype(np.int32) + offset
        if lattice.keep:
            centres.append(span.start + position.mean(axis=2).ravel())
        numbers *= count
        numbers += position % count if count == len(span) else position
    cells = numbers.reshape(-1, offsets.shape[1])
    return cells[lattice.keep(np.column_stack(centres))] if lattice.keep else cells


def _block(lattice: Lattice, rank: int, ranks: int) -> list[range]:
    """This rank's boxes, by recursive bisection across the longest side."""
    block = [range(count) for count in lattice.counts]
    while ranks > 1:
        axis = max(range(len(block)), key=lambda candidate: len(block[candidate]))
        lower = ranks // 2
        cut = round(len(block[axis]) * _balanced_cut(lattice, block, axis, lower / ranks))
        if rank < lower:
            block[axis], ranks = block[axis][:cut], lower
        else:
            block[axis], rank, ranks = block[axis][cut:], rank - lower, ranks - lower
    return block


def _balanced_cut(lattice: Lattice, block: list[range], axis: int, share: float) -> float:
    """The fraction of the block, along `axis`, that holds `share` of its kept cells."""
    if lattice.keep is None:
        return share
    ticks = (np.arange(_BALANCE_SAMPLES) + 0.5) / _BALANCE_SAMPLES
    kept = lattice.keep(_grid([span.start + len(span) * ticks for span in block]))
    layers = np.moveaxis(kept.reshape([_BALANCE_SAMPLES] * len(block)), axis, 0)
    held = np.cumsum([0, *layers.reshape(_BALANCE_SAMPLES, -1).sum(axis=1)])
    return float(np.interp(share * held[-1], held, np.linspace(0, 1, len(held))))
