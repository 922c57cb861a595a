import math
import time

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_unit_interval
from ffcx.compiler import compile_ufl_objects
from ffcx.options import get_options
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from ufl.algorithms.analysis import has_type

from nmom_fem.errors import InputError
from nmom_fem.problem.formula.syntax import MAX_DEPTH
from nmom_fem.problem.formula.tokens import MAX_LENGTH
from nmom_fem.problem.formula.translation import check_formula, formula_to_ufl

POINT = X, Y, Z = 0.3, -0.7, 1.9
R = math.hypot(*POINT)


def space(cell="tetrahedron", dimension=3):
    return ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dimension,)))


def value(text):
    return float(formula_to_ufl(text, space(), name="g")(POINT))


def refusal(text):
    with pytest.raises(InputError) as caught:
        check_formula(text, name="g")
    return str(caught.value)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -(X**2)),
        ("2^-1", 0.5),
        ("2^3^2", 512),
        ("2**-x**2", 2 ** -(X**2)),
        ("1 - x - y - z", 1 - X - Y - Z),
        ("x/y/z*2", X / Y / Z * 2),
        ("1/2*x", X / 2),
        ("y^3 + y^-3 + y^17", Y**3 + Y**-3 + Y**17),
        ("r + r^2 + r^3 + r^-2 + r^0.5", R + R**2 + R**3 + R**-2 + R**0.5),
        ("e^x + pi + 2e-1 + .5 + 3.", math.exp(X) + math.pi + 3.7),
        ("−x × 2 – 1e−1 · π", -2 * X - 0.1 * math.pi),
        ("-x² + y⁻¹", -(X**2) + 1 / Y),
        ("\ufeff1\xa0+\tx\r\n", 1 + X),
        ("x.^2 + 2.^y.*z./x + 1./z", X**2 + 2**Y * Z / X + 1 / Z),
        ("np.sin(np.pi*x) + math.exp(y)", math.sin(math.pi * X) + math.exp(Y)),
        ("numpy.arctan2(y, x) + np.maximum(y, 0)", math.atan2(Y, X)),
        ("0 < x < 1", 1),
        ("-1 < z < 1.5", 0),
        ("1 > x > 0.5", 0),
        ("x + 1 ≥ 1", 1),
        ("(x == 0.3) + 2*(x != 0.3) + 4*(1 <= 1)", 5),
        ("(y > 0)*sqrt(y) + 2", 2),
        ("(x > 0)/4", 0.25),
        ("max(0,5) + min(x, 0, y) + max(1, 2, x)", 7 + Y),
        ("abs(y)^2.5 + sign(y) + sign(0*x)", 0.7**2.5 - 1),
        ("abs(abs(y)) + abs(1*abs(y))", 1.4),
        ("atan2(y, x) + pow(x, y)", math.atan2(Y, X) + X**Y),
        ("ln(x) + log10(z) + sech(y)", math.log(X) + math.log10(Z) + 1 / math.cosh(Y)),
    ],
)
def test_a_formula_means_what_it_does_on_paper(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-14)


def test_functions_agree_on_numbers_and_on_coordinates():
    trigonometric = ["sin", "cos", "tan", "asin", "acos", "atan"]
    for name in [*trigonometric, "sinh", "cosh", "tanh", "exp", "log", "sqrt", "erf"]:
        assert value(f"{name}(x)") == value(f"{name}({X})") == getattr(math, name)(X)


@pytest.mark.parametrize(
    ("text", "place", "words"),
    [
        ("1 + 2x", 5, "2*x"),
        ("(x)(y)", 3, "lacks an operator"),
        ("x(1-x)", 0, "x*(...)"),
        ("xy", 0, "x*y"),
        ("0,5*x", 1, "0.5"),
        ("sin(0,5)", 5, "0.5"),
        ("max(x, 0,5)", 8, "0.5"),
        ("1 000", 2, "no spaces"),
        ("|x|^2", 0, "abs"),
        ("cos(theta)", 4, "atan2(y, x)"),
        ("cos(2*θ)", 6, "atan2(y, x)"),
        ("special.erf(x)", 7, "name alone"),
        ("sin x", 4, "sin(...)"),
        ("Sin(x)", 0, "unknown function"),
        ("atan2(x)", 0, "takes 2"),
        ("2*(x + 1", 2, "never closed"),
        ("x + 1)", 5, "never opened"),
        ("x +", 3, "ends"),
        ("x²^3", 2, "two exponents"),
        ("u^2", 0, "potential"),
        ("__import__('os')", 11, "unexpected character"),
        ("x + 1/0", 5, "finite"),
        ("1/(0*x)", 1, "finite"),
        ("9^9^9", 1, "finite"),
        ("sqrt(-1)", 0, "finite"),
        ("(-8)^(1/3)", 4, "finite"),
        ("(-2)^x", 4, "finite"),
        ("1e999", 0, "finite"),
        ("1e-999", 0, "too small"),
    ],
)
def test_a_mistake_shows_its_place(text, place, words):
    message = refusal(text)
    heading, shown, caret = message.splitlines()[:3]
    assert "for g" in heading
    assert words in message
    assert caret.index("^") - shown.index(text) == place


def test_a_coordinate_that_the_mesh_lacks_is_named():
    with pytest.raises(InputError, match="uses z, a coordinate that this 2D mesh lacks"):
        formula_to_ufl("x + z", space("triangle", 2), name="a")
    assert formula_to_ufl("r", space("triangle", 2), name="a")((3.0, 4.0)) == 5


def test_small_integer_powers_need_no_pow_and_no_root():
    expression = formula_to_ufl("r^2 + r^4 + y^5 + x^-2", space(), name="g")
    assert not has_type(expression, ufl.classes.Power)
    assert not has_type(expression, ufl.classes.Sqrt)


def test_limits_are_stated_and_refused_quickly():
    start = time.process_time()
    assert "empty" in refusal(" ")
    assert str(MAX_LENGTH) in refusal("x+" * 10**6 + "x")
    for text in ("(" * 900 + "x" + ")" * 900, "x^" * 900 + "x", "sin(" * 400):
        assert f"deeper than {MAX_DEPTH}" in refusal(text)
    assert time.process_time() - start < 1


@pytest.mark.parametrize("pattern", ["tanh({})", "({})^16", "u/({})", "(1+u*{})", "{}+u", "{}*u"])
def test_the_largest_formulas_survive_two_derivatives_and_ffcx(pattern):
    domain = space("interval", 1)
    u = ufl.Coefficient(ufl.FunctionSpace(domain, basix.ufl.element("Lagrange", "interval", 1)))
    texts = ["u"]
    while len(texts[-1]) <= MAX_LENGTH:
        texts.append(pattern.format(texts[-1]))
    candidates = texts[-2:-1] if pattern.startswith("{}") else texts[MAX_DEPTH::-1]
    largest = next(text for text in candidates if is_accepted(text))
    energy = (formula_to_ufl(largest, domain, name="F", u=u) + u**4) * ufl.dx(degree=2)
    hessian = ufl.derivative(ufl.derivative(energy, u), u)
    assert "tabulate_tensor" in str(compile_ufl_objects([hessian], options=get_options()))


def is_accepted(text):
    try:
        check_formula(text, name="F", allow_u=True)
    except InputError:
        return False
    return True


def test_compiled_second_derivatives_are_right_at_either_sign_and_at_zero():
    mesh = create_unit_interval(MPI.COMM_WORLD, 6)
    level = fem.Constant(mesh, 0.0)
    u = ufl.variable(level)
    text = "abs(u)^2.5 + max(u,0)^4 + u^4/4 + (u>0)*u^3.5 + abs(u)^2 + sign(x+1)/(2*sign(x+1))*u^2"
    potential = formula_to_ufl(text, mesh, name="potential", u=u)
    form = fem.form(ufl.diff(ufl.diff(potential, u), u) * ufl.dx(mesh, degree=1))
    for at in (-2.0, 0.0, 1.5):
        level.value = at
        plus = max(at, 0)
        exact = 3.75 * abs(at) ** 0.5 + 12 * plus**2 + 3 * at**2 + 8.75 * plus**1.5 + 3
        assert mesh.comm.allreduce(fem.assemble_scalar(form)) == pytest.approx(exact, rel=1e-13)


def longer(formulas):
    return st.one_of(
        st.tuples(formulas, st.sampled_from(["+", "-", "*", "/"]), formulas).map(" ".join),
        st.tuples(st.sampled_from(["-", "sin", "atan", "abs", ""]), formulas).map(
            lambda parts: "{}({})".format(*parts)
        ),
        st.tuples(formulas, st.integers(-3, 5)).map(lambda parts: "({})^{}".format(*parts)),
        st.tuples(formulas, formulas).map(lambda parts: "max({}, {})".format(*parts)),
    )


@settings(derandomize=True, max_examples=200)
@given(st.recursive(st.sampled_from(["x", "y", "z", "r", "2.0", "0.37"]), longer, max_leaves=8))
@pytest.mark.lengthy
def test_random_formulas_have_the_value_that_python_gives_them(text):
    names = {"x": X, "y": Y, "z": Z, "r": R, "sin": math.sin, "atan": math.atan}
    code = text.replace("^", "**")
    try:
        expected = eval(code, names)
        nearby = eval(code, {**names, "x": X * (1 + 1e-12), "r": R * (1 - 1e-12)})
    except ArithmeticError:
        assume(False)
    assume(np.isclose(expected, nearby, rtol=1e-9))  # else rounding decides the value
    assert value(text) == pytest.approx(expected, rel=1e-10, abs=1e-12)


PIECES = [*"xyzure0123456789+-*/^()<>=,. ²−", "sin(", "max(", "sqrt(", "**", "1e308", "pi"]


@settings(derandomize=True, max_examples=400)
@given(
    st.text(st.characters(max_codepoint=0x2300), max_size=20)
    | st.lists(st.sampled_from(PIECES), max_size=10).map("".join)
)
def test_any_text_gives_a_scalar_or_an_input_error(text):
    try:
        assert formula_to_ufl(text, space(), name="g").ufl_shape == ()
    except InputError as error:
        assert str(error).startswith("The formula for g ")
