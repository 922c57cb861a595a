"""A problem's energy and its derivatives, as functions of a state."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from nmom_fem.discrete.assembly import Assembler, Operator
from nmom_fem.discrete.quadrature import CellQuadrature, Integrand
from nmom_fem.mesh.tagged import owned_cells
from nmom_fem.problem.named.semilinear import PowerProblem, Semilinear
from nmom_fem.problem.problem import NEARLY_ZERO, nearly_zero
from nmom_fem.runtime.forms.jit import compile_form
from nmom_fem.runtime.parallel import Array, Linear, dot, dots, largest, total


def functional_for(
    assembler: Assembler, quadratic: Callable[[], Linear] | None = None
) -> "Functional":
    """The quickest way to evaluate the problem. `quadratic` gives -Δ + a, if it is assembled."""
    if isinstance(assembler.problem, Semilinear):
        kind = PowerFunctional if isinstance(assembler.problem, PowerProblem) else LocalFunctional
        return kind(assembler, quadratic() if quadratic else None)
    return Functional(assembler)


class Functional:
    """Any energy: each derivative is assembled from its own form."""

    power: float | None = None  # p, if the load is odd and homogeneous of that degree in the state

    def __init__(self, assembler: Assembler) -> None:
        self.assembler, self.problem, self.comm = assembler, assembler.problem, assembler.comm

    @cached_property
    def l2(self) -> CellQuadrature:
        return CellQuadrature(self.assembler)

    def energy(self, x: Array) -> float:
        self._set(x)
        return self.assembler.scalar(self._energy)

    def residual(self, x: Array) -> Array:
        self._set(x)
        return self.assembler.vector(self._residual)

    def energy_and_residual(self, x: Array) -> tuple[float, Array]:
        return self.energy(x), self.residual(x)

    def energy_by_cell(self, x: Array) -> Array:
        """Each owned cell's share of the terms that quadrature may get wrong."""
        self._set(x)
        cells = fem.functionspace(self.problem.mesh, ("DG", 0))
        integrals = [
            integral.reconstruct(integrand=integral.integrand() * ufl.TestFunction(cells))
            for integral in self.problem.energy_form().integrals()
        ]
        energies = fem.assemble_vector(compile_form(ufl.Form(integrals))).array
        return energies[cells.dofmap.list[: owned_cells(self.problem.mesh), 0]]

    @contextmanager
    def hessian(self, x: Array) -> Iterator[Linear]:
        with closing(Operator(self.hessian_matrix(x))) as operator:
            yield operator

    def hessian_matrix(self, x: Array) -> PETSc.Mat:
        self._set(x)
        return self.assembler.matrix(self._hessian, diagonal=0.0)

    def hessian_action(self, x: Array, w: Array) -> Array:
        """Quicker than `hessian` for a single product."""
        self._set(x)
        return self.assembler.constrained(self._hessian_action(w))

    def _set(self, x: Array) -> None:
        values = self.assembler.set(self.assembler.lifted(x)).x.array
        zeros = np.flatnonzero(values == 0)
        values[zeros] = nearly_zero(len(zeros))

    @cached_property
    def _energy(self) -> fem.Form:
        return compile_form(self.problem.energy_form())

    @cached_property
    def _residual(self) -> fem.Form:
        return compile_form(self.problem.residual_form())

    @cached_property
    def _hessian(self) -> fem.Form:
        return compile_form(self.problem.hessian_form())

    @cached_property
    def _hessian_action(self) -> Linear:
        return self.assembler.action(ufl.algorithms.expand_derivatives(self.problem.hessian_form()))


class LocalFunctional(Functional):
    """½ u·Qu - ∫ g F(x, u), with Q = -Δ + a. No form is compiled for F."""

    problem: Semilinear

    def __init__(self, assembler: Assembler, quadratic: Linear | None) -> None:
        super().__init__(assembler)
        if quadratic is None or assembler.lift is not None:
            action = assembler.action(self.problem.quadratic_form())
        self.quadratic: Linear = quadratic or (lambda x: assembler.constrained(action(x)))
        self._boundary: tuple[float, Array] | None = None  # its own energy, and its load
        if assembler.lift is not None:
            image = action(assembler.lift)
            self._boundary = dot(self.comm, image, assembler.lift) / 2, assembler.constrained(image)
        self.read_constants()

    def read_constants(self) -> None:
        """Evaluate what F depends on; again only if its Constants change."""
        self._cells = CellQuadrature(self.assembler, self.problem.terms.get("g"), "g")
        self._forces = self._cells.integrand(self.problem.forces())
        self.power = self.problem.find_power() if self.assembler.lift is None else None
        for name in ("_potential", "_derivatives"):
            vars(self).pop(name, None)

    def has_linear_force(self) -> bool:
        """Whether F has a quadratic part that lowers E″(0)."""
        ones = self.assembler.constrained(np.ones(self.assembler.size))
        return self.power is None and largest(self.comm, self.load(1e-30 * ones)) > 1e-42 * largest(
            self.comm, self.l2.volumes
        )

    def load(self, x: Array) -> Array:
        return self._cells.load(self._forces, self._values(x))

    def energy(self, x: Array) -> float:
        return self._energy_given(x, self.quadratic(x))

    def residual(self, x: Array) -> Array:
        return self._residual_given(x, self.quadratic(x))

    def energy_and_residual(self, x: Array) -> tuple[float, Array]:
        image = self.quadratic(x)
        if self.power is None:
            return self._energy_given(x, image), self._residual_given(x, image)
        load = self.load(x)  # it gives the energy too, as (p + 1) ∫ F = b(u)·u
        quadratic, nonlinear = dots(self.comm, (x, image), (x, load))
        return quadratic / 2 - nonlinear / (self.power + 1), np.subtract(image, load, out=load)

    def energy_by_cell(self, x: Array) -> Array:
        return self.l2.by_cell(self.l2.integrand(self.problem.densities()), self._values(x))

    @contextmanager
    def hessian(self, x: Array) -> Iterator[Linear]:
        bend = self._cells.linearise(self._derivatives, self._values(x))
        yield lambda w: self.quadratic(w) - bend(w)

    @cached_property
    def _hessian(self) -> fem.Form:
        return compile_form(self.problem.linearised_form())

    def hessian_action(self, x: Array, w: Array) -> Array:
        with self.hessian(x) as hessian:
            return hessian(w)

    def _values(self, x: Array) -> Array:
        return self.assembler.lifted(x) + NEARLY_ZERO

    def _energy_given(self, x: Array, image: Array) -> float:
        potential = self._cells.by_cell(self._potential, self._values(x)).sum()
        own, load = self._boundary or (0.0, None)
        local = x @ image / 2 - potential + (0 if load is None else x @ load)
        return own + float(total(self.comm, np.array([local]))[0])

    def _residual_given(self, x: Array, image: Array) -> Array:
        return image - self.load(x) + (self._boundary[1] if self._boundary else 0)

    @cached_property
    def _potential(self) -> Integrand:
        return self._cells.integrand([self.problem.potential()])

    @cached_property
    def _derivatives(self) -> Integrand:
        return self._cells.integrand(self.problem.force_derivatives())


class PowerFunctional(LocalFunctional):
    """F = |u|^(p+1) / (p+1), whose derivatives are written out and so finite at 0."""

    def is_focusing(self) -> bool:
        return largest(self.comm, self._cells.weights) > 0

    def _values(self, x: Array) -> Array:
        return self.assembler.lifted(x)
