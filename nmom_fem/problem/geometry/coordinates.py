"""The coordinates of a mesh: its weight, the motions that it can show, and the modes it hides."""

import itertools
from collections.abc import Iterator

import numpy as np
import ufl
from dolfinx import fem

from nmom_fem.mesh.measures import bounds, diameter, measure, sphere_area
from nmom_fem.mesh.tagged import (
    ON_AXIS,
    TaggedMesh,
    is_axisymmetric,
    is_whole_space,
    radial_dimension,
    true_dimension,
)
from nmom_fem.problem.forms import scaled
from nmom_fem.problem.geometry.harmonics import AngularMode, count_harmonics
from nmom_fem.problem.geometry.motions import (
    Motion,
    Rotation,
    domain_rotations,
    is_wall_round,
    sample_group,
    sample_meridians,
)
from nmom_fem.runtime.parallel import Array


class Cartesian:
    """The mesh is the domain itself."""

    extra_quadrature = 0  # degrees, for the weight
    has_radius = False  # whether x is a distance from a centre or an axis
    may_concentrate_anywhere = True  # whether a state can shrink to any point of the mesh

    def __init__(self, mesh: TaggedMesh) -> None:
        self.mesh, self.dimension = mesh, true_dimension(mesh)
        self.hidden_dimensions = self.dimension - mesh.topology.dim

    def weighted(self, form: ufl.Form) -> ufl.Form:
        """Turn integrals over the mesh into integrals over the domain."""
        return form

    def translations(self) -> list[Array]:
        """List the axes along which a state can be shifted."""
        return list(np.eye(3)[: self.mesh.geometry.dim])

    def rays(self) -> Array:
        """List ways out from a point that integrate a cubic over the sphere, as rows."""
        return np.vstack([axes := np.eye(self.mesh.geometry.dim), -axes])

    def rotations(self) -> list[Rotation]:
        """List the independent rotations that keep the domain and that the mesh can show."""
        return domain_rotations(self.mesh)

    def tilts(self) -> list[Rotation]:
        """List the rotations that keep the domain and move its axis, as the mesh's plane shows."""
        return []

    def sample_symmetry(self, peak: Array) -> tuple[Array, list[Motion]] | None:
        """Sample a symmetric domain: points, and motions that take each round its orbit."""
        return sample_group(self.mesh, peak)

    def angular_modes(self) -> Iterator[AngularMode]:
        """Yield the modes that the mesh hides, softest first."""
        return iter(())

    def describe_index(self, index_on_mesh: int) -> dict[str, int]:
        """Name, for a result, the Morse index without the angular modes."""
        return {}

    def describe_place(self, point: list[float]) -> list[float]:
        """Give a point of the mesh as a result has it."""
        return point

    def widths(self) -> Array:
        """Measure the box around the domain, along the mesh's own axes."""
        lower, upper = bounds(self.mesh)
        return (upper - lower)[: self.mesh.geometry.dim]

    def unweighted_measure(self) -> float:
        return measure(self.mesh)


class Reduced(Cartesian):
    """The mesh's x is a radius, so that each of its points stands for a circle or a sphere."""

    has_radius = True
    may_concentrate_anywhere = False  # only at x = 0, where a weight or a hole can prevent it

    def weighted(self, form: ufl.Form) -> ufl.Form:
        radius, hidden = ufl.SpatialCoordinate(self.mesh)[0], self.hidden_dimensions
        area, power = (fem.Constant(self.mesh, n) for n in (sphere_area(hidden + 1), float(hidden)))
        return scaled(form, ufl.conditional(radius > 1e-300, area * radius**power, 0.0))

    def rotations(self) -> list[Rotation]:
        return []

    def angular_modes(self) -> Iterator[AngularMode]:
        across = self.hidden_dimensions + 1
        for order in itertools.count(1) if across > 1 else [1]:
            stiffness = order * (order + across - 2)
            yield AngularMode(order, stiffness, count_harmonics(across, order), order == 1)

    def widths(self) -> Array:
        return np.append(2 * bounds(self.mesh)[1][0], super().widths()[1:])


class Radial(Reduced):
    """The mesh is the radius of a ball or a shell in any dimension."""

    extra_quadrature = 4

    def translations(self) -> list[Array]:
        return []

    def rays(self) -> Array:
        return np.ones((1, 1))

    def sample_symmetry(self, peak: Array) -> tuple[Array, list[Motion]]:
        return peak[None], []

    def describe_index(self, index_on_mesh: int) -> dict[str, int]:
        return {"radial_morse_index": index_on_mesh}

    def unweighted_measure(self) -> float:
        return diameter(self.mesh)


class Axisymmetric(Reduced):
    """The mesh is a section of a solid: its x is the distance from the axis, and its y is z."""

    extra_quadrature = 1

    def translations(self) -> list[Array]:
        return [np.eye(3)[1]]

    def rays(self) -> Array:
        return np.sqrt([2 / 3, 1 / 3]) * [[1, 1], [1, -1]]  # to the corners of a cube

    def tilts(self) -> list[Rotation]:
        turn = Rotation(np.add(*bounds(self.mesh)) * [0, 0.5, 0], np.eye(3)[2])
        return [turn] if is_whole_space(self.mesh) or is_wall_round(self.mesh, turn.centre) else []

    def sample_symmetry(self, peak: Array) -> tuple[Array, list[Motion]] | None:
        is_centred = any(
            np.abs(t.centre).max() <= ON_AXIS * diameter(self.mesh) for t in self.tilts()
        )
        return sample_meridians(self.mesh, peak) if is_centred else None

    def describe_index(self, index_on_mesh: int) -> dict[str, int]:
        return {"axisymmetric_morse_index": index_on_mesh}

    def describe_place(self, point: list[float]) -> list[float]:
        return [point[0], 0.0, point[1]]

    def unweighted_measure(self) -> float:
        return float(np.prod(Cartesian.widths(self)))


def coordinates_of(mesh: TaggedMesh) -> Cartesian:
    kind = (
        Axisymmetric if is_axisymmetric(mesh) else Radial if radial_dimension(mesh) else Cartesian
    )
    return kind(mesh)
