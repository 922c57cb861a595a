"""The manual's commands and Python run as printed, and its links lead somewhere."""

import json
import re
import shlex

import launch
import pytest
from exact import HENON
from places import ROOT
from pytest import approx

from nmom_fem.cli.parser import parse

pytestmark = pytest.mark.serial
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
COMMAND = re.compile(r"^(?:mpirun -n (\d+) )?nmom-fem (.*)", re.M)


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.M | re.S)


def followed(page, folder, *, commands=True):
    """Do what the page shows, in order, and return what each step printed."""
    runs = []
    for language, text in blocks(ROOT / page):
        if language == "geo":
            (folder / "plate.geo").write_text(text)
        elif language == "python":
            runs.append(launch.run(["-c", text], ranks=2 if "MPI" in text else 1, cwd=folder))
        elif language == "sh" and commands:
            for ranks, words in COMMAND.findall(text):
                runs.append(launch.cli(*shlex.split(words), ranks=int(ranks or 1), cwd=folder))
    assert runs
    for done in runs:
        assert done.returncode == 0, done.stderr
    return [done.stdout for done in runs]


def energy_in(text):
    return float(re.search(r"energy +([\d.]+)", text)[1])


@pytest.mark.parametrize("commands", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_readme(commands, tmp_path):
    script, *_ = followed("README.md", tmp_path, commands=commands)
    assert energy_in(script) == approx(HENON["disk", 3, 1].energy, rel=1e-5)


@pytest.mark.slow
def test_tutorial(tmp_path):
    first, accurate, *_ = followed("docs/tutorial.md", tmp_path)
    shown = next(text for kind, text in blocks(ROOT / "docs/tutorial.md") if kind == "text")
    assert energy_in(first) == approx(energy_in(shown), rel=1e-9)
    assert energy_in(accurate) == approx(energy_in(first), rel=1e-5)
    points = json.loads((tmp_path / "results/sweep/sweep.json").read_text())["results"]
    assert all((point["asymmetry"] > 0) == (point["value"] > 1.2) for point in points)


@pytest.mark.parametrize(
    "page", ["python", "parallel", "branches", pytest.param("functionals", marks=pytest.mark.slow)]
)
def test_python_of_page_runs(page, tmp_path):
    followed(f"docs/{page}.md", tmp_path, commands=False)


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    "page",
    ["formulas", "sources", "indefinite", "whole-space", "radial", "condensates", "branches"],
)
def test_commands_of_page_run(page, tmp_path):
    for summary in followed(f"docs/{page}.md", tmp_path):
        assert "NOT CONVERGED" not in summary


def test_every_command_parses():
    texts = [text for page in PAGES for kind, text in blocks(page) if kind in ("sh", "")]
    commands = [words for text in texts for _, words in COMMAND.findall(text)]
    assert len(commands) > 10
    for words in commands:
        parse(shlex.split(words, comments=True))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"
