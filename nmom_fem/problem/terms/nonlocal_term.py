"""The contract of a nonlocal term: a local one whose coefficients depend on all of u.

Frozen at a state, those coefficients give a local term with the same derivative. The Hessian is
that term's, plus the response of the coefficients. All else follows from the two.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from nmom_fem.discrete.quadrature import CellQuadrature
from nmom_fem.mesh.tagged import global_cells
from nmom_fem.problem.terms.form import GivenEnergy
from nmom_fem.problem.terms.term import AssembledTerm, Term
from nmom_fem.runtime.parallel import Array, Linear, anywhere

if TYPE_CHECKING:
    from nmom_fem.problem.problem import Problem

type FarError = Callable[[float], float]  # by the radius of the largest ball within the box

_LARGEST_MATRIX = 1e7  # entries of cell matrices, beyond which the Hessian is applied without one


class NonlocalTerm(Term):
    """One that is made of some `integrals` of u, and has no `form`."""

    stiffens = False  # whether it changes the factor of -Δ
    is_long_ranged = False  # whether it acts between parts of u however far apart
    may_repel = True  # whether it may raise the energy

    @abstractmethod
    def integrals(self, problem: "Problem") -> list[ufl.Form]:
        """State the local functionals that it is made of."""

    @abstractmethod
    def assemble(self, problem: "Problem", cells: CellQuadrature) -> "AssembledNonlocal": ...

    @abstractmethod
    def of_gaussians(self, problem: "Problem", integrals: list[Array], widths: np.ndarray) -> Array:
        """Estimate it for u = h exp(-r²/2ℓ²) in the whole space, from the integrals and ℓ."""

    def densities(self, problem: "Problem") -> list[Expr]:
        forms = self.integrals(problem)
        return [each.integrand() for form in forms for each in form.integrals_by_type("cell")]

    def critical_power(self, problem: "Problem", usual: float) -> float:
        """Give the growth of a local force from which a state can shrink, beside this term."""
        return usual

    def focusing_power(self, problem: "Problem", critical: float) -> float:
        """Give the growth of a local force that gains as fast as this term when a state shrinks."""
        return 1.0

    def obstacle(self, problem: "Problem", growth: float, seeks_summit: bool) -> str | None:
        """Say why there may be no ground state, where the local force grows like u^growth."""
        return None


class AssembledNonlocal(AssembledTerm):
    """A subclass gives the frozen energy, in coefficients that its `update` sets."""

    response_tolerance = 1e-8  # of any linear solve in a response

    def __init__(self, problem: "Problem", cells: CellQuadrature, frozen: ufl.Form) -> None:
        self.problem, self.assembler = problem, cells.assembler
        # A frozen term that is linear would have no form for its Hessian.
        nothing = fem.Constant(problem.mesh, 0.0) * ufl.inner(problem.u, problem.u) * problem.dx
        self.stand_in = GivenEnergy(frozen + nothing)
        self.local = self.stand_in.assemble(problem, cells)
        self._state: Array | None = None
        self._value = 0.0

    @abstractmethod
    def update(self, x: Array) -> float:
        """Set the coefficients for a state, which the problem's `u` has, and give the value."""

    @abstractmethod
    def response(self, x: Array, stiffness: int | None = None) -> Linear:
        """Give the Hessian less the frozen term's; or that for the angular mode of a stiffness."""

    def frozen(self, x: Array) -> Term:
        """Give the local term that stands for this one, until another state is asked for."""
        self.energy(x)
        return self.stand_in

    def energy(self, x: Array) -> float:
        self.assembler.set_state(x)
        if anywhere(self.assembler.comm, self._state is None or not np.array_equal(x, self._state)):
            self.remember(x, self.update(x))
        return self._value

    def remember(self, x: Array, value: float) -> None:
        """Note that the coefficients are those of a state."""
        self._state, self._value = x.copy(), value

    def residual(self, x: Array) -> Array:
        self.energy(x)
        return self.local.residual(x)

    @contextmanager
    def hessian(self, x: Array) -> Iterator[Linear]:
        space, response = self.problem.space, self.response(x)
        if global_cells(space.mesh) * space.element.space_dimension**2 > _LARGEST_MATRIX:
            yield lambda w: self._frozen_action(x, w) + response(w)
            return
        self.energy(x)
        with self.local.hessian(x) as frozen:
            yield lambda w: frozen(w) + response(w)

    def hessian_action(self, x: Array, w: Array) -> Array:
        return self._frozen_action(x, w) + self.response(x)(w)

    def _frozen_action(self, x: Array, w: Array) -> Array:
        self.energy(x)
        return self.local.hessian_action(x, w)

    def enrich(self, x: Array, rougher: "AssembledNonlocal", rough_x: Array) -> Array | float:
        """Improve on any potential that a lower degree has; give its change of energy by cell."""
        return 0.0

    def far_error(self, x: Array) -> FarError:
        """Estimate what cutting off the far field of any potential costs the energy."""
        return lambda _: 0.0

    def potential(self, x: Array) -> fem.Function | None:
        """Find the potential that a result's files show, if there is one."""
        return None
