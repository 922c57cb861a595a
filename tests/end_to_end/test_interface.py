"""The keywords explain themselves, and programs for earlier releases keep working."""

import inspect
import re
import runpy

import launch
import pytest
from places import ROOT, TESTS

import nmom_fem as nm
from nmom_fem.cli.parser import EQUATIONS, parser

pytestmark = pytest.mark.serial
FUNCTIONS = [
    *(f for name in nm.__all__ if inspect.isfunction(f := getattr(nm, name))),
    *(getattr(nm.domains, name) for name in nm.domains.__all__),
    *(getattr(nm.terms, name) for name in nm.terms.__all__),
]


def read_pages(*names):
    return "".join((ROOT / "docs" / name).read_text() for name in names)


def commands(top):
    yield top
    for action in top._actions:
        for command in action.choices.values() if isinstance(action.choices, dict) else []:
            yield from commands(command)


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_help_explains_every_argument(function):
    for name, parameter in inspect.signature(function).parameters.items():
        assert parameter.kind is not parameter.VAR_KEYWORD
        assert parameter.annotation is not parameter.empty
        assert re.search(rf"^{name}: \S", inspect.getdoc(function), re.M), name


def test_manual_has_the_flags_that_exist():
    flags = {flag for each in commands(parser()) for flag in each._option_string_actions}
    pages = read_pages("command-line.md", "equations.md", "studies.md")
    named = set(re.findall(r"--[a-z][a-z-]*", pages))
    assert named == flags - {"-h", "--help", "--version"}


def test_manual_has_the_keywords_that_exist():
    page = read_pages("python.md", "equations.md")
    for function in (nm.solve, nm.branch, *(getattr(nm, name) for name in EQUATIONS)):
        for name in inspect.signature(function).parameters:
            assert re.search(rf"[`( ]{name}[`,=)]", page), name


def test_manual_has_the_keys_of_a_result():
    page = read_pages("result-files.md")
    keys = set(inspect.signature(nm.Result).parameters) - {
        "u",
        "history",
        "frames",
        "potentials",
        "mode_shapes",
    }
    assert keys <= set(re.findall(r"`(\w+)`", page))


@pytest.fixture(scope="module")
def reference():
    """The text under each heading of the Python reference."""
    fill = runpy.run_path(str(ROOT / "scripts/manual/reference.py"))["on_page_markdown"]
    _, *parts = re.split(r"^#+ `?([\w.]+).*", fill(read_pages("reference.md")), flags=re.M)
    return dict(zip(parts[::2], parts[1::2], strict=True))


@pytest.mark.parametrize("function", [*FUNCTIONS, nm.Problem], ids=lambda each: each.__name__)
def test_reference_explains_every_argument(function, reference):
    name = function.__name__
    module = "terms" if name in nm.terms.__all__ else "domains"
    text = reference[name if name in nm.__all__ else f"{module}.{name}"]
    explained = re.findall(r"^- \*\*`(\w+)`\*\* \(`.+?`\): \S", text, re.M)
    assert sorted(explained) == sorted(inspect.signature(function).parameters)


def test_reference_has_the_returned_objects(reference):
    for function in (nm.solve, nm.sweep, nm.critical, nm.branch):
        returned = inspect.signature(function).return_annotation.__name__
        assert "`ax`" in reference[f"{returned}.plot"]
    for name in inspect.signature(nm.Result).parameters:
        assert f"| `{name}` |" in reference["Result"]
    assert {"Result.__call__", "Result.record", "Result.write"} <= set(reference)
    assert "| `multiplicity` |" in "".join(reference.values())


def test_reference_names_no_module_and_no_address(reference):
    assert not re.findall(r"nmom_fem\.\w+| at 0x", "".join(reference.values()))


@pytest.mark.slow
def test_mypy_catches_a_misspelt_keyword(tmp_path):
    program = "import nmom_fem as nm\nnm.solve(nm.henon(nm.domains.disk(), 3, degre=2), acuracy=1)"
    # mypy can crash on the cache that `make lint` leaves, whose settings differ.
    settings = ["--config-file", "", "--cache-dir", tmp_path]
    done = launch.run(["-m", "mypy", "-c", program, *settings], cwd=ROOT)
    assert 'argument "degre"' in done.stdout and 'argument "acuracy"' in done.stdout


@pytest.mark.parametrize("release", ["0_1", "0_2", pytest.param("0_3", marks=pytest.mark.slow)])
def test_program_for_release(release, tmp_path):
    done = launch.run([TESTS / "samples" / "programs" / f"release_{release}.py"], cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout == "all is as it was\n"
