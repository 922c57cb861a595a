"""The coordinates of a mesh: its weight, the motions that it can show, and the modes it hides."""

import itertools
from collections.abc import Iterator

import numpy as np
import ufl
from dolfinx import fem

from nmom_fem.mesh.measures import bounds, diameter, measure, sphere_area
from nmom_fem.mesh.tagged import TaggedMesh, true_dimension
from nmom_fem.problem.forms import scaled
from nmom_fem.problem.geometry.harmonics import AngularMode, count_harmonics
from nmom_fem.problem.geometry.motions import Motion, Rotation, domain_rotations, sample_group
from nmom_fem.runtime.parallel import Array


class Cartesian:
    """The mesh is the domain itself."""

    extra_quadrature = 0  # degrees, for the weight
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
        """List the ways out from a point along the mesh's axes, as rows."""
        return np.vstack([axes := np.eye(self.mesh.geometry.dim), -axes])

    def rotations(self) -> list[Rotation]:
        """List the independent rotations that keep the domain and that the mesh can show."""
        return domain_rotations(self.mesh)

    def sample_symmetry(self, peak: Array) -> tuple[Array, list[Motion]] | None:
        """Sample a symmetric domain: points, and motions that take each round its orbit."""
        return sample_group(self.mesh, peak)

    def angular_modes(self) -> Iterator[AngularMode]:
        """Yield the modes that the mesh hides, softest first."""
        return iter(())

    def describe_index(self, index_on_mesh: int) -> dict[str, int]:
        """Name, for a result, the Morse index without the angular modes."""
        return {}

    def widths(self) -> Array:
        """Measure the box around the domain, along the mesh's own axes."""
        lower, upper = bounds(self.mesh)
        return (upper - lower)[: self.mesh.geometry.dim]

    def unweighted_measure(self) -> float:
        return measure(self.mesh)


class Radial(Cartesian):
    """The mesh is the radius of a ball or a shell in any dimension."""

    extra_quadrature = 4
    may_concentrate_anywhere = False  # only at the origin, where a weight or a hole can prevent it

    def weighted(self, form: ufl.Form) -> ufl.Form:
        radius = ufl.SpatialCoordinate(self.mesh)[0]
        numbers = (sphere_area(self.dimension), self.dimension - 1.0)
        area, power = (fem.Constant(self.mesh, number) for number in numbers)
        return scaled(form, ufl.conditional(radius > 1e-300, area * radius**power, 0.0))

    def translations(self) -> list[Array]:
        return []

    def rays(self) -> Array:
        return np.ones((1, 1))

    def sample_symmetry(self, peak: Array) -> tuple[Array, list[Motion]]:
        return peak[None], []

    def angular_modes(self) -> Iterator[AngularMode]:
        for order in itertools.count(1) if self.dimension > 1 else [1]:
            stiffness = order * (order + self.dimension - 2)
            yield AngularMode(order, stiffness, count_harmonics(self.dimension, order), order == 1)

    def describe_index(self, index_on_mesh: int) -> dict[str, int]:
        return {"radial_morse_index": index_on_mesh}

    def widths(self) -> Array:
        return 2 * bounds(self.mesh)[1][:1]

    def unweighted_measure(self) -> float:
        return diameter(self.mesh)
