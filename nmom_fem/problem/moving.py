"""Restate UFL expressions and forms on another mesh or space."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.geometry import GeometricQuantity

from nmom_fem.discrete.spaces import is_lagrange, nodal_element
from nmom_fem.mesh.change import MeshChange, NotPortableError
from nmom_fem.problem.coefficients import Sampled


@dataclass
class Mover:
    """Replaces every terminal that belongs to the old mesh; `known` holds those done so far."""

    change: MeshChange
    space: fem.FunctionSpace
    quadrature_degree: int
    known: dict[Expr, Expr]
    _moved_tags: dict[int, MeshTags] = field(default_factory=dict, init=False)

    def __call__(self, term: Expr | ufl.Form) -> Expr | ufl.Form:
        if not isinstance(term, ufl.Form):
            return self._expression(term)
        self._learn(term.coefficients())
        domain = self.change.mesh.ufl_domain()
        return ufl.Form(
            [
                integral.reconstruct(
                    integrand=self._expression(integral.integrand()),
                    domain=domain,
                    subdomain_data=self._tags(integral.subdomain_data()),
                )
                for integral in term.integrals()
            ]
        )

    def _tags(self, data: object) -> MeshTags | None:
        """Move tags, each once: DOLFINx wants the very same ones throughout a sum of forms."""
        if data is None:
            return None
        if not isinstance(data, MeshTags):
            raise NotPortableError("an integral runs over a list of entities")
        if id(data) not in self._moved_tags:
            self._moved_tags[id(data)] = self.change.tags(data)
        return self._moved_tags[id(data)]

    def _expression(self, expression: Expr) -> Expr:
        # Functions first and in a fixed order, as moving them is collective.
        self._learn(ufl.algorithms.extract_coefficients(expression))
        self._learn(ufl.algorithms.analysis.extract_constants(expression))
        self._learn(traverse_unique_terminals(expression))
        return ufl.replace(expression, self.known)

    def _learn(self, terminals: Iterable[Expr]) -> None:
        for terminal in terminals:
            if terminal not in self.known and (moved := self._terminal(terminal)) is not None:
                self.known[terminal] = moved

    def _terminal(self, terminal: Expr) -> Expr | None:
        mesh = self.change.mesh
        if isinstance(terminal, ufl.Argument):
            return ufl.Argument(self.space, terminal.number())
        if isinstance(terminal, Sampled):
            return Sampled(mesh, self.quadrature_degree, terminal.source, terminal.name)
        if isinstance(terminal, fem.Function):
            if not is_lagrange(terminal.function_space):
                raise NotPortableError("a coefficient is not a Lagrange function")
            if terminal.function_space.mesh.ufl_domain() == mesh.ufl_domain():
                return terminal
            space = fem.functionspace(mesh, nodal_element(terminal.ufl_element()))
            return self.change.function(terminal, space)
        if isinstance(terminal, fem.Constant):
            return fem.Constant(mesh, terminal.value.copy())
        if isinstance(terminal, GeometricQuantity):
            return type(terminal)(mesh.ufl_domain())
        return None
