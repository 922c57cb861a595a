"""The points and cells on which ParaView is shown a function: its mesh, or the solid it sweeps."""

import math

import numpy as np
from dolfinx import fem

from nmom_fem.discrete.spaces import degree_of, global_numbers, local_size, scalar_space
from nmom_fem.mesh.cellwise import basis, components, geometry_element, physical_points
from nmom_fem.mesh.reference import batches
from nmom_fem.mesh.subcells import Table, inverted, subcells
from nmom_fem.mesh.tagged import is_axisymmetric, owned_cells
from nmom_fem.problem.fields import Field
from nmom_fem.runtime.parallel import Array

_ANGLES, _ANGLES_A_TURN = 36, 8  # the fewest about the axis, and for each turn of a phase
_MOST_POINTS = 350_000  # of a solid, unless the mesh's vertices alone give more


def choose_grid(space: fem.FunctionSpace, field: Field) -> "OutputGrid":
    return SolidGrid(space, field) if is_axisymmetric(space.mesh) else OutputGrid(space)


class OutputGrid:
    """The nodes of a scalar space of the function's degree. Each rank gives its own rows."""

    def __init__(self, space: fem.FunctionSpace, degree: int | None = None) -> None:
        element = max((part.element for part in components(space)), key=lambda e: e.degree)
        self.comm, mesh = space.mesh.comm, space.mesh
        is_linear = degree is not None  # as the pieces of a given degree are
        degree = degree or max(element.degree, min(geometry_element(mesh).degree, 2))
        is_own = space.num_sub_spaces == 0 and degree == element.degree
        self._space = space if is_own else scalar_space(mesh, degree, element.lagrange_variant)
        self._pieces = subcells(mesh.basix_cell(), degree, is_linear)
        self._element, self._nodes = self._space.element.basix_element, self._space.dofmap.index_map
        self.xdmf_type = self._pieces.xdmf_type

    def points(self) -> Array:
        dofs, points = self._space.dofmap.list, np.zeros((local_size(self._space), 3))
        for cells in batches(len(dofs), 3 * self._element.dim):
            points[dofs[cells]] = physical_points(self._space.mesh, self._element.points, cells)
        return points[: self._nodes.size_local]

    def topology(self) -> Table:
        """List the cells' global nodes, each cell the right way round for ParaView's sums."""
        mesh, pieces = self._space.mesh, self._pieces
        owned = slice(owned_cells(mesh))
        dofs, flipped = self._space.dofmap.list[owned], inverted(mesh, owned)
        cells = dofs[:, pieces.nodes]
        cells[flipped] = dofs[flipped][:, pieces.mirrored]
        numbers = global_numbers(self._space).astype(np.int64)
        return numbers[cells].reshape(-1, pieces.nodes.shape[1])

    def arrays(self, u: fem.Function, field: Field) -> dict[str, Array]:
        """Give the named arrays that show a function."""
        return field.written(self.at_nodes(u))

    def at_nodes(self, u: fem.Function) -> list[Array]:
        """Find each component's values at the nodes of the mesh."""
        found, element = [], self._element
        for part in components(u.function_space):
            values, weights = np.zeros(local_size(self._space)), u.x.array[part.dofs]
            if part.element != element:  # at its own nodes a field keeps its values to the last bit
                weights = weights @ basis(part.element, np.asarray(element.points)).T
            values[self._space.dofmap.list] = weights
            found.append(values[: self._nodes.size_local])
        return found


class SolidGrid(OutputGrid):
    """A half-plane's nodes at evenly spaced angles, joined by wedges or hexahedra."""

    def __init__(self, space: fem.FunctionSpace, field: Field) -> None:
        count = max(_ANGLES, _ANGLES_A_TURN * abs(field.winding))
        self._angles = 2 * math.pi * np.arange(count) / count
        vertices = space.mesh.topology.index_map(0).size_global
        affordable = max(math.isqrt(_MOST_POINTS // (count * vertices)), 1)
        super().__init__(space, min(degree_of(space), affordable))
        self.xdmf_type = {"Triangle": "Wedge", "Quadrilateral": "Hexahedron"}[self.xdmf_type]

    def points(self) -> Array:
        radii, heights, _ = super().points().T[..., None]
        across = [radii * wave(self._angles) for wave in (np.cos, np.sin)]
        return np.stack([*across, heights + 0 * self._angles], axis=-1).reshape(-1, 3)

    def topology(self) -> Table:
        count, faces = len(self._angles), super().topology()[:, None]
        steps = np.arange(count)[:, None]
        ends = [count * faces + (steps + step) % count for step in (0, 1)]
        # A wedge's first face looks outward, and a hexahedron's inward.
        cells = np.concatenate(ends if self.xdmf_type == "Wedge" else ends[::-1], axis=2)
        is_small = count * self._nodes.size_global < 2**31
        return cells.reshape(-1, cells.shape[2]).astype(np.int32 if is_small else np.int64)

    def arrays(self, u: fem.Function, field: Field) -> dict[str, Array]:
        field, parts = field.turned([part[:, None] for part in self.at_nodes(u)], self._angles)
        return field.written([part.ravel() for part in parts])
