"""A space with its Dirichlet conditions and its rule of quadrature."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from nmom_fem.discrete import boundary, spaces
from nmom_fem.mesh.tagged import tagged, wall_facets
from nmom_fem.runtime.parallel import Array, Indices, anywhere


class Discretisation:
    """What an `Assembler` needs. Forms are written in `u`, `trial` and `test`."""

    held: Indices  # the local unknowns with a Dirichlet condition, ghosts too
    boundary_value: Expr | None = None

    def use_space(self, space: fem.FunctionSpace, extra_quadrature: int) -> None:
        self.space, self.mesh = space, tagged(space.mesh)
        self.degree, self.components = spaces.degree_of(space), len(spaces.scalar_spaces(space))
        # Fixed, since UFL's own guess is far too high for some powers and too low for others.
        self.quadrature_degree = 2 * self.degree + 2 + extra_quadrature
        self.u = fem.Function(space, name="u")
        self.trial, self.test = ufl.TrialFunction(space), ufl.TestFunction(space)

    def hold(self, facets: list[Indices]) -> None:
        """Put a Dirichlet condition on each component's facets."""
        self.held_facets, self.held = facets, boundary.dofs_on(self.space, facets)

    @cached_property
    def held_facets(self) -> list[Indices]:
        """Each component's Dirichlet facets."""
        return boundary.facets_holding(self.space, self.held)

    def holds_whole_wall(self) -> bool:
        wall = wall_facets(self.mesh)
        is_loose = not all(np.isin(wall, held).all() for held in self.held_facets)
        return not anywhere(self.mesh.comm, is_loose)

    @property
    def dx(self) -> ufl.Measure:
        return ufl.dx(domain=self.mesh, degree=self.quadrature_degree)

    def derivative(self, energy: ufl.Form) -> ufl.Form:
        return ufl.derivative(energy, self.u, self.test)

    def second_derivative(self, energy: ufl.Form) -> ufl.Form:
        return ufl.derivative(self.derivative(energy), self.u, self.trial)

    def boundary_values(self) -> Array | None:
        """Evaluate u at the held unknowns; None if it is zero there."""
        value = self.boundary_value
        return None if value is None else boundary.values_on(self.space, self.held, value)
