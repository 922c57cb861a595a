"""A⁻¹r for a residual with no smooth part, by a few steps of CG and with no matrix."""

import math

import numpy as np

from nmom_fem.discrete.assembly import Assembler
from nmom_fem.mesh.tagged import global_cells
from nmom_fem.runtime.parallel import Array, Linear, dot

_MOST_SWEEPS = 12
_SWEEP_BUDGET = 2e7  # in entries of cell matrices


def invert_diagonal(diagonal: Array) -> Array:
    return np.divide(1, diagonal, out=0 * diagonal, where=diagonal > 0)


def sweep(
    assembler: Assembler, action: Linear, precondition: Linear, residual: Array, least: int = 0
) -> Array:
    """Take as many steps as the mesh's size allows, but no fewer than the `least`."""
    comm, space = assembler.comm, assembler.discretisation.space
    correction, residual = np.zeros_like(residual), residual.copy()
    search = precondition(residual)
    square, gained = dot(comm, residual, search), 0.0
    work = global_cells(space.mesh) * space.element.space_dimension**2
    sweeps = max(min(math.floor(_SWEEP_BUDGET / work), _MOST_SWEEPS), least)
    for _ in range(sweeps if square > 0 else 0):
        image = assembler.constrained(action(search))
        length = square / dot(comm, search, image)
        correction += length * search
        gained += length * square
        if length * square < 0.02 * gained:
            break
        residual -= length * image
        scaled = precondition(residual)
        new_square = dot(comm, residual, scaled)
        if not new_square > 0:
            break
        search, square = scaled + (new_square / square) * search, new_square
    return correction if sweeps else search
