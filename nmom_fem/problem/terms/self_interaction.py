"""(strength/4) b(u)·φ, where u is the source of a potential: (-Δ + screening²) φ = K φ = b(u).

φ has the degree of u, and a term says how the two are coupled. The response is a Schur complement,
and costs one solve.
"""

from abc import abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING
from weakref import WeakValueDictionary

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from nmom_fem.discrete.boundary import dofs_on_axis
from nmom_fem.discrete.discretisation import Discretisation
from nmom_fem.discrete.poisson import Poisson
from nmom_fem.discrete.quadrature import CellQuadrature
from nmom_fem.mesh.change import SameCells
from nmom_fem.mesh.tagged import node_checksum, owned_cells
from nmom_fem.problem.forms import scaled
from nmom_fem.problem.terms.nonlocal_term import AssembledNonlocal, FarError, NonlocalTerm
from nmom_fem.runtime.forms.jit import compile_form
from nmom_fem.runtime.parallel import Array, Linear, anywhere

if TYPE_CHECKING:
    from nmom_fem.problem.problem import Problem

_LIVING = WeakValueDictionary[tuple, Poisson]()


class SelfInteraction(NonlocalTerm):
    leading_multipole = 0  # the order of the potential's far field

    @abstractmethod
    def coupling(self, problem: "Problem", potential: Expr) -> ufl.Form:
        """State b(u)·φ, for a function or a test function φ."""

    @abstractmethod
    def numbers(self) -> tuple[float, float]:
        """Give the strength and the screening."""

    def local_form(self, problem: "Problem") -> ufl.Form | None:
        """State what the term has beside that."""
        return None

    def assemble(self, problem: "Problem", cells: CellQuadrature) -> AssembledNonlocal:
        return AssembledInteraction(self, problem, cells)


def find_poisson(
    problem: "Problem", screening: float, order: int, stiffness: int | None = None
) -> Poisson:
    """Pose K for a multipole of some order, or for an angular mode. Collective.

    A living one is shared, since a branch poses hundreds of problems on one mesh.
    """
    mesh, geometry = problem.mesh, problem.geometry
    held = geometry.extent.grounded(np.unique(np.concatenate(problem.held_facets)))
    extra = problem.extra_quadrature + geometry.coordinates.extra_quadrature
    place = id(mesh), node_checksum(mesh), held.tobytes(), problem.degree, extra
    known = _LIVING.get(key := (*place, screening, order, stiffness))
    if not anywhere(mesh.comm, known is None) and known is not None:
        return known

    def forms(on: Discretisation) -> list[ufl.Form]:
        bulk, square = ufl.inner(ufl.grad(on.trial), ufl.grad(on.test)), on.trial * on.test
        if screening:
            bulk += fem.Constant(mesh, screening**2) * square
        if stiffness:
            bulk += (
                fem.Constant(mesh, float(stiffness)) / ufl.SpatialCoordinate(mesh)[0] ** 2 * square
            )
        beyond = geometry.extent.exterior_form(on, screening, order, stiffness or 0)
        return [geometry.coordinates.weighted(f) for f in (bulk * on.dx, beyond) if f is not None]

    _LIVING[key] = poisson = Poisson(mesh, problem.degree, extra, held, forms)
    if stiffness is not None:
        poisson.held = np.union1d(poisson.held, dofs_on_axis(poisson.space)).astype(np.int32)
    return poisson


class AssembledInteraction(AssembledNonlocal):
    def __init__(self, term: SelfInteraction, problem: "Problem", cells: CellQuadrature) -> None:
        self._term, (self._strength, self._screening) = term, term.numbers()
        self._poisson = find_poisson(problem, self._screening, term.leading_multipole)
        self._field = self._poisson.u.copy()
        half = fem.Constant(problem.mesh, self._strength / 2)
        self._coupled = scaled(term.coupling(problem, self._field), half)
        self._own = term.local_form(problem)
        super().__init__(problem, cells, self._coupled + (self._own or 0))

    def update(self, x: Array) -> float:
        load = self._poisson.assembler.vector(self._load)
        with np.errstate(all="ignore"):
            field = self._poisson.follow(load)
            return self._keep(field, self._poisson.pairing(load, field))

    def response(self, x: Array, stiffness: int | None = None) -> Linear:
        poisson, assembler = self._poisson, self.assembler
        if stiffness is not None:
            poisson = find_poisson(self.problem, self._screening, 0, stiffness)
        (change, source), (field, force) = self._source_change, self._force

        def apply(w: Array) -> Array:
            assembler.set_state(x)
            _fill(change, w)
            _fill(field, poisson.solve(poisson.assembler.vector(source), self.response_tolerance))
            return assembler.vector(force)

        return apply

    def enrich(self, x: Array, rougher: AssembledNonlocal, rough_x: Array) -> Array:
        assert isinstance(rougher, AssembledInteraction)
        poisson, mesh = self._poisson, self.problem.mesh
        rougher.energy(rough_x)
        guess = poisson.assembler.values(SameCells(mesh).function(rougher._field, poisson.space))
        self.assembler.set_state(x)
        change, pairing, gain = poisson.improve(poisson.assembler.vector(self._load), guess)
        self.remember(x, self._keep(guess + change, pairing + gain))
        widths = mesh.h(mesh.topology.dim, np.arange(owned_cells(mesh), dtype=np.int32))
        shares = CellQuadrature(poisson.assembler).squares_by_cell(change) / widths**2
        return self._strength / 4 * gain * shares / (mesh.comm.allreduce(shares.sum()) or 1)

    def far_error(self, x: Array) -> FarError:
        self.energy(x)
        load, order = self._poisson.assembler.vector(self._load), self._term.leading_multipole
        extent = self.problem.geometry.extent
        error = extent.exterior_error(self._poisson, load, self._field, self._screening, order)
        return lambda radius: abs(self._strength) / 4 * error(radius)

    def potential(self, x: Array) -> fem.Function:
        """Find the φ whose source is the term's density."""
        problem, poisson = self.problem, find_poisson(self.problem, self._screening, 0)
        (density,) = self._term.integrals(problem)
        self.assembler.set_state(x)
        load = compile_form(problem.weighted(scaled(density, poisson.test)))
        return poisson.assembler.function(poisson.follow(poisson.assembler.vector(load)))

    def may_focus(self) -> bool:
        return not self._term.is_convex_in_density and (self._strength < 0 or self._own is not None)

    def _keep(self, field: Array, pairing: float) -> float:
        _fill(self._field, field)
        own = 0.0 if self._own is None else self.assembler.scalar(self._own_value)
        return self._strength / 4 * pairing + own

    @cached_property
    def _own_value(self) -> fem.Form:
        return compile_form(self.problem.weighted(self._own))

    @cached_property
    def _source(self) -> ufl.Form:
        return self.problem.weighted(self._term.coupling(self.problem, self._poisson.test))

    @cached_property
    def _load(self) -> fem.Form:
        return compile_form(self._source)

    @cached_property
    def _source_change(self) -> tuple[fem.Function, fem.Form]:
        change = self.problem.u.copy()
        return change, compile_form(ufl.derivative(self._source, self.problem.u, change))

    @cached_property
    def _force(self) -> tuple[fem.Function, fem.Form]:
        coupled = ufl.replace(self._coupled, {self._field: (field := self._field.copy())})
        return field, compile_form(self.problem.derivative(self.problem.weighted(coupled)))


def _fill(function: fem.Function, owned: Array) -> None:
    function.x.array[: len(owned)] = owned
    function.x.scatter_forward()
