"""-∫ F(x, u), where only f = ∂F/∂u is given, and F(x, 0) = 0."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
import ufl
import ufl.classes as kinds
from dolfinx import fem
from ufl.core.expr import Expr

from nmom_fem.discrete.assembly import NEARLY_ZERO
from nmom_fem.discrete.quadrature import CellQuadrature, Integrand
from nmom_fem.problem.forms import entries, summed
from nmom_fem.problem.terms.homogeneity import find_scaling, is_free
from nmom_fem.problem.terms.potential import GivenPotential, LocalPotential
from nmom_fem.runtime.parallel import Array

if TYPE_CHECKING:
    from nmom_fem.problem.problem import Problem

_FORM_NODES = 12  # of the fixed rule in the term's form, which only sizes boxes and preconditions
_PANELS = 32  # of the rule that gives the energy, which is compared with one of half as many
_TOLERANCE, _SHORTEST, _MOST_ROUNDS = 1e-13, 1e-14, 400


def terms_of_force(force: Expr, u: fem.Function, argument: Expr) -> list[LocalPotential]:
    """Integrate the powers of f's argument, u or |u|, in closed form, and the rest by a rule."""
    potential, rest = _split(force, u, argument)
    terms: list[LocalPotential] = [] if potential is None else [GivenPotential(potential)]
    if rest is None:
        return terms
    return [*terms, GivenForce(rest) if argument is u else ForceAlongField(rest / argument)]


@dataclass(eq=False)
class GivenForce(LocalPotential):
    """Any f, written in the problem's u. The equation holds f itself, with no quadrature in u."""

    expression: Expr

    def forces(self, u: fem.Function) -> list[Expr]:
        return [self.expression]

    def potential(self, u: fem.Function) -> Expr:
        nodes, weights = np.polynomial.legendre.leggauss(_FORM_NODES)
        rule = zip(((1 + nodes) / 2).tolist(), (weights / 2).tolist(), strict=True)
        return sum(weight / t * ufl.replace(self._work(u), {u: t * u}) for t, weight in rule)

    def densities(self, problem: "Problem") -> list[Expr]:
        return [-self._work(problem.u)]

    def potential_on(self, cells: CellQuadrature, u: fem.Function) -> Integrand:
        force = cells.integrand(self.forces(u))
        return lambda block, values: [_integrate(force, block, values)]

    def _work(self, u: fem.Function) -> Expr:
        return sum(part * force for part, force in zip(entries(u), self.forces(u), strict=True))


class ForceAlongField(GivenForce):
    """f(|u|) u / |u|, for a field with a phase. Its `expression` is f(|u|) / |u|."""

    def forces(self, u: fem.Function) -> list[Expr]:
        return [self.expression * part for part in entries(u)]


def _split(force: Expr, u: fem.Function, argument: Expr) -> tuple[Expr | None, Expr | None]:
    """Give the potential of the summands that are powers of u, and the other summands."""
    if (scaling := find_scaling(force, u)) is not None:
        return argument * force / (scaling[0] + 1), None
    operands = force.ufl_operands
    if isinstance(force, kinds.Sum):
        potentials, rests = zip(*(_split(each, u, argument) for each in operands), strict=True)
        return summed(potentials), summed(rests)
    if isinstance(force, kinds.Product) and any(is_free(each, u) for each in operands):
        factor, other = operands if is_free(operands[0], u) else operands[::-1]
        parts = _split(other, u, argument)
        potential, rest = (None if part is None else factor * part for part in parts)
        return potential, rest
    return None, force


def _integrate(force: Integrand, block: slice, values: Sequence[Array]) -> Array:
    """Integrate f from 0 to u. Each point takes steps of its own, so that a kink costs no digit."""
    (nodes, fine), (_, coarse) = _clenshaw_curtis(_PANELS), _clenshaw_curtis(_PANELS // 2)
    done, step, total, size = (np.full(values[0].shape, start) for start in (0.0, 1.0, 0.0, 0.0))

    def work(share: Array) -> Array:
        forces = force(block, [share * u + NEARLY_ZERO for u in values])
        return np.sum([u * f for u, f in zip(values, forces, strict=True)], axis=0)

    for _ in range(_MOST_ROUNDS):
        samples = np.array([work(done + step * t) for t in nodes])
        part = step * np.tensordot(fine, samples, 1)
        size = np.maximum(size, step * np.tensordot(fine, np.abs(samples), 1))
        error = np.abs(part - step * np.tensordot(coarse, samples[::2], 1))
        is_good = ~(error > _TOLERANCE * size) | (step < _SHORTEST)
        total, done = total + np.where(is_good & (step > 0), part, 0), done + is_good * step
        step = np.minimum(np.where(is_good, 2 * step, step / 4), 1 - done)
        if not step.any():
            break
    return np.where(step > 0, np.nan, total)


@cache
def _clenshaw_curtis(panels: int) -> tuple[Array, Array]:
    """Give the nodes and the weights on [0, 1]. With its ends among them, no kink can hide."""
    nodes = np.polynomial.chebyshev.chebpts2(panels + 1)
    moments = [0 if k % 2 else 1 / (1 - k * k) for k in range(panels + 1)]
    weights = np.linalg.solve(np.polynomial.chebyshev.chebvander(nodes, panels).T, moments)
    return (1 + nodes) / 2, weights
