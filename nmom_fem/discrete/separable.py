"""Fast diagonalisation: the inverse of -Δ + c(x) + c(y) + c(z) on a grid of boxes.

Each axis has its own eigenfunctions, and their products diagonalise the operator (Lynch, Rice and
Thomas 1964). With the nearest such c it preconditions any -Δ + c, at any degree.
"""

from functools import reduce

import numpy as np
from petsc4py import PETSc

from nmom_fem.discrete.assembly import Assembler
from nmom_fem.discrete.discretisation import Discretisation
from nmom_fem.discrete.grid import Grid
from nmom_fem.discrete.spaces import global_size
from nmom_fem.mesh.tagged import is_whole_space
from nmom_fem.runtime.parallel import Array, Linear

_MOST_UNKNOWNS = 3_000_000  # since every rank transforms all of them
LEAST_SEPARABLE_DEGREE = 3


def is_separable(on: Discretisation) -> bool:
    """Tell whether it is one scalar of a high degree on the hexahedra of the whole space."""
    mesh = on.mesh
    is_grid = mesh.topology.cell_name() == "hexahedron" and is_whole_space(mesh)
    is_suited = on.components == 1 and on.degree >= LEAST_SEPARABLE_DEGREE
    return (
        is_grid and is_suited and global_size(on.space) <= _MOST_UNKNOWNS and on.holds_whole_wall()
    )


class FastDiagonalisation:
    """A preconditioner for an operator -Δ + c, given its action on all unknowns. Collective."""

    def __init__(self, assembler: Assembler, action: Linear) -> None:
        self._grid = Grid(assembler)
        lines = self._grid.lines
        # A constant has no slopes, so its image is c times the volume about each node.
        volumes = reduce(np.multiply.outer, [line.volumes for line in lines])
        reaction = np.maximum(self._grid.gather(action(np.ones(assembler.size))) / volumes, 0)
        own = [reaction.min(axis=others) for others in ((1, 2), (0, 2), (0, 1))]
        least = reaction.min()
        # What that leaves is greatest where c is, so it is averaged where c is small.
        rest = reaction - reduce(np.add.outer, own) + 2 * least
        weights = volumes / (1 + reaction / least) ** 3 if least > 0 else volumes
        shift = max(float((weights * rest).sum() / weights.sum()), 0.0) * (least > 0)
        values, self._modes = zip(
            *(l.diagonalise(c - least) for l, c in zip(lines, own, strict=True)), strict=True
        )
        self._inverse = 1 / (reduce(np.add.outer, values) + least + shift)

    def __call__(self, covector: Array) -> Array:
        grid = self._grid.gather(covector)
        for modes in self._modes:
            grid = np.tensordot(grid, modes, (0, 0))
        grid *= self._inverse
        for modes in self._modes:
            grid = np.tensordot(grid, modes, (0, 1))
        return self._grid.scatter(grid)

    def apply(self, _pc: PETSc.PC, r: PETSc.Vec, z: PETSc.Vec) -> None:
        """Serve as the context of a PETSc preconditioner."""
        z.array_w[:] = self(r.array_r)
