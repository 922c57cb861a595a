"""A potential that is a pure power takes the power family's shortcuts, and no other does."""

import pytest
import ufl

import nmom_fem as nm
from nmom_fem.runtime.forms import jit

POWERS = {
    "r^2*u^4/4": 3,
    "abs(u)^3.5/(2 + x)": 2.5,
    "(x > 0)*u^6 + u^2*u^4": 5,
    "(u^2)^1.25": 1.5,
    "u^2*abs(u)": 2,
    "u^2": None,
    "u^3": None,
    "u^4 + u^6": None,
    "u^4 + x": None,
    "u^4 + u*abs(u)^3": None,
    "max(u, 0)^4": None,
    "(u > 1)*u^4": None,
    "u^4/(1 + u^2)": None,
    "abs(u)^(4 + x)": None,
    "exp(u^4)": None,
    "abs(u)^1.5": None,
}


@pytest.mark.parametrize("potential", POWERS)
def test_power_of_a_formula(potential):
    assert nm.general(nm.domains.interval(4), potential).find_power() == POWERS[potential]


def test_a_potential_with_vectors_takes_no_shortcut():
    def potential(u):
        pair = ufl.variable(ufl.as_vector([u, 2 * u]))
        return pair[0] ** 2 * ufl.dot(pair, pair)

    assert nm.general(nm.domains.interval(4), potential).find_power() is None


def test_the_shortcut_changes_no_number():
    mesh = nm.domains.square(12)
    named, short, long = (
        nm.solve(problem)
        for problem in (
            nm.henon(mesh, 3, 2),
            nm.general(mesh, "r^2*u^4/4"),
            nm.general(mesh, "r^2*u^4/4 + 1e-30*u^6"),
        )
    )
    for other in (short, long):
        assert other.energy == pytest.approx(named.energy, rel=1e-12)
        assert other.error_estimate == pytest.approx(named.error_estimate, rel=1e-3)


def test_a_changed_number_compiles_nothing(monkeypatch):
    def solve(k):
        potential, a = f"(1 + {k}*x^2)*abs(u)^{3 + k} + {k}*u^6", f"{k}*exp(-{k}*r^2)"
        return nm.solve(nm.general(nm.domains.disk(8), potential, a=a), initial=f"{k}*(1 - r^2)")

    first, keys, cached = solve(0.3), [], jit._cached
    monkeypatch.setattr(jit, "_cached", lambda *given: keys.append(given[1]) or cached(*given))
    solve(0.3)
    known = set(keys)
    assert solve(0.7).energy != first.energy
    assert known and set(keys) == known
