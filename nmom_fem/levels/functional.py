"""A problem's energy and its derivatives, as functions of a state: the sum of its terms."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property, reduce
from operator import iadd

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from nmom_fem.discrete.assembly import Assembler, Operator
from nmom_fem.discrete.quadrature import CellQuadrature
from nmom_fem.problem.forms import scaled, summed
from nmom_fem.problem.problem import Problem
from nmom_fem.problem.terms.nonlocal_term import AssembledNonlocal, FarError
from nmom_fem.problem.terms.quadratic import QuadraticPart
from nmom_fem.runtime.forms.jit import compile_form
from nmom_fem.runtime.parallel import Array, Linear, dot


class Functional:
    """The sum of a problem's terms. `quadratic` is the matrix of the quadratic ones, if at hand."""

    def __init__(
        self, problem: Problem, assembler: Assembler, quadratic: Linear | None = None
    ) -> None:
        self.problem, self.assembler, self.l2 = problem, assembler, CellQuadrature(assembler)
        # p, if all but the quadratic terms scale as |u|^(p+1).
        self.power = problem.find_power() if assembler.lift is None else None
        others = [(term, term.assemble(problem, self.l2)) for term in problem.other_terms]
        self._forcing = [assembled for term, assembled in others if not term.has_stiffness]
        self._linear = [assembled for term, assembled in others if term.has_stiffness]
        if problem.quadratic_terms:
            self._linear.insert(0, QuadraticPart(problem, self.l2, quadratic))
        self._terms = self._linear + self._forcing
        self._nonlocal = [each for _, each in others if isinstance(each, AssembledNonlocal)]
        self._hessian: fem.Form | None = None
        self._quadratic_matrix = quadratic.matrix if type(quadratic) is Operator else None

    def energy(self, x: Array) -> float:
        return sum(term.energy(x) for term in self._terms)

    def residual(self, x: Array) -> Array:
        return _add(term.residual(x) for term in self._terms)

    def energy_and_residual(self, x: Array) -> tuple[float, Array]:
        energies, residuals = zip(*(t.energy_and_residual(x) for t in self._terms), strict=True)
        return sum(energies), _add(residuals)

    def forcing(self, x: Array) -> Array:
        """Assemble the residual of the terms that the linear part leaves out."""
        return _add(term.residual(x) for term in self._forcing) if self._forcing else 0 * x

    def may_focus(self) -> bool:
        """Tell whether any term beyond -Δ + a may lower the energy."""
        return not self.problem.is_semilinear or any(term.may_focus() for term in self._forcing)

    def energy_by_cell(self, x: Array) -> Array:
        """Split among the owned cells the part of the energy that quadrature may get wrong."""
        return np.zeros(len(self.l2.weights)) + sum(term.energy_by_cell(x) for term in self._terms)

    @contextmanager
    def hessian(self, x: Array, only_linear_part: bool = False) -> Iterator[Linear]:
        with ExitStack() as stack:
            terms = self._linear if only_linear_part else self._terms
            hessians = [stack.enter_context(term.hessian(x)) for term in terms]
            yield lambda w: _add(hessian(w) for hessian in hessians)

    def hessian_action(self, x: Array, w: Array) -> Array:
        """Apply the Hessian once, which is quicker than making the operator."""
        return _add(term.hessian_action(x, w) for term in self._terms)

    @contextmanager
    def responding_to(self, tolerance: float) -> Iterator[None]:
        """Let the Hessians of the nonlocal terms be only so accurate, for a while."""
        for term in self._nonlocal:
            term.response_tolerance = tolerance
        try:
            yield
        finally:
            for term in self._nonlocal:
                term.response_tolerance = AssembledNonlocal.response_tolerance

    def frozen(self, x: Array) -> Problem:
        """Give the local problem that has the same residual, until another state is asked for."""
        self.assembler.set_state(x)
        stand_ins = [term.frozen(x) for term in self._nonlocal]
        return self.problem.with_local(stand_ins) if stand_ins else self.problem

    def responses(self, x: Array, stiffness: int | None = None) -> list[Linear]:
        """List what the Hessian has beyond the frozen problem's, for any angular mode."""
        return [term.response(x, stiffness) for term in self._nonlocal]

    def added_stiffness(self, x: Array) -> float:
        """Measure ∫ k |∇u|², where the nonlocal terms add k to the factor of -Δ."""
        if not self.problem.has_nonlocal_stiffness:
            return 0.0
        self.frozen(x)
        whole = self.assembler.lifted(x)
        return dot(self.assembler.comm, whole, self._nonlocal_stiffness(whole))

    def local_residual(self, x: Array) -> Array:
        return _add(term.residual(x) for term in self._terms if term not in self._nonlocal)

    def enrich(self, x: Array, rougher: "Functional", rough_x: Array) -> Array:
        """Improve on the potentials of a lower degree: a row of changes by cell for each term."""
        pairs, cells = zip(self._nonlocal, rougher._nonlocal, strict=True), len(self.l2.weights)
        changes = [np.zeros(cells) + term.enrich(x, other, rough_x) for term, other in pairs]
        return np.reshape(changes, (len(changes), cells))

    def far_error(self, x: Array) -> FarError:
        """Estimate what the far fields of the potentials cost, by where they are cut off."""
        errors = [term.far_error(x) for term in self._nonlocal]
        return lambda radius: sum(error(radius) for error in errors)

    def potentials(self, x: Array) -> dict[str, fem.Function]:
        """Name the potentials of the nonlocal terms."""
        found = [phi for term in self._nonlocal if (phi := term.potential(x)) is not None]
        return {f"phi{number or ''}": phi for number, phi in enumerate(found)}

    def sparse_hessian(self, x: Array) -> PETSc.Mat:
        """Assemble the Hessian of the frozen problem, reusing the quadratic terms' matrix."""
        frozen, known = self.frozen(x), self._quadratic_matrix
        if self._hessian is None:
            skipped = [] if known is None else self.problem.quadratic_terms
            terms = (term for term in frozen.terms if not any(term is each for each in skipped))
            form = frozen.weighted(*(term.hessian_form(frozen) for term in terms))
            # The rest may vanish, as a source's does, and no matrix is made of an empty form.
            nothing = scaled(frozen.mass_form(), fem.Constant(frozen.mesh, 0.0))
            self._hessian = compile_form(summed([form, nothing]))
        hessian = self.assembler.matrix(self._hessian, diagonal=0.0)
        if known is not None:
            hessian.axpy(1, known, PETSc.Mat.Structure.UNKNOWN)
        return hessian

    @cached_property
    def _nonlocal_stiffness(self) -> Linear:
        pairs = zip(self.problem.nonlocal_terms, self._nonlocal, strict=True)
        forms = (own.stand_in.convex_form(self.problem) for term, own in pairs if term.stiffens)
        return self.assembler.action(self.problem.weighted(*forms))


def _add(vectors: Iterable[Array]) -> Array:
    """Sum vectors into the first."""
    return reduce(iadd, vectors)
