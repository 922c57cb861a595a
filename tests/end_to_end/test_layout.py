"""Imports point one way, and the public names are the documented ones."""

import ast
import re

import pytest
from places import ROOT

import nmom_fem as nm

pytestmark = pytest.mark.serial
FIRST_SECTION = (ROOT / "docs/architecture.md").read_text().partition("\n## ")[0]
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


@pytest.mark.parametrize("name", nm.__all__)
def test_public_name_exists_and_is_documented(name):
    assert getattr(nm, name)
    assert f"`{name}" in (ROOT / "docs/python.md").read_text()
