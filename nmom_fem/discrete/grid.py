"""The unknowns on a grid of boxes as one array of three axes, which every rank holds whole."""

import numpy as np

from nmom_fem.discrete.assembly import Assembler
from nmom_fem.discrete.discretisation import Discretisation
from nmom_fem.mesh.cellwise import components
from nmom_fem.mesh.reference import ROUNDING
from nmom_fem.mesh.tensor_products import split_element, tabulate_line
from nmom_fem.runtime.parallel import Array, total


class Grid:
    """Takes the vectors of a separable discretisation to that array, and back. Collective."""

    def __init__(self, assembler: Assembler) -> None:
        self._comm = assembler.comm
        self.lines = [Line(assembler.discretisation, x) for x in assembler.nodes[0].T]
        self._shape = tuple(len(line.nodes) for line in self.lines)
        self._places = np.ravel_multi_index([line.numbers for line in self.lines], self._shape)

    def gather(self, vector: Array) -> Array:
        array = np.zeros(self._shape)
        array.ravel()[self._places] = vector
        return total(self._comm, array) if self._comm.size > 1 else array

    def scatter(self, array: Array) -> Array:
        return array.take(self._places)

    def interpolate(self, vector: Array, onto: "Grid") -> Array:
        """Give a vector of another grid. Beyond the walls the values on them go on."""
        array = self.gather(vector)
        for own, other in zip(self.lines, onto.lines, strict=True):
            array = np.tensordot(array, own.tabulate(other.nodes), (0, 1))
        return onto.scatter(array)


class Line:
    """The elements along one axis, with the number of each owned unknown's node on it."""

    def __init__(self, on: Discretisation, x: Array) -> None:
        self._element, degree = components(on.space)[0].element, on.degree
        everywhere = np.sort(np.concatenate(on.mesh.comm.allgather(_distinct(x))))
        self.nodes = nodes = _distinct(everywhere)
        self.numbers = np.searchsorted((nodes[1:] + nodes[:-1]) / 2, x)
        self._starts, self._widths = nodes[:-1:degree], np.diff(nodes[::degree])
        ranks = np.argsort(np.argsort(split_element(self._element)[0].points[:, 0]))
        self._dofs = degree * np.arange(len(self._widths))[:, None] + ranks
        self._stiffness, self._mass = (self._assemble(order) for order in (1, 0))
        self.volumes = self._mass.sum(axis=1)

    def tabulate(self, places: Array) -> Array:
        """Evaluate the basis: (places, nodes)."""
        places = np.clip(places, self.nodes[0], self.nodes[-1])
        cells = np.searchsorted(self._starts, places, "right") - 1
        local = tabulate_line(self._element, (places - self._starts[cells]) / self._widths[cells])
        table = np.zeros((len(places), len(self.nodes)))
        np.put_along_axis(table, self._dofs[cells], local, axis=1)
        return table

    def diagonalise(self, reaction: Array) -> tuple[Array, Array]:
        """Find the values and the modes of -d²/dx² + c, which are 0 at both ends."""
        root, inner = np.sqrt(reaction), np.s_[1:-1, 1:-1]
        operator = self._stiffness + root[:, None] * self._mass * root
        # By NumPy alone: importing SciPy would add a tenth to a run.
        whiten = np.linalg.inv(np.linalg.cholesky(self._mass[inner]))
        values, modes = np.linalg.eigh(whiten @ operator[inner] @ whiten.T)
        return values, np.pad(whiten.T @ modes, [(1, 1), (0, 0)])

    def _assemble(self, order: int) -> Array:
        places, weights = np.polynomial.legendre.leggauss(self._element.degree + 1)
        table = tabulate_line(self._element, (1 + places) / 2, order)
        cell, matrix = table.T * (weights / 2) @ table, np.zeros((self._dofs.max() + 1,) * 2)
        for dofs, width in zip(self._dofs, self._widths, strict=True):
            matrix[np.ix_(dofs, dofs)] += cell * width ** (1 - 2 * order)
        return matrix


def _distinct(places: Array) -> Array:
    """Sort places, and drop those that differ from the one before by rounding."""
    places = np.unique(places)
    rounding = 1e3 * ROUNDING * np.abs(places).max(initial=0)
    return places[np.diff(places, prepend=-np.inf) > rounding]
