"""A functional on a finite element space, stated in UFL."""

import copy
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from nmom_fem import validation
from nmom_fem.errors import InputError
from nmom_fem.mesh.change import MeshChange
from nmom_fem.mesh.distribution.junctions import require_whole
from nmom_fem.mesh.measures import diameter, sphere_area
from nmom_fem.mesh.quality import check_cells
from nmom_fem.mesh.tagged import TaggedMesh, radial_dimension, tagged
from nmom_fem.problem import boundary, metric, spaces
from nmom_fem.problem.forms import Term, check_form, guard_powers, trace_energy
from nmom_fem.problem.moving import Mover
from nmom_fem.runtime.parallel import Array, Indices

# Stands in for an exact zero, where UFL's derivative of u² |u|^q would be 0 × ∞.
NEARLY_ZERO = 1e-100


class Problem:
    """Any energy in UFL, whose critical points on V are sought.

    V: A continuous Lagrange space: scalar, vector-valued or mixed.
    energy: `energy(u)` returns a UFL form, or an integrand for the whole domain.
    inner: `inner(u, v)` is a symmetric, positive definite form that steers the iteration.
        Left out, it is derived from the energy, as the evidence's always is.
    bcs: DOLFINx Dirichlet conditions, with any values.
    dirichlet: Instead of `bcs`, where u = 0: "all", "none", or boundary names or numbers.
    mass: Seek the least energy with ∫u² equal to this.
    """

    is_convexified = False  # whether the metric is the convex part of E″ at a state, or E″(0)
    is_steered = False  # whether it is the user's `inner` instead
    is_complex = False  # whether the two components are the parts of one complex field
    has_one_minimum = False  # so that there is nothing to search for
    multiplier_per_potential = 1.0  # E′(u) = this × μ u

    def __init__(
        self,
        V: fem.FunctionSpace,
        *,
        energy: Callable[[Expr], Term],
        inner: Callable[[Expr, Expr], Term] | None = None,
        bcs: Sequence[fem.DirichletBC] = (),
        dirichlet: boundary.Where | None = None,
        mass: float | None = None,
    ) -> None:
        spaces.require_continuous_lagrange(V)
        self._define(V, mass, {"equation": "functional", "title": "UFL functional"})
        self._conditions = list(bcs) if isinstance(bcs, Iterable) else [bcs]
        if dirichlet is not None and self._conditions:
            raise InputError("bcs and dirichlet each say where u is held; give only one")
        self.held, _ = boundary.read_conditions(V, self._conditions)
        if dirichlet is not None:
            self._hold(dirichlet)
        self.terms["energy"] = guard_powers(trace_energy(energy, self.u, self.mesh))
        if inner is not None:
            form = inner(self.trial, self.test)
            self.terms["inner"] = check_form("inner(u, v)", form, 2, self.mesh)

    def _define(self, space: fem.FunctionSpace, mass: float | None, title: dict[str, Any]) -> None:
        if not isinstance(space.mesh, TaggedMesh):
            check_cells(space.mesh)
            require_whole(space.mesh)
        self._settle(space)
        self.mass = None if mass is None else validation.positive("mass", mass)
        self.description: dict[str, Any] = title | ({} if mass is None else {"mass": self.mass})
        self.terms: dict[str, Any] = {}
        self.constants: dict[str, float] = {}
        self._conditions = []

    def _settle(self, space: fem.FunctionSpace, extra_quadrature: int = 0) -> None:
        self.space, self.mesh = space, tagged(space.mesh)
        self.degree, self.fields = spaces.degree_of(space), len(spaces.scalar_spaces(space))
        # Fixed, since UFL's own guess is far too high for some powers and too low for others.
        self.quadrature_degree = 2 * self.degree + 2 + extra_quadrature
        self.quadrature_degree += 4 if radial_dimension(self.mesh) else 0
        self.extra_quadrature = extra_quadrature
        self.u = fem.Function(space, name="u")
        self.trial, self.test = ufl.TrialFunction(space), ufl.TestFunction(space)

    def _hold(self, where: boundary.Where) -> None:
        if isinstance(where, Iterable) and not isinstance(where, str):
            where = list(where)
        self.held_facets = [boundary.dirichlet_facets(self.mesh, where)] * self.fields
        self.held = boundary.dofs_on(self.space, self.held_facets)
        self.description["dirichlet"] = (
            [*map(str, where)] if isinstance(where, list) else str(where)
        )

    @cached_property
    def held_facets(self) -> list[Indices]:
        """For each component, where it is held."""
        return boundary.facets_holding(self.space, self.held)

    def boundary_values(self) -> Array | None:
        """Of the held unknowns; None if all are zero."""
        value = self.terms.get("boundary_value")
        return None if value is None else boundary.values_on(self.space, self.held, value)

    # The energy and its derivatives

    def energy_form(self) -> ufl.Form:
        return self._completed(self.terms["energy"])

    def residual_form(self) -> ufl.Form:
        return ufl.derivative(self.energy_form(), self.u, self.test)

    def hessian_form(self) -> ufl.Form:
        return ufl.derivative(self.residual_form(), self.u, self.trial)

    def densities(self) -> list[Expr]:
        """The integrands over cells in which a coefficient may jump."""
        return [each.integrand() for each in self.terms["energy"].integrals_by_type("cell")]

    def angular_momentum_form(self) -> ufl.Form:
        raise NotImplementedError("only a complex field has one")

    def mass_form(self) -> ufl.Form:
        return self._completed(ufl.inner(self.trial, self.test) * ufl.dx(domain=self.mesh))

    def laplace_form(self) -> ufl.Form:
        slopes = ufl.grad(self.trial), ufl.grad(self.test)
        return self._completed(ufl.inner(*slopes) * ufl.dx(domain=self.mesh))

    def principal_form(self) -> ufl.Form | None:
        """The terms of the metric with two gradients; None if they are the Laplacian's."""
        return self._at_state(metric.principal_part(self.hessian_form()))

    def centrifugal_form(self) -> ufl.Form:
        """On a radial mesh: what the angular mode ℓ adds to E″, over ℓ(ℓ + N - 2)."""
        form = metric.transverse_part(self.residual_form(), self.hessian_form(), self.u)
        return _scaled(form, 1 / ufl.SpatialCoordinate(self.mesh)[0] ** 2)

    def _completed(self, form: ufl.Form) -> ufl.Form:
        """With our quadrature, and with the weight of a radial mesh."""

        def ruled(integral: ufl.Integral) -> ufl.Integral:
            metadata = dict(integral.metadata())
            chosen = metadata.get("quadrature_degree", 0)
            if not chosen or self.extra_quadrature:
                metadata["quadrature_degree"] = max(chosen, self.quadrature_degree)
            return integral.reconstruct(metadata=metadata)

        return self._weighted(ufl.Form([ruled(integral) for integral in form.integrals()]))

    def _weighted(self, form: ufl.Form) -> ufl.Form:
        if (dimension := radial_dimension(self.mesh)) is None:
            return form
        radius = ufl.SpatialCoordinate(self.mesh)[0]
        area, power = (
            fem.Constant(self.mesh, v) for v in (sphere_area(dimension), dimension - 1.0)
        )
        return _scaled(form, ufl.conditional(radius > 1e-300, area * radius**power, 0.0))

    # The metric

    @cached_property
    def is_quasilinear(self) -> bool:
        return metric.is_quasilinear(self.hessian_form(), self.u)

    def metric_form(self) -> ufl.Form:
        """The H-inner product."""
        if self.is_steered:
            return self._completed(self.terms["inner"])
        hessian = self.hessian_form()
        if not self.is_convexified:
            return self._at_state(hessian)
        own, stiffness, reaction = self._weights
        convex = metric.principal_part(hessian) + metric.positive_reaction(hessian)
        guarded = [
            each.reconstruct(integrand=ufl.conditional(own > 0, each.integrand(), 0.0))
            for each in self._at_state(convex).integrals()
        ]
        floor = _scaled(self.laplace_form(), stiffness) + _scaled(self.mass_form(), reaction)
        return ufl.Form(guarded) + floor

    def follow(self, u: fem.Function, multiplier: float, stiffness: float, rate: float) -> None:
        """Take a convexified metric at the state u, whose squared wavenumber is `rate`.

        `stiffness` is the typical coefficient of the principal part there.
        """
        self._state.x.array[:] = np.where(u.x.array == 0, self._state.x.array, u.x.array)
        own, floor, reaction = self._weights
        own.value, floor.value = 1.0, _STIFFNESS_FLOOR * stiffness * self.is_quasilinear
        reaction.value = max(-multiplier, 0) + stiffness * rate

    def _at_state(self, form: ufl.Form) -> ufl.Form:
        return ufl.replace(ufl.algorithms.expand_derivatives(form), {self.u: self._state})

    @cached_property
    def _state(self) -> fem.Function:
        state = self.u.copy()
        state.x.array[:] = nearly_zero(len(state.x.array))
        return state

    @cached_property
    def _weights(self) -> list[fem.Constant]:
        """Until there is a state to follow, the metric is that of H¹."""
        return [fem.Constant(self.mesh, v) for v in (0.0, 1.0, diameter(self.mesh) ** -2)]

    # Variants

    def _variant(self) -> Self:
        variant = copy.copy(self)
        for name in ("_state", "_weights", "_sampled"):
            vars(variant).pop(name, None)
        return variant

    def with_terms(self, **terms: Term | None) -> Self:
        """The problem on the same space, with some of its terms replaced or removed."""
        changed = self._variant()
        changed.terms = {k: term for k, term in (self.terms | terms).items() if term is not None}
        return changed

    def convexified(self) -> Self:
        changed = self._variant()
        changed.is_convexified = True
        return changed

    def averaged(self) -> "Problem":
        """A simpler problem whose solution has the same extent."""
        return self

    def steered(self) -> Self:
        changed = self._variant()
        changed.is_steered = True
        return changed

    def functions(self) -> list[fem.Function]:
        """Those that the physics depends on, but for u."""
        found = [f for term in self.terms.values() for f in extract_coefficients(term)]
        return [f for f in dict.fromkeys(found) if f is not self.u]

    def prepared(self) -> Self:
        """The problem as it is solved, with the present values of its data."""
        for function in self.functions():
            function.x.scatter_forward()
        if not self._conditions:
            return self._variant()
        return self.with_terms(
            boundary_value=boundary.read_conditions(self.space, self._conditions)[1]
        )

    def on(self, change: MeshChange, degree: int, extra_quadrature: int = 0) -> Self:
        """The same problem, discretised anew. Raises NotPortableError where it cannot be."""
        held_facets = [change.facets(facets) for facets in self.held_facets]
        moved = self._variant()
        moved._settle(spaces.with_degree(self.space, change.mesh, degree), extra_quadrature)
        moved.held_facets, moved.held = held_facets, boundary.dofs_on(moved.space, held_facets)
        move = Mover(change, moved.space, moved.quadrature_degree, {self.u: moved.u})
        moved.terms = {name: move(term) for name, term in self.terms.items()}
        moved._conditions = []
        return moved


# Of the typical stiffness, where a degenerate one vanishes: more steadies, less is truer.
_STIFFNESS_FLOOR = 1e-4


def nearly_zero(count: int) -> Array:
    """Uneven, so that the gradient does not vanish either."""
    return NEARLY_ZERO * (1 + np.arange(count, dtype=np.float64) * 0.618034 % 1)


def _scaled(form: ufl.Form, factor: Expr) -> ufl.Form:
    return ufl.Form([each.reconstruct(factor * each.integrand()) for each in form.integrals()])
