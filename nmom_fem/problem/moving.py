"""Restate UFL expressions and forms on another mesh or space."""

from collections.abc import Iterable
from dataclasses import dataclass

import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.geometry import GeometricQuantity

from nmom_fem.mesh.change import MeshChange, NotPortableError
from nmom_fem.problem.coefficients import Sampled
from nmom_fem.problem.spaces import is_lagrange


@dataclass
class Mover:
    """Replaces every terminal that belongs to the old mesh; `known` holds those done so far."""

    change: MeshChange
    space: fem.FunctionSpace
    quadrature_degree: int
    known: dict[Expr, Expr]

    def __call__(self, term: Expr | ufl.Form) -> Expr | ufl.Form:
        if not isinstance(term, ufl.Form):
            return self._expression(term)
        self._learn(term.coefficients())
        tags = {id(None): None}
        for integral in term.integrals():
            if id(data := integral.subdomain_data()) not in tags:
                if not isinstance(data, MeshTags):
                    raise NotPortableError("an integral runs over a list of entities")
                tags[id(data)] = self.change.tags(data)
        domain = self.change.mesh.ufl_domain()
        return ufl.Form(
            [
                integral.reconstruct(
                    integrand=self._expression(integral.integrand()),
                    domain=domain,
                    subdomain_data=tags[id(integral.subdomain_data())],
                )
                for integral in term.integrals()
            ]
        )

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
            return self.change.function(terminal, fem.functionspace(mesh, terminal.ufl_element()))
        if isinstance(terminal, fem.Constant):
            return fem.Constant(mesh, terminal.value.copy())
        if isinstance(terminal, GeometricQuantity):
            return type(terminal)(mesh.ufl_domain())
        return None
