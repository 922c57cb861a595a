"""The contract of a term.

A `Term` states one summand of the energy, and keeps its coefficients as UFL attributes. A local one
is a `FormTerm`, and need only give its `form`. Any other is a `NonlocalTerm`. The
other methods are optional, and buy speed.
"""

import copy
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Self

import ufl
from ufl.core.expr import Expr

from nmom_fem.discrete.quadrature import CellQuadrature
from nmom_fem.problem.moving import Mover
from nmom_fem.runtime.parallel import Array, Linear

if TYPE_CHECKING:
    from nmom_fem.problem.problem import Problem


class Term(ABC):
    """One summand of the energy. Its forms leave out the geometry's weight."""

    has_stiffness = False  # whether it has gradient terms of an unknown shape
    is_convex_in_density = False  # as a function of |u|²

    def form(self, problem: "Problem") -> ufl.Form | None:
        """State the term in UFL and in `problem.u`, if it is local."""
        return None

    @abstractmethod
    def assemble(self, problem: "Problem", cells: CellQuadrature) -> "AssembledTerm":
        """Make the term a function of states."""

    def coefficients(self) -> dict[str, Expr | ufl.Form]:
        return {k: v for k, v in vars(self).items() if isinstance(v, Expr | ufl.Form)}

    def on(self, move: Mover) -> Self:
        """Restate the term on another mesh or degree."""
        moved = copy.copy(self)
        vars(moved).update({name: move(value) for name, value in self.coefficients().items()})
        return moved

    def homogeneity(self, problem: "Problem") -> float | None:
        """Find the q with T(s u) = |s|^q T(u), if there is one."""
        return None

    def densities(self, problem: "Problem") -> list[Expr]:
        """List the integrands over cells in which a coefficient may jump."""
        return []

    def reaction(self, problem: "Problem", group: range) -> Expr | None:
        """Give the c(x, u) of the Hessian's part ∫ c w·w in a group of components.

        The convex metric clips it at 0.
        """
        return None

    def force(self, problem: "Problem") -> Expr | None:
        """Give the pull f(x, u) on the first component, which shows where a solution may lie."""
        return None

    def convex_form(self, problem: "Problem") -> ufl.Form | None:
        """Give the Hessian's part with gradients at u, or a sparse stand-in, never negative."""
        return None

    def hessian_form(self, problem: "Problem") -> ufl.Form | None:
        """State the second derivative, if the term is local."""
        form = self.form(problem)
        return None if form is None else problem.second_derivative(form)

    def imaginary_form(self, problem: "Problem", tiny: Expr) -> ufl.Form | None:
        """State the second derivative along i × `trial`, with a real u taken as complex.

        A value of u below `tiny` counts as 0. None if the term is not local.
        """
        return None

    def transverse_form(self, problem: "Problem") -> ufl.Form | None:
        """Give the Hessian's stiffness along a direction that the mesh hides, per wavenumber²."""
        return None

    def observables(self, problem: "Problem") -> dict[str, ufl.Form]:
        """Name the integrals that a result reports."""
        return {}


class AssembledTerm(ABC):
    """A term on one discretisation. States and residuals are zero where u is held."""

    @abstractmethod
    def energy(self, x: Array) -> float: ...

    @abstractmethod
    def residual(self, x: Array) -> Array:
        """Assemble the derivative, as a new array."""

    @abstractmethod
    def hessian(self, x: Array) -> AbstractContextManager[Linear]:
        """Give the second derivative as an operator, for the length of a `with` block."""

    def energy_and_residual(self, x: Array) -> tuple[float, Array]:
        return self.energy(x), self.residual(x)

    def hessian_action(self, x: Array, w: Array) -> Array:
        """Apply the Hessian once, which may be quicker than making the operator."""
        with self.hessian(x) as hessian:
            return hessian(w)

    def energy_by_cell(self, x: Array) -> Array | float:
        """Split among the owned cells the part of the energy that quadrature may get wrong."""
        return 0.0

    def may_focus(self) -> bool:
        """Tell whether the term may be negative for some u."""
        return True
