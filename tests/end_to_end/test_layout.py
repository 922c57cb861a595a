"""Imports point one way, only `problem` knows its parts, and the manual names what there is."""

import ast
import re

import pytest
from places import ROOT

import nmom_fem as nm

pytestmark = pytest.mark.serial
ARCHITECTURE = (ROOT / "docs/architecture.md").read_text()
FIRST_SECTION = ARCHITECTURE.partition("\n## ")[0]
LAYERS = re.findall(r"^\| `([a-z]+)` \| [A-Z]", FIRST_SECTION, re.M)


def imported_packages(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("nmom_fem."):
            yield node.module.split(".")[1]


def test_every_package_is_documented():
    assert set(LAYERS) == {path.parent.name for path in ROOT.glob("nmom_fem/*/__init__.py")}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    above = set(LAYERS[: LAYERS.index(layer)])
    for path in (ROOT / "nmom_fem" / layer).rglob("*.py"):
        assert not above & set(imported_packages(path)), path


def list_kinds_of_parts():
    """The names of the classes of terms, fields, geometries and constraints."""
    modules = [
        "terms/*.py",
        "fields.py",
        "constraints.py",
        "geometry/coordinates.py",
        "geometry/extent.py",
    ]
    texts = [
        path.read_text() for name in modules for path in (ROOT / "nmom_fem/problem").glob(name)
    ]
    return set(re.findall(r"^class (\w+)", "\n".join(texts), re.M))


def find_questions(source):
    """The places where code asks which part a problem has: by class, by label or by name."""
    kinds = list_kinds_of_parts() | {"is_whole_space", "radial_dimension", "true_dimension"}
    labels = {"box", "core", "radial", "equation", "rotation"}
    for node in ast.walk(ast.parse(source)):
        if getattr(node, "id", getattr(node, "attr", getattr(node, "name", None))) in kinds:
            yield ast.unparse(node)
        elif isinstance(node, ast.Subscript | ast.Compare | ast.Call):
            text = ast.unparse(node)
            has_label = any(repr(label) in text for label in labels)
            is_lookup = has_label and re.search(r"\b(source|description|problem)\b", text)
            is_test = re.match(r"(isinstance|type|hasattr)\(.*(field|geometry|constr|term)", text)
            yield from [text] if is_lookup or is_test else []


@pytest.mark.parametrize("layer", ["solver", "analysis", "studies"])
def test_nothing_asks_which_parts_a_problem_has(layer):
    for path in (ROOT / "nmom_fem" / layer).rglob("*.py"):
        assert list(find_questions(path.read_text())) == [], path


@pytest.mark.parametrize(
    "question",
    [
        "from nmom_fem.problem.fields import ComplexField",
        "tagged.is_whole_space(mesh)",
        "'box' in mesh.labels.source",
        "problem.description['equation'] == 'gpe'",
        "type(problem.field).__name__",
    ],
)
def test_such_a_question_would_be_noticed(question):
    assert list(find_questions(question))


def test_architecture_names_files_that_exist():
    for name in re.findall(r"`([\w/]+/\w*(?:\.py)?)`", ARCHITECTURE):
        folders = (ROOT, ROOT / "nmom_fem", ROOT / "nmom_fem/problem")
        assert any((folder / name).exists() for folder in folders), name


@pytest.mark.parametrize("name", nm.__all__)
def test_public_name_exists_and_is_documented(name):
    assert getattr(nm, name)
    assert f"`{name}" in (ROOT / "docs/python.md").read_text()
