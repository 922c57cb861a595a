"""The manual's commands and Python run as printed, its links hold, and its site builds."""

import json
import re
import runpy
import shlex
import shutil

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
    "page",
    [
        "python",
        "parallel",
        "branches",
        *(pytest.param(page, marks=pytest.mark.slow) for page in ("functionals", "nonlocal")),
    ],
)
def test_python_of_page_runs(page, tmp_path):
    followed(f"docs/{page}.md", tmp_path, commands=False)


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    "page",
    [
        *("equations", "formulas", "sources", "indefinite", "whole-space", "radial"),
        *("condensates", "branches", "barriers", "dynamics", "nonlocal", "resuming"),
    ],
)
@pytest.mark.exhaustive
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


def test_gallery_has_every_demo():
    demos = {path.stem for path in ROOT.glob("demos/*.py")} - {"common"}
    page = (ROOT / "docs/gallery.md").read_text()
    assert set(re.findall(r"\(images/gallery/(\w+)\.png\)", page)) == demos
    assert set(re.findall(r"\(\.\./demos/(\w+)\.py\)", page)) >= demos
    assert set(runpy.run_path(str(ROOT / "scripts/manual/gallery.py"))["PANELS"]) == demos


@pytest.fixture
def checkout(tmp_path):
    """A copy of what the site is made from."""
    for folder in ("docs", "demos", "scripts"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    for name in ("mkdocs.yml", "README.md", "CONTRIBUTING.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    return tmp_path


@pytest.mark.slow
def test_site_loads_nothing_from_the_network(checkout):
    done = launch.run(["-m", "mkdocs", "build"], cwd=checkout)
    assert done.returncode == 0, done.stderr
    pages = "".join(page.read_text() for page in checkout.glob("build/site/**/*.html"))
    loaded = re.findall(r'<(?:link|script|img)\b[^>]*\b(?:href|src)="([^"]*)"', pages)
    assert loaded and not [address for address in loaded if "//" in address]


@pytest.mark.slow
def test_site_refuses_what_is_broken(checkout):
    faults = {
        "docs/search.md": "[a](no-page.md) [b](method.md#no-anchor) [c](../demos/no_demo.py)",
        "README.md": '[d](CONTRIBUTING.md#no-rule) <img src="docs/no.png" width="9" alt="e">',
        "docs/no-group.md": "# In no group",
    }
    for name, text in faults.items():
        with (checkout / name).open("a") as page:
            print(f"\n{text}", file=page)
    done = launch.run(["-m", "mkdocs", "build"], cwd=checkout)
    assert done.returncode != 0
    for fault in ("no-page.md", "#no-anchor", "no_demo.py", "#no-rule", "no.png", "no-group.md"):
        assert fault in done.stderr
    assert "6 warnings" in done.stdout + done.stderr
