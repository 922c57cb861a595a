"""f(I₁, I₂, …), where each I is an integral of u and its gradient. The response has a low rank."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from nmom_fem.discrete.quadrature import CellQuadrature
from nmom_fem.errors import InputError
from nmom_fem.problem.expressions import evaluate, in_scalars, read_number, unindexed
from nmom_fem.problem.forms import is_local, scaled, summed
from nmom_fem.problem.moving import Mover
from nmom_fem.problem.terms.form import CompiledForm
from nmom_fem.problem.terms.nonlocal_term import AssembledNonlocal, NonlocalTerm
from nmom_fem.runtime.parallel import Array, Linear, total

if TYPE_CHECKING:
    from nmom_fem.problem.problem import Problem


class FunctionOfIntegrals(NonlocalTerm):
    @abstractmethod
    def outer(self, values: Sequence[Any]) -> tuple[Any, Any, Any]:
        """Evaluate f, its gradient and its Hessian, for numbers or for arrays."""

    def assemble(self, problem: "Problem", cells: CellQuadrature) -> AssembledNonlocal:
        return _Assembled(self, problem, cells)

    def of_gaussians(self, problem: "Problem", integrals: list[Array], widths: Array) -> Array:
        return self.outer(integrals)[0]


@dataclass(eq=False)
class GivenIntegrals(FunctionOfIntegrals):
    """Any f, written in the entries of `slots`."""

    function: Expr
    slots: fem.Constant
    forms: list[ufl.Form]
    stiffens: bool = False

    @classmethod
    def of(cls, problem: "Problem", f: Any, forms: list[ufl.Form]) -> Self:
        slots = fem.Constant(problem.mesh, np.ones(len(forms)))
        try:
            function = f(*(slots[k] for k in range(len(forms))))
        except TypeError as error:
            raise InputError(
                f"f must take {len(forms)} integral(s), and use UFL's functions on them: {error}"
            ) from error
        if not isinstance(function, Expr) or function.ufl_shape:
            raise InputError("f must return a scalar UFL expression of the integrals")
        parts = [each.integrand() for form in forms for each in form.integrals()]
        term = cls(function, slots, forms, not all(is_local(part, problem.u) for part in parts))
        term.outer([1.0] * len(forms))  # so that what f may not hold is named now
        return term

    def integrals(self, problem: "Problem") -> list[ufl.Form]:
        return list(map(problem.with_quadrature, self.forms))

    def coefficients(self) -> dict[str, Expr | ufl.Form]:
        return {"function": self.function, **{f"form{k}": f for k, f in enumerate(self.forms)}}

    def on(self, move: Mover) -> Self:
        forms = list(map(move, self.forms))
        return replace(self, function=move(self.function), slots=move(self.slots), forms=forms)

    def outer(self, values: Sequence[Any]) -> tuple[Any, Any, Any]:
        def read(node: Expr) -> Any:
            terminal, index = unindexed(node)
            if terminal is self.slots:
                return np.asarray(values[index[0]], np.float64)
            if (number := read_number(node)) is None:
                raise InputError("f may depend on the integrals, numbers and Constants alone")
            return number

        value, *rest = (evaluate(each, read) for each in self._derivatives)
        count = len(self.forms)
        return value, rest[:count], [rest[count * k :][:count] for k in range(1, count + 1)]

    @cached_property
    def _derivatives(self) -> list[Expr]:
        variable, numbers = ufl.variable(self.slots), range(len(self.forms))
        f = ufl.replace(self.function, {self.slots: variable})
        slopes = [ufl.diff(f, variable)[k] for k in numbers]
        bends = [ufl.diff(slope, variable)[k] for slope in slopes for k in numbers]
        return list(map(in_scalars, [f, *slopes, *bends]))


class _Assembled(AssembledNonlocal):
    def __init__(
        self, term: FunctionOfIntegrals, problem: "Problem", cells: CellQuadrature
    ) -> None:
        forms, self._term = term.integrals(problem), term
        self._weights = fem.Constant(problem.mesh, np.zeros(len(forms)))
        frozen = summed(scaled(form, self._weights[k]) for k, form in enumerate(forms))
        super().__init__(problem, cells, frozen)
        self._integrals = [CompiledForm(problem, cells, problem.weighted(form)) for form in forms]

    def update(self, x: Array) -> float:
        with np.errstate(all="ignore"):
            value, slopes, bends = self._term.outer([each.energy(x) for each in self._integrals])
        self._weights.value[:], self._bends = slopes, np.array(bends, np.float64)
        return float(value)

    def response(self, x: Array, stiffness: int | None = None) -> Linear:
        if stiffness is not None:  # an angular mode changes no integral
            return np.zeros_like
        self.energy(x)
        slopes, bends = np.array([each.residual(x) for each in self._integrals]), self._bends
        return lambda w: total(self.assembler.comm, slopes @ w) @ bends @ slopes

    def energy_by_cell(self, x: Array) -> Array | float:
        self.energy(x)
        return self.local.energy_by_cell(x)

    def may_focus(self) -> bool:
        return not self._term.is_convex_in_density
