"""The keywords explain themselves, and programs for earlier releases keep working."""

import inspect
import re

import launch
import pytest
from places import ROOT, TESTS

import nmom_fem as nm
from nmom_fem.cli.parser import EQUATIONS, parser

pytestmark = pytest.mark.serial
FUNCTIONS = [
    *(f for name in nm.__all__ if inspect.isfunction(f := getattr(nm, name))),
    *(getattr(nm.domains, name) for name in nm.domains.__all__),
]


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
    pages = [(ROOT / "docs" / name).read_text() for name in ("command-line.md", "studies.md")]
    named = set(re.findall(r"--[a-z][a-z-]*", "".join(pages)))
    assert named == flags - {"-h", "--help", "--version"}


def test_manual_has_the_keywords_that_exist():
    page = (ROOT / "docs/python.md").read_text()
    for function in (nm.solve, nm.branch, *(getattr(nm, name) for name in EQUATIONS)):
        for name in inspect.signature(function).parameters:
            assert re.search(rf"[`( ]{name}[`,=)]", page), name


def test_manual_has_the_keys_of_a_result():
    page = (ROOT / "docs/result-files.md").read_text()
    keys = set(inspect.signature(nm.Result).parameters) - {"u", "history"}
    assert keys <= set(re.findall(r"`(\w+)`", page))


@pytest.mark.slow
def test_mypy_catches_a_misspelt_keyword(tmp_path):
    program = "import nmom_fem as nm\nnm.solve(nm.henon(nm.domains.disk(), 3, degre=2), acuracy=1)"
    # mypy can crash on the cache that `make lint` leaves, whose settings differ.
    settings = ["--config-file", "", "--cache-dir", tmp_path]
    done = launch.run(["-m", "mypy", "-c", program, *settings], cwd=ROOT)
    assert 'argument "degre"' in done.stdout and 'argument "acuracy"' in done.stdout


@pytest.mark.parametrize("release", ["0_1", "0_2"])
def test_program_for_release(release, tmp_path):
    done = launch.run([TESTS / "samples" / "programs" / f"release_{release}.py"], cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout == "all is as it was\n"
