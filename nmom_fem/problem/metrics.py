"""The H-inner product of a problem, as a UFL form.

It is the linear part where that is positive definite. Otherwise it is the convex part of the
Hessian at some state, which it follows as the iteration goes on.
"""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from nmom_fem.discrete.assembly import NEARLY_ZERO, nearly_zero
from nmom_fem.discrete.pointwise import Pointwise
from nmom_fem.discrete.sampling import fill, quadrature_points, quadrature_space
from nmom_fem.mesh.cellwise import components
from nmom_fem.mesh.measures import diameter
from nmom_fem.problem.constraints import Multipliers
from nmom_fem.problem.forms import inner_within, scaled, summed
from nmom_fem.problem.problem import Problem
from nmom_fem.problem.terms.hessian_parts import positive_reaction, principal_part
from nmom_fem.runtime.parallel import Array, smallest

# Of the typical stiffness, where a degenerate one vanishes: more steadies, less is truer.
_STIFFNESS_FLOOR = 1e-4
_NEAR_ZERO = (1e-40, 1e-30)  # heights at which a smooth force is linear


class Metric:
    """The linear part: the quadratic terms, and the Hessian at 0 of any other with gradients."""

    can_follow = False

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @property
    def is_laplacian(self) -> bool:
        """Whether its terms with two gradients are those of -Δ."""
        return self.problem.is_semilinear

    @cached_property
    def form(self) -> ufl.Form:
        problem = self.problem
        return summed([problem.quadratic_form(), self._at_state(problem.stiffness_form())])

    def principal_form(self) -> ufl.Form:
        """State the energy's terms with two gradients, for a problem that is not semilinear."""
        forms = self.problem.quadratic_form(), self.problem.stiffness_form()
        return self._at_state(principal_part(summed(forms)))

    def begin(self, stiffness: float) -> None:
        """Take the metric at no state, given its typical stiffness. It must do this, or follow."""

    def follow(
        self, u: fem.Function, multipliers: Multipliers, stiffness: float, rate: float
    ) -> None:
        """Take the metric at u, whose typical stiffness and squared wavenumber are given."""

    def stiffen(self, added: float) -> None:
        """Add a multiple of -Δ, which nonlocal terms give, before it follows a state."""

    def _at_state(self, form: ufl.Form | None) -> ufl.Form | None:
        if form is None or self.problem.u not in form.coefficients():
            return form
        return ufl.replace(ufl.algorithms.expand_derivatives(form), {self.problem.u: self._state})

    @cached_property
    def _state(self) -> fem.Function:
        state = self.problem.u.copy()
        state.x.array[:] = nearly_zero(len(state.x.array))
        return state


class UserMetric(Metric):
    """The `inner` that the user gave."""

    is_laplacian = False

    @cached_property
    def form(self) -> ufl.Form:
        return self.problem.weighted(self.problem.with_quadrature(self.problem.user_metric))


class ConvexMetric(Metric):
    """The terms' convex forms, with the positive part of their reactions and a floor under both."""

    can_follow = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        # Until there is a state to follow, the Laplacian stands in for a stiffness that needs one.
        numbers = (0.0, float(problem.is_quasilinear), 0.0)
        self._has_state, self._floor, self._added = (fem.Constant(problem.mesh, v) for v in numbers)
        self._shifts = [fem.Constant(problem.mesh, 0.0) for _ in problem.groups]

    @cached_property
    def form(self) -> ufl.Form:
        problem, forms = self.problem, []
        for term in problem.terms:
            form = self._at_state(term.convex_form(problem))
            is_degenerate = term.has_stiffness and problem.is_quasilinear
            forms.append(self._if_followed(form) if is_degenerate else form)
        shifts = []
        for group, own, shift in zip(problem.groups, self._reactions, self._shifts, strict=True):
            forms.append(own * inner_within(group, problem.trial, problem.test) * problem.dx)
            shifts += [shift] * len(group)
        if stiff := summed(term.form(problem) for term in problem.terms if term.has_stiffness):
            reaction = positive_reaction(problem.second_derivative(stiff), problem.dx, shifts)
            forms.append(self._if_followed(self._at_state(reaction)))
        floor = scaled(problem.laplace_form(), self._floor) if problem.is_quasilinear else None
        added = scaled(problem.laplace_form(), self._added)
        return summed(
            [problem.weighted(*forms), floor, added if problem.has_nonlocal_stiffness else None]
        )

    def stiffen(self, added: float) -> None:
        self._added.value = added

    def begin(self, stiffness: float) -> None:
        problem, floor = self.problem, stiffness * diameter(self.problem.mesh) ** -2
        near_zero = [np.full(len(problem.u.x.array), height) for height in _NEAR_ZERO]
        for group, own, a in zip(problem.groups, self._reactions, self._linear, strict=True):
            at_zero, beside = (self._bend(u, group) for u in near_zero)
            a = a + np.where(np.isclose(at_zero, beside, 1e-3, 0), at_zero, 0)  # F's quadratic part
            if problem.constraints.count:  # the multiplier takes up any constant
                a = a - smallest(problem.mesh.comm, a)
            fill(own, np.maximum(a, 0) + floor)

    def follow(
        self, u: fem.Function, multipliers: Multipliers, stiffness: float, rate: float
    ) -> None:
        problem, floor = self.problem, (stiffness + self._added.value) * rate
        for number, (shift, multiplier) in enumerate(zip(self._shifts, multipliers, strict=True)):
            # The multiplier offsets the reaction that holds the trap, wherever that is stated.
            shift.value = 0.0 if problem.is_semilinear else -multiplier
            reaction = self._linear[number] - multiplier - shift.value
            reaction = reaction + self._bend(u.x.array, problem.groups[number])
            fill(self._reactions[number], np.minimum(np.fmax(reaction, 0), 1e30) + floor)
        self._state.x.array[:] = np.where(u.x.array == 0, self._state.x.array, u.x.array)
        self._has_state.value = 1.0
        self._floor.value = _STIFFNESS_FLOOR * stiffness

    def _bend(self, u: Array, group: range) -> Array:
        """Sample the reaction of the terms that are not quadratic."""
        problem = self.problem
        if (bend := summed(term.reaction(problem, group) for term in problem.other_terms)) is None:
            return np.zeros(1)
        points = quadrature_points(problem.mesh, problem.quadrature_degree)
        values = [part.at(u, points) + NEARLY_ZERO for part in components(problem.space)]
        return Pointwise([bend], problem.mesh, points, problem.u)(slice(None), values)[0]

    @cached_property
    def _linear(self) -> Array:
        return self.problem.linear_coefficient()

    @cached_property
    def _reactions(self) -> list[fem.Function]:
        space = quadrature_space(self.problem.mesh, self.problem.quadrature_degree)
        return [fem.Function(space) for _ in self.problem.groups]

    def _if_followed(self, form: ufl.Form) -> ufl.Form:
        """Switch a form off until there is a state: at 0 it may not be finite."""
        return ufl.Form(
            [
                each.reconstruct(ufl.conditional(self._has_state > 0, each.integrand(), 0.0))
                for each in form.integrals()
            ]
        )
