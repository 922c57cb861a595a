"""A functional on a finite element space, stated in UFL."""

import copy
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, Self

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from nmom_fem.errors import InputError
from nmom_fem.mesh.change import MeshChange
from nmom_fem.mesh.quality import check_cells
from nmom_fem.mesh.tagged import TaggedMesh, tagged
from nmom_fem.problem import boundary, spaces
from nmom_fem.problem.moving import Mover
from nmom_fem.runtime.parallel import Indices

type Term = Expr | ufl.Form


class Problem:
    """Find critical points of `energy` on V, with gradients taken in the product `inner`.

    `energy(u)` and `inner(u, v)` return a UFL form, or an integrand for the whole domain.
    `inner` must be symmetric and positive definite; it works best as twice the quadratic part
    of the energy. `bcs` are Dirichlet conditions with the value zero.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        *,
        energy: Callable[[Expr], Term],
        inner: Callable[[Expr, Expr], Term],
        bcs: Sequence[fem.DirichletBC] = (),
    ) -> None:
        spaces.require_continuous_lagrange(V)
        self._settle(V)
        if not isinstance(V.mesh, TaggedMesh):
            check_cells(V.mesh)
        self.held = boundary.dofs_of_conditions(V, bcs if isinstance(bcs, Iterable) else [bcs])
        self.description: dict[str, Any] = {"equation": "functional", "title": "UFL functional"}
        self.terms = {
            "energy": self._form("energy(u)", energy(self.u), rank=0),
            "inner": self._form("inner(u, v)", inner(self.trial, self.test), rank=2),
        }
        if self.u not in self.terms["energy"].coefficients():
            raise InputError("energy(u) does not depend on u")

    def _settle(self, space: fem.FunctionSpace, extra_quadrature: int = 0) -> None:
        self.space, self.mesh = space, tagged(space.mesh)
        self.degree = spaces.degree_of(space)
        # Fixed, since UFL's own guess is far too high for some powers and too low for others.
        self.quadrature_degree = 2 * self.degree + 2 + extra_quadrature
        self.extra_quadrature = extra_quadrature
        self.u = fem.Function(space, name="u")
        self.trial, self.test = ufl.TrialFunction(space), ufl.TestFunction(space)

    def _form(self, name: str, term: Term, rank: int) -> ufl.Form:
        if isinstance(term, Expr) and not term.ufl_shape:
            term = term * ufl.dx(domain=self.mesh)
        if not isinstance(term, ufl.Form) or term.empty() or len(term.arguments()) != rank:
            kind = "scalar" if rank == 0 else "bilinear"
            raise InputError(f"{name} must return a {kind} UFL form or integrand")
        if any(integral.integral_type() == "interior_facet" for integral in term.integrals()):
            raise InputError(f"{name} has a dS integral; only dx and ds are supported")
        return term

    @cached_property
    def held_facets(self) -> list[Indices]:
        """For each component, where it is zero."""
        return boundary.facets_holding(self.space, self.held)

    def energy_form(self) -> ufl.Form:
        return self._with_quadrature(self.terms["energy"])

    def inner_form(self) -> ufl.Form:
        return self._with_quadrature(self.terms["inner"])

    def residual_form(self) -> ufl.Form:
        """E′(u)."""
        return ufl.derivative(self.energy_form(), self.u, self.test)

    def curvature_form(self) -> ufl.Form:
        """B = inner - E″(u)."""
        return self.inner_form() - ufl.derivative(self.residual_form(), self.u, self.trial)

    def constraint_gradient_form(self) -> ufl.Form:
        """G′(u), for the Nehari constraint G(u) = ⟨E′(u), u⟩."""
        slope = ufl.algorithms.expand_derivatives(self.residual_form())
        return ufl.derivative(ufl.action(slope, self.u), self.u, self.test)

    def _with_quadrature(self, form: ufl.Form) -> ufl.Form:
        def ruled(integral: ufl.Integral) -> ufl.Integral:
            metadata = dict(integral.metadata())
            chosen = metadata.get("quadrature_degree", 0)
            if not chosen or self.extra_quadrature:
                metadata["quadrature_degree"] = max(chosen, self.quadrature_degree)
            return integral.reconstruct(metadata=metadata)

        return ufl.Form([ruled(integral) for integral in form.integrals()])

    def with_terms(self, **terms: Term) -> Self:
        """The problem on the same space, with some of its terms replaced."""
        changed = copy.copy(self)
        changed.terms = self.terms | terms
        return changed

    def is_given_by_formulas(self) -> bool:
        """Whether no Function or tag ties the physics to the cells of this mesh."""
        forms = self.energy_form(), self.inner_form()
        return all(set(form.coefficients()) <= {self.u} for form in forms) and all(
            integral.subdomain_data() is None for form in forms for integral in form.integrals()
        )

    def fitted(self) -> Self:
        """The problem as it is solved. A user's own space is left as it is."""
        return self

    def on(self, change: MeshChange, degree: int, extra_quadrature: int = 0) -> Self:
        """The same problem, discretised anew. Raises NotPortableError where it cannot be."""
        held_facets = [change.facets(facets) for facets in self.held_facets]
        moved = copy.copy(self)
        moved._settle(spaces.with_degree(self.space, change.mesh, degree), extra_quadrature)
        moved.held_facets, moved.held = held_facets, boundary.dofs_on(moved.space, held_facets)
        move = Mover(change, moved.space, moved.quadrature_degree, {self.u: moved.u})
        moved.terms = {name: move(term) for name, term in self.terms.items()}
        return moved
