"""Any functional: nm.Problem and nm.general, against exact and independent values."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from exact import DISK, HENON, INTERVAL, TWO_POWERS, error
from functionals import coupled, layered, two_powers, wall
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import nmom_fem as nm


def heights(result):
    """Of each component."""
    comm = result.u.function_space.mesh.comm
    parts = [part.collapse().x.array for part in result.u.split()]
    return [max(comm.allgather(np.abs(part).max(initial=0))) for part in parts]


def pairs_on_disk(cells):
    return fem.functionspace(nm.domains.disk(cells, geometry_degree=3), ("Lagrange", 3, (2,)))


def mixed_on_interval():
    parts = [basix.ufl.element("Lagrange", "interval", degree) for degree in (3, 2)]
    return fem.functionspace(nm.domains.interval(60), basix.ufl.mixed_element(parts))


@pytest.fixture(scope="module")
def layered_energy():
    """Shoot across the layers with u, its flux and ∫ u⁴."""

    def shot(flux):
        state = [0, flux, 0]
        for k in (1, 2):

            def slope(_, y, k=k):
                return [y[1] / k, -(y[0] ** 3), y[0] ** 4]

            state = solve_ivp(slope, (0, 1), state, "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
        return state

    flux = brentq(lambda flux: shot(flux) @ [3, 1, 0], 0.1, 4, xtol=1e-14)
    return shot(flux)[2] / 2


def test_scalar_functional_comes_with_its_evidence():
    result = nm.solve(two_powers(cells=30))
    assert error(result, INTERVAL) < result.error_estimate < 10 * error(result, INTERVAL) < 1e-4
    assert (result.morse_index, result.nullity, result.warnings) == (1, 0, [])
    assert result.max_value == approx(1.854074677301, rel=1e-4)


@pytest.mark.parametrize("method", ["lbfgs", "cg", "newton"])
def test_energy_does_not_depend_on_the_inner_product(method):
    assert error(nm.solve(two_powers(product=(3, 5, 0)), method=method), INTERVAL) < 1e-7


@pytest.mark.parametrize("method", ["steepest", "lbfgs"])
@pytest.mark.parametrize("p", [1.5, 3])
def test_power_written_by_hand_gives_the_same_iterates(method, p):
    by_hand = two_powers((1, p + 1))
    options = {"method": method, "initial": "(x - 1)^2 * (x + 1)", "verify": False}
    ours = nm.solve(by_hand, **options)
    closed = nm.solve(nm.power(by_hand.mesh, p), **options)
    assert ours.iterations == closed.iterations > 3
    for mine, theirs in zip(ours.history, closed.history, strict=True):
        assert mine["energy"] == approx(theirs["energy"], rel=1e-11)
        assert mine["gradient_norm"] == approx(theirs["gradient_norm"], abs=1e-9 * closed.h_norm)
    assert ours.u.x.array == approx(closed.u.x.array, abs=1e-9 * closed.max_value)


@pytest.mark.parametrize("case", TWO_POWERS, ids=str)
def test_general_potentials(case):
    result = nm.solve(case.problem(32, degree=3), starts=1, verify=False)
    assert error(result, case.energy) < 1e-5
    assert result.max_value == approx(case.facts["max_value"], rel=1e-3)


@pytest.mark.lengthy
def test_ground_state_may_be_negative():
    """With F = u⁴/4 ∓ u³/3 the two problems are mirror images in u."""
    down, up = (nm.solve(two_powers(odd=odd)) for odd in (-1, 1))
    assert down.energy == approx(up.energy, rel=1e-10)
    assert down.min_value == approx(-up.max_value, rel=1e-6)
    assert down.max_value == approx(0, abs=1e-12)
    assert down.energy < INTERVAL < down.local_minima[-1]


@pytest.mark.parametrize(
    ("first", "second", "named"),
    [
        pytest.param((-1, 4), (0, 4), "assumption A1", id="defocusing"),
        pytest.param((1, 2), (0, 4), "assumption A1", id="quadratic"),
    ],
)
@pytest.mark.parametrize("initial", [None, "1 - x^2"])
def test_broken_assumption_is_named(first, second, named, initial):
    with pytest.raises(nm.InputError, match=named):
        nm.solve(two_powers(first, second), initial=initial)


@pytest.mark.slow
def test_sublinear_energy_has_a_saddle_between_its_two_minima():
    problem = two_powers((1, 1.5))
    saddle = nm.solve(problem)
    # It is two halves, each a minimum on half of the interval.
    assert (saddle.energy, saddle.morse_index) == (approx(saddle.base["energy"] / 64, 1e-5), 1)
    with pytest.raises(nm.InputError, match="assumption A1"):
        nm.solve(problem, initial="1 - x^2")


def test_dirichlet_values_give_the_named_equations_solution():
    problem = two_powers(bcs=lambda V: [wall(V, 0.3)])
    result, named = nm.solve(problem), nm.solve(nm.power(problem.mesh, 3, boundary_value=0.3))
    assert (result.energy, result.base) == (approx(named.energy, rel=1e-10), approx(named.base))
    assert (result.morse_index, result.min_value) == (1, approx(0.3))


@pytest.mark.parametrize(
    ("options", "fault"),
    [
        pytest.param({"bcs": lambda V: []}, "not positive definite", id="singular"),
        pytest.param({"product": (0, 0, 0)}, "not positive definite", id="zero"),
        pytest.param({"product": (1, -3, 0)}, "not positive definite", id="indefinite"),
        pytest.param({"product": (-1, 0, 0)}, "not positive definite", id="negative"),
        pytest.param({"product": (1, 0, 0.5)}, "not symmetric", id="unsymmetric"),
    ],
)
@pytest.mark.parametrize("solver", [None, {"pc_type": "gamg"}], ids=["factor", "multigrid"])
def test_inner_product_must_be_one(options, fault, solver):
    with pytest.raises(nm.InputError, match=fault):
        nm.solve(two_powers(**options), petsc_options=solver)


@pytest.mark.parametrize(
    ("energy", "inner", "fault"),
    [
        (ufl.grad, ufl.inner, "energy.* must return a scalar"),
        (lambda u: 1.0, ufl.inner, "energy.* must return a scalar"),
        (lambda u: u**4, lambda u, v: v, "inner.* must return a bilinear"),
        (lambda u: u("+") ** 4 * ufl.dS, ufl.inner, "dS"),
    ],
)
def test_malformed_terms_are_refused(energy, inner, fault):
    with pytest.raises(nm.InputError, match=fault):
        nm.Problem(two_powers().space, energy=energy, inner=inner)


def test_point_constraint_has_no_error_estimate():
    def pinned(V):
        middle = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
        return [wall(V), fem.dirichletbc(0.0, middle, V)]

    result = nm.solve(two_powers(bcs=pinned))
    assert error(result, 8 * INTERVAL) < 1e-6  # one hump of half the width
    assert (result.morse_index, result.error_estimate) == (1, None)
    assert any("no error estimate" in warning for warning in result.warnings)
    with pytest.raises(nm.InputError, match="accuracy cannot be controlled"):
        nm.solve(two_powers(bcs=pinned), accuracy=1e-6)


@pytest.mark.parametrize(("coupling", "energy", "alive"), [(3, DISK / 2, 2), (0.5, DISK, 1)])
@pytest.mark.slow
def test_coupled_system(coupling, energy, alive):
    result = nm.solve(coupled(pairs_on_disk(20), coupling))
    assert error(result, energy) < min(1e-5, result.error_estimate)
    assert result.morse_index == 1
    assert sum(height > 1e-4 for height in heights(result)) == alive


@pytest.mark.slow
def test_large_system_takes_multigrid():
    result = nm.solve(coupled(pairs_on_disk(52), 3), starts=1)
    assert result.dofs > 30_000
    assert result.settings["linear_solver"].endswith("mg")
    assert error(result, DISK / 2) < 1e-7
    assert result.morse_index == 1
    assert result.iterations < 30


@pytest.mark.parametrize(
    ("coupling", "initial", "saddle", "ground"),
    [(3, ["1 - x^2", 0], 1, 1 / 2), (0.5, ["1 - x^2", "1 - x^2"], 4 / 3, 1)],
)
def test_system_escapes_from_a_saddle(coupling, initial, saddle, ground):
    V = fem.functionspace(nm.domains.interval(60), ("Lagrange", 2, (2,)))
    stuck = nm.solve(coupled(V, coupling), initial=initial, verify=False)
    assert error(stuck, saddle * INTERVAL) < 1e-6
    freed = nm.solve(coupled(V, coupling), initial=initial)
    assert error(freed, ground * INTERVAL) < 1e-6
    assert freed.morse_index == 1


@pytest.mark.slow
def test_mixed_degrees_with_a_condition_on_one_component():
    """The free component takes the constant √mass, whose energy is mass²/2."""
    result = nm.solve(coupled(mixed_on_interval(), 0.5, held=[0], mass=0.5))
    assert error(result, 0.125) < 1e-10
    assert heights(result) == approx([0, 0.5**0.5], abs=1e-6)
    assert result.error_estimate < 1e-10


@pytest.mark.lengthy
@pytest.mark.slow
def test_sweep_of_a_system_changes_branch():
    V, couplings = mixed_on_interval(), [0.25, 0.75, 2, 3]
    points = nm.sweep(lambda b: coupled(V, b), couplings, parameter="b")
    for point, b in zip(points, couplings, strict=True):
        exact = min(1, 2 / (1 + b)) * INTERVAL
        assert error(point.result, exact) < min(1e-6, point.result.error_estimate)
        assert point.result.morse_index == 1


@pytest.mark.parametrize(
    "problem",
    [lambda: coupled(mixed_on_interval(), 3), lambda: coupled(pairs_on_disk(8), 3)],
    ids=["mixed", "vector"],
)
def test_system_is_written_loaded_and_restarted(problem, shared_tmp):
    result = nm.solve(problem(), starts=1, out=shared_tmp)
    loaded = nm.load(shared_tmp)
    assert (loaded.energy, heights(loaded)) == (result.energy, approx(heights(result)))
    assert (shared_tmp / "solution.xdmf").read_text().count("<Attribute ") == 2
    again = nm.solve(problem(), restart=shared_tmp)
    assert again.iterations == 0
    assert error(again, result.energy) < 1e-12


@pytest.mark.slow
def test_tags_and_functions_reach_the_error_estimate(layered_energy):
    result = nm.solve(layered(4))
    found = error(result, layered_energy)
    assert found < result.error_estimate < 10 * found < 1e-4
    assert result.morse_index == 1


@pytest.mark.slow
def test_tags_and_functions_follow_refinement(layered_energy, shared_tmp):
    result = nm.solve(layered(2), accuracy=1e-8, starts=1, out=shared_tmp)
    assert error(result, layered_energy) < result.error_estimate < 1e-8
    assert len(result.adaptation) > 1
    assert error(nm.solve(layered(4), restart=shared_tmp), layered_energy) < 1e-5


def interpolated_square(mesh):
    g = fem.Function(fem.functionspace(mesh, ("Lagrange", 2)))
    g.interpolate(lambda x: x[0] ** 2)
    return g


WEIGHTED = HENON["interval", 3, 2].energy
COEFFICIENTS = {
    "number": (lambda mesh: 4, INTERVAL / 4),
    "formula": (lambda mesh: "x^2", WEIGHTED),
    "UFL": (lambda mesh: ufl.SpatialCoordinate(mesh)[0] ** 2, WEIGHTED),
    "Function": (interpolated_square, WEIGHTED),
    "numpy callable": (lambda mesh: lambda x: np.square(x[0]), WEIGHTED),
    "UFL callable": (lambda mesh: lambda x: ufl.dot(x, x), WEIGHTED),
}


@pytest.mark.parametrize("kind", COEFFICIENTS)
def test_kinds_of_coefficient(kind):
    mesh, (coefficient, exact) = nm.domains.interval(100), COEFFICIENTS[kind]
    result = nm.solve(nm.power(mesh, 3, g=coefficient(mesh)))
    assert error(result, exact) < result.error_estimate < 1e-5


@pytest.mark.parametrize(
    ("nonlinearity", "potential", "options"),
    [
        ("(1 + x^2)*u^3", "(1 + x^2)*u^4/4", {}),
        ("2*(u^3 - u^5/9) + abs(u)^0.5*u", "u^4/2 - u^6/27 + abs(u)^2.5/2.5", {}),
        ("0.5*exp(u)", "0.5*(exp(u) - 1)", {"stable": True}),
        ("9*u^3/(1 + u^2)", "4.5*(u^2 - log(1 + u^2))", {"accuracy": 1e-8}),
        ("max(u - 1, 0)^2 + 0.1", "max(u - 1, 0)^3/3 + 0.1*u", {}),
        (lambda u: u * ufl.tanh(u * u), lambda u: ufl.ln(ufl.cosh(u * u)) / 2, {"mass": 2}),
    ],
)
def test_nonlinearity_is_the_derivative_of_a_potential(nonlinearity, potential, options):
    mesh, options = nm.domains.interval(32), dict(options)
    mass = options.pop("mass", None)
    by_force = nm.solve(nm.general(mesh, nonlinearity=nonlinearity, mass=mass), **options)
    by_potential = nm.solve(nm.general(mesh, potential, mass=mass), **options)
    assert by_force.energy == pytest.approx(by_potential.energy, rel=1e-10)
    assert by_force.morse_index == by_potential.morse_index


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({}, "either a potential"),
        ({"potential": "u^4", "nonlinearity": "u^3"}, "not both"),
        ({"nonlinearity": lambda u: u * u.dx(0)}, "no potential"),
    ],
)
def test_general_needs_one_local_term(given, cause):
    with pytest.raises(nm.InputError, match=cause):
        nm.general(nm.domains.interval(8), **given)
