"""What cannot be solved is refused on every rank, with its cause."""

import pytest

import nmom_fem as nm


def on_square(**parameters):
    return nm.power(nm.domains.square(8), **{"p": 3} | parameters)


PROBLEMS = {
    "p must be above 1": lambda: on_square(p=1),
    "p must be a finite": lambda: on_square(p=float("nan")),
    "subcritical": lambda: nm.henon(nm.domains.cube(2), p=5),
    "l must be at least 0": lambda: nm.henon(nm.domains.square(8), 3, -0.5),
    "g is nowhere positive": lambda: on_square(g=-1),
    "g is not finite": lambda: on_square(g="sqrt(x)"),
    r"no boundary 'up'.*left \(1\), right": lambda: on_square(dirichlet="left,up"),
    "no interior node": lambda: nm.power(nm.domains.square(1), 3, degree=1),
    "GB of memory": lambda: nm.henon(nm.domains.cube(100_000), 3),
    "degree must be": lambda: on_square(degree=0),
    "cell type": lambda: nm.henon(nm.domains.square(4, cell_type="hexahedron"), 3),
    "no stable solution was found.*past the fold": lambda: nm.general(
        nm.domains.interval(), "0.88*exp(u)"
    ),
    "no ground state that decays.*was found.*spreads": lambda: nm.power(nm.domains.line(), 3, a=0),
    "no solution that decays.*a is negative": lambda: nm.power(nm.domains.line(), 3, a=-1),
    "the solution collapses": lambda: nm.power(nm.domains.ball(radial=3), 5, a=-2.3),
    "the condensate collapses": lambda: nm.gpe(nm.domains.plane(8), interaction=-6),
    "as fast as the trap": lambda: nm.gpe(nm.domains.plane(8), interaction=100, rotation=1),
    "assumption A1": lambda: nm.general(nm.domains.interval(8), "x^2"),
}
OPTIONS = {
    "initial guess is zero": {"initial": "0"},
    "initial guess is not finite": {"initial": "1/x"},
    "did you mean accuracy": {"acuracy": 1e-6},
    "method must be one of": {"method": "gradient"},
    "tol must be positive": {"tol": 0},
    "rho must be": {"rho": 1},
    "only steepest and lmm": {"step": 0.1},
    "accuracy needs the error estimate": {"accuracy": 1e-6, "verify": False},
    "give only one": {"initial": "1", "starts": 4},
    "limit is 1e-06 GB": {"memory_limit": 1e-6},
    "PETSc cannot set up": {"petsc_options": {"pc_type": "nonsense"}},
}


@pytest.mark.parametrize("cause", PROBLEMS)
def test_problem_is_refused(cause):
    with pytest.raises(nm.InputError, match=cause):
        nm.solve(PROBLEMS[cause]())


@pytest.mark.parametrize("cause", OPTIONS)
def test_option_is_refused(cause):
    with pytest.raises(nm.InputError, match=cause):
        nm.solve(on_square(), **OPTIONS[cause])


def test_a_just_above_the_limit_is_solved():
    result = nm.solve(on_square(a=-4.9), verify=False)
    assert result.converged
    assert 0 < result.energy < 1e-2
