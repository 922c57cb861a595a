"""A problem: a discretisation with terms, a field, a geometry and constraints."""

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from nmom_fem.discrete import boundary, spaces
from nmom_fem.discrete.discretisation import Discretisation
from nmom_fem.discrete.sampling import sample
from nmom_fem.errors import InputError
from nmom_fem.mesh.cellwise import components
from nmom_fem.mesh.change import MeshChange, SameCells
from nmom_fem.mesh.distribution.junctions import require_whole
from nmom_fem.mesh.quality import check_cells, check_moved_cells
from nmom_fem.mesh.tagged import TaggedMesh, tagged
from nmom_fem.problem.coefficients import Sampled, read_formula
from nmom_fem.problem.constraints import Constraints, read_masses
from nmom_fem.problem.fields import Amplitude, ComplexField, Field
from nmom_fem.problem.forms import (
    FormOrIntegrand,
    check_form,
    entries,
    guard_powers,
    modulus,
    scaled,
    summed,
    trace_energy,
)
from nmom_fem.problem.gauge import Gauge
from nmom_fem.problem.geometry import geometry_of
from nmom_fem.problem.geometry.axial import require_symmetric
from nmom_fem.problem.moving import Mover
from nmom_fem.problem.terms.flow import Flow, VectorPotential, Winding
from nmom_fem.problem.terms.form import GivenEnergy
from nmom_fem.problem.terms.hessian_parts import is_quasilinear
from nmom_fem.problem.terms.nonlocal_term import NonlocalTerm
from nmom_fem.problem.terms.quadratic import LinearPotential, QuadraticTerm
from nmom_fem.problem.terms.term import Term
from nmom_fem.runtime.parallel import Array


@dataclass(frozen=True)
class TermMaker:
    """A term for the `terms` of any Problem, from `nm.terms`."""

    make: Callable[["Problem"], Term]


class Problem(Discretisation):
    """Any energy in UFL, whose critical points on V are sought.

    V: A continuous Lagrange space: scalar, vector-valued or mixed.
    energy: `energy(u)` returns a UFL form, or an integrand for the whole domain.
    inner: `inner(u, v)` is a symmetric, positive definite form that steers the iteration.
        Left out, it is derived from the energy, as the evidence's always is.
    bcs: DOLFINx Dirichlet conditions, with any values.
    dirichlet: Instead of `bcs`, where u = 0: "all", "none", or boundary names or numbers.
    mass: Seek the least energy with ∫u² equal to this; a list has one for each component.
    terms: Nonlocal terms that the energy has too, from `nm.terms`.
    complex: Take pairs of components as the real and imaginary parts of complex fields, which
        then have one mass each.
    """

    terms: tuple[Term, ...] = ()
    field = Field()
    constraints = Constraints()
    user_metric: ufl.Form | None = None
    _conditions: Sequence[fem.DirichletBC] = ()

    def __init__(
        self,
        V: fem.FunctionSpace,
        *,
        energy: Callable[[Expr], FormOrIntegrand],
        inner: Callable[[Expr, Expr], FormOrIntegrand] | None = None,
        bcs: Sequence[fem.DirichletBC] = (),
        dirichlet: boundary.Where | None = None,
        mass: float | Sequence[float] | None = None,
        terms: Sequence[TermMaker] = (),
        complex: bool = False,
    ) -> None:
        spaces.require_continuous_lagrange(V)
        description: dict[str, Any] = {"equation": "functional", "title": "UFL functional"}
        if complex:
            self.field, description["complex"] = _pair_components(V), True
        self._define(V, mass, description)
        self._conditions = list(bcs) if isinstance(bcs, Iterable) else [bcs]
        if dirichlet is not None and self._conditions:
            raise InputError("bcs and dirichlet each say where u is held; give only one")
        self.held, _ = boundary.read_conditions(V, self._conditions)
        if dirichlet is not None:
            self._hold_named(dirichlet)
        self.terms = (GivenEnergy(guard_powers(trace_energy(energy, self.u, self.mesh))),)
        for maker in terms if isinstance(terms, Iterable) else [terms]:
            if not isinstance(maker, TermMaker):
                raise InputError(f"terms must hold what nm.terms makes, not {maker!r}")
            self.terms += (maker.make(self),)
        if inner is not None:
            self.user_metric = check_form("inner(u, v)", inner(self.trial, self.test), 2, self.mesh)

    def _define(self, space: fem.FunctionSpace, mass: Any, title: dict[str, Any]) -> None:
        if isinstance(space.mesh, TaggedMesh):
            check_moved_cells(space.mesh)
        else:
            check_cells(space.mesh)
            require_whole(space.mesh)
        self.use_space(space, 0)
        self.description, self.constants = dict(title), dict[str, float]()
        if mass is not None:
            self.constraints = masses = read_masses(
                mass, self.components // (1 + self.field.is_complex)
            )
            self.description["mass"] = list(masses.values) if masses.is_listed else masses.values[0]

    def use_space(self, space: fem.FunctionSpace, extra_quadrature: int) -> None:
        self.geometry, self.extra_quadrature = geometry_of(tagged(space.mesh)), extra_quadrature
        super().use_space(space, extra_quadrature + self.geometry.coordinates.extra_quadrature)

    def _hold_named(self, where: boundary.Where) -> None:
        named = str(where)
        if isinstance(where, Iterable) and not isinstance(where, str):
            where = list(where)
        self.hold([boundary.dirichlet_facets(self.mesh, where)] * self.components)
        self.description["dirichlet"] = [*map(str, where)] if isinstance(where, list) else named

    # What the terms say together

    @property
    def quadratic_terms(self) -> list[QuadraticTerm]:
        return [term for term in self.terms if isinstance(term, QuadraticTerm)]

    @property
    def other_terms(self) -> list[Term]:
        return [term for term in self.terms if not isinstance(term, QuadraticTerm)]

    @property
    def is_semilinear(self) -> bool:
        """Whether the quadratic terms hold every gradient, as -Δ + a."""
        return not any(term.has_stiffness for term in self.terms)

    @property
    def nonlocal_terms(self) -> list[NonlocalTerm]:
        return [term for term in self.terms if isinstance(term, NonlocalTerm)]

    @property
    def has_nonlocal_stiffness(self) -> bool:
        """Whether the factor of -Δ depends on all of u."""
        return any(term.stiffens for term in self.nonlocal_terms)

    @cached_property
    def is_quasilinear(self) -> bool:
        """Whether the stiffness depends on u."""
        return not self.is_semilinear and is_quasilinear(self.stiffness_form(), self.u)

    @property
    def metric_needs_state(self) -> bool:
        """Whether a good metric depends on more than a: on a stiffness, a flow or a multiplier."""
        is_plain = self.is_semilinear and not (self.has_nonlocal_stiffness or self.flow)
        return self.constraints.count > 0 or not is_plain

    @property
    def has_nonlinear_tail(self) -> bool:
        """Whether far from its peak a solution may be held by its own reaction, and not by a."""
        return self.geometry.extent.has_slow_tail and self.find_power() is None

    @property
    def has_one_minimum(self) -> bool:
        return all(term.is_convex_in_density for term in self.terms)

    @property
    def groups(self) -> list[range]:
        """The components that each constraint binds."""
        return self.constraints.groups(self.components)

    @property
    def flow(self) -> Flow | None:
        """The term of a magnetic field, a rotation or a winding."""
        return next((term for term in self.terms if isinstance(term, Flow)), None)

    @property
    def winding(self) -> Winding | None:
        """The flow, if it goes round an axis that the mesh hides."""
        return flow if isinstance(flow := self.flow, Winding) else None

    @property
    def gauge(self) -> Gauge | None:
        """The vector potential of a complex field's flow."""
        flow = self.flow
        return Gauge(self.mesh, flow.whole(self)) if isinstance(flow, VectorPotential) else None

    def find_power(self) -> float | None:
        """Find the p > 1 if the energy is a quadratic part and one that scales as |u|^(p+1)."""
        degree, *others = {term.homogeneity(self) for term in self.other_terms} or [None]
        return degree - 1 if degree and degree > 2 and not others else None

    def critical_power(self) -> float:
        """Give the growth of the force from which a state can shrink to a point at no cost."""
        usual = self.constraints.critical_power(self.geometry.coordinates.dimension)
        return max([usual, *(term.critical_power(self, usual) for term in self.nonlocal_terms)])

    def linear_coefficient(self) -> Array:
        """Sample the a of -Δ + a, as (groups, cells, points). With a flow, ∇ is covariant."""
        rows = []
        for group in self.groups:
            a = summed(term.reaction(self, group) for term in self.quadratic_terms)
            a = fem.Constant(self.mesh, 0.0) if a is None else a
            rows.append(sample(a, self.mesh, self.quadrature_degree, "a"))
        return rows[0][None] if len(rows) == 1 else np.array(rows)

    def densities(self) -> list[Expr]:
        """List the integrands over cells in which a coefficient may jump."""
        return [density for term in self.terms for density in term.densities(self)]

    def functions(self) -> list[fem.Function]:
        """List the functions that the problem depends on, but for u."""
        data = [value for term in self.terms for value in term.coefficients().values()]
        data += [each for each in (self.user_metric, self.boundary_value) if each is not None]
        found = dict.fromkeys(f for each in data for f in extract_coefficients(each))
        return [f for f in found if f is not self.u]

    # Forms, with the weight of the geometry; None where no term has a share

    def weighted(self, *forms: ufl.Form | None) -> ufl.Form:
        form = summed(forms)
        return None if form is None else self.geometry.coordinates.weighted(form)

    def with_quadrature(self, form: ufl.Form) -> ufl.Form:
        """Give our degree of quadrature to the integrals of a form that have none of their own."""

        def ruled(integral: ufl.Integral) -> ufl.Integral:
            metadata = dict(integral.metadata())
            chosen = metadata.get("quadrature_degree", -1)  # negative leaves the choice open
            if self.extra_quadrature:  # which measures the error of the user's rule too
                metadata = {k: v for k, v in metadata.items() if not k.startswith("quadrature_")}
            if chosen < 0 or self.extra_quadrature:
                metadata["quadrature_degree"] = max(chosen, self.quadrature_degree)
            return integral.reconstruct(metadata=metadata)

        return ufl.Form([ruled(integral) for integral in form.integrals()])

    def energy_form(self) -> ufl.Form:
        """State the local terms."""
        groups = self.quadratic_terms, self.other_terms
        return summed(self.weighted(*(term.form(self) for term in group)) for group in groups)

    def integrals(self, kind: str) -> list[ufl.Integral]:
        """List the integrals of a kind that any term is made of."""
        forms = [form for term in self.nonlocal_terms for form in term.integrals(self)]
        return [
            each for form in (self.energy_form(), *forms) for each in form.integrals_by_type(kind)
        ]

    def quadratic_form(self) -> ufl.Form:
        return self.weighted(*(term.matrix_form(self) for term in self.quadratic_terms))

    def stiffness_form(self) -> ufl.Form:
        """State the Hessian of the terms that have a stiffness of their own."""
        form = self.weighted(*(term.form(self) for term in self.terms if term.has_stiffness))
        return None if form is None else self.second_derivative(form)

    def hessian_form(self) -> ufl.Form:
        """State the Hessian of the local terms."""
        return self.weighted(*(term.hessian_form(self) for term in self.terms))

    def imaginary_form(self, tiny: float) -> ufl.Form:
        """State the Hessian along imaginary changes of a real u, which is 0 below `tiny`."""
        floor = fem.Constant(self.mesh, tiny)
        return self.weighted(*(term.imaginary_form(self, floor) for term in self.terms))

    def centrifugal_form(self) -> ufl.Form:
        """State what an angular mode adds to the Hessian, for each unit of its stiffness."""
        form = self.weighted(*(term.transverse_form(self) for term in self.terms))
        return scaled(form, 1 / ufl.SpatialCoordinate(self.mesh)[0] ** 2)

    def mass_form(self) -> ufl.Form:
        return self.weighted(ufl.inner(self.trial, self.test) * self.dx)

    def laplace_form(self) -> ufl.Form:
        return self.weighted(ufl.inner(ufl.grad(self.trial), ufl.grad(self.test)) * self.dx)

    def read_formula(self, name: str, text: str, u: Expr | None = None) -> Expr:
        """Turn a formula in x and u into UFL. With several components, its u is their modulus."""
        usual = modulus(self.u) if self.u.ufl_shape else self.u
        require_symmetric(self, name, text, has_u=True)
        return read_formula(text, self.mesh, name, self.constants, usual if u is None else u)

    # Variants

    def plus(self, *terms: Term) -> Self:
        """Add terms, which are written on this problem's mesh and in its `u`."""
        changed = copy.copy(self)
        changed.terms = (*self.terms, *terms)
        return changed

    def with_local(self, stand_ins: Sequence[Term]) -> Self:
        """Put local terms in place of the nonlocal ones."""
        changed = copy.copy(self)
        changed.terms = (*(t for t in self.terms if t not in self.nonlocal_terms), *stand_ins)
        return changed

    def with_present_data(self) -> Self:
        """Read the values that the user's nodes, functions and boundary conditions have now."""
        check_moved_cells(self.mesh)
        for function in self.functions():
            if isinstance(function, Sampled):
                function.follow_nodes()
            function.x.scatter_forward()
        changed = copy.copy(self)
        changed.geometry = geometry_of(self.mesh)
        if self._conditions:
            changed.boundary_value = boundary.read_conditions(self.space, self._conditions)[1]
        return changed

    def prepared(self) -> Self:
        """Give the problem as it is solved."""
        return self.with_present_data()

    def without_flow(self) -> Self:
        """Give the real problem that is left where u follows the flow at no cost.

        A rotation leaves its centrifugal potential: over many vortices a cloud turns like a solid.
        """
        if (flow := self.flow) is None:
            return self
        still, terms = copy.copy(self), [term for term in self.terms if term is not flow]
        terms += [LinearPotential(a) for a in [flow.reaction(self)] if a is not None]
        if self.field.is_complex:
            still.field = Amplitude(self.field.count)
            still.use_space(spaces.lagrange_space(self.mesh, self.degree, still.field.shape), 0)
            still.hold(self.held_facets[::2])
            real = ufl.as_vector([each for part in entries(still.u) for each in (part, 0)])
            move = Mover(SameCells(self.mesh), still.space, still.quadrature_degree, {self.u: real})
            terms = [term.on(move) for term in terms]
        still.terms = tuple(terms)
        return still

    def averaged(self) -> Self:
        """Give a real problem whose solution has about the same extent, in any gauge.

        A magnetic field B leaves its lowest Landau level, |B|.
        """
        if (flow := self.flow) is None or (gauge := self.gauge) is None:
            return self
        cloud = self.without_flow()
        if flow.applied is None or self.mesh.geometry.dim == 1:
            return cloud
        return cloud.plus(LinearPotential(gauge.strength(cloud.quadrature_degree)))

    def on(self, change: MeshChange, degree: int, extra_quadrature: int = 0) -> Self:
        """Discretise the problem anew. Raises NotPortableError where that cannot be done."""
        held_facets, moved = [change.facets(each) for each in self.held_facets], copy.copy(self)
        moved.use_space(spaces.with_degree(self.space, change.mesh, degree), extra_quadrature)
        moved.hold(held_facets)
        move = Mover(change, moved.space, moved.quadrature_degree, {self.u: moved.u})
        moved.terms, moved._conditions = tuple(term.on(move) for term in self.terms), ()
        moved.user_metric, moved.boundary_value = (
            None if each is None else move(each) for each in (self.user_metric, self.boundary_value)
        )
        return moved


def _pair_components(space: fem.FunctionSpace) -> ComplexField:
    first, *others = (part.element for part in components(space))
    if len(others) % 2 == 0 or any(element != first for element in others):
        raise InputError("complex needs an even number of components, all with the same element")
    return ComplexField((len(others) + 1) // 2)
