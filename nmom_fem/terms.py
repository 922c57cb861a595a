"""Nonlocal terms, for the `terms` of a `Problem`."""

from collections.abc import Callable

from dolfinx import fem
from ufl.core.expr import Expr

from nmom_fem import validation
from nmom_fem.errors import InputError
from nmom_fem.problem.forms import FormOrIntegrand, guard_powers, is_local, trace_energy
from nmom_fem.problem.problem import Problem, TermMaker
from nmom_fem.problem.terms.coulomb import Coulomb
from nmom_fem.problem.terms.integrals import GivenIntegrals
from nmom_fem.problem.terms.term import Term

__all__ = ["coulomb", "of_integrals"]


def of_integrals(
    f: Callable[..., Expr], *integrands: Callable[[Expr], FormOrIntegrand]
) -> TermMaker:
    """The term f(∫ first(u), ∫ second(u), …).

    f: Takes one argument for each integral, and returns UFL in them, numbers and Constants.
    integrands: Each takes u, and returns a UFL form or an integrand for the whole domain.
    """
    if not integrands or not all(map(callable, (f, *integrands))):
        raise InputError("of_integrals needs a function f, and a function of u for each integrand")

    def make(problem: Problem) -> Term:
        forms = [trace_energy(each, problem.u, problem.mesh, "an integrand") for each in integrands]
        return GivenIntegrals.of(problem, f, list(map(guard_powers, forms)))

    return TermMaker(make)


def coulomb(
    strength: float | fem.Constant,
    density: Callable[[Expr], Expr] | None = None,
    screening: float | fem.Constant = 0,
) -> TermMaker:
    """The term (strength/4) ∫ φ ρ, with -Δφ + screening² φ = ρ(u).

    φ is 0 where any component of u is held, and decays in the whole space.

    strength: Negative for attraction.
    density: ρ, a function from u to a UFL scalar without derivatives of u; |u|² if left out.
    screening: The inverse of the interaction's range.
    """
    if density is not None and not callable(density):
        raise InputError(f"density must be a function from u to UFL, not {density!r}")

    def make(problem: Problem) -> Term:
        numbers = (
            _constant(problem, "strength", strength),
            _constant(problem, "screening", screening),
        )
        if numbers[1].value < 0:
            raise InputError(f"screening must be at least 0, not {float(numbers[1].value):g}")
        term = Coulomb(*numbers, None if density is None else _read_density(problem, density))
        term.require_potential(problem)
        return term

    return TermMaker(make)


def _constant(problem: Problem, name: str, value: float | fem.Constant) -> fem.Constant:
    if isinstance(value, fem.Constant) and not value.ufl_shape:
        return value
    return fem.Constant(problem.mesh, validation.finite(name, value))


def _read_density(problem: Problem, density: Callable[[Expr], Expr]) -> Expr:
    stated = density(problem.u)
    if not isinstance(stated, Expr) or stated.ufl_shape or not is_local(stated, problem.u):
        raise InputError("density(u) must return a UFL scalar without derivatives of u")
    trace_energy(density, problem.u, problem.mesh, "density(u)")
    return guard_powers(stated)
