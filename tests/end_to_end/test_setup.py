"""The set-up's choice of an environment, with a mock conda, and the lists of packages."""

import os
import re
import shutil
import subprocess
import sys

import pytest
from places import ROOT

import nmom_fem

pytestmark = pytest.mark.serial

TOOLS = "bash cat cksum chmod dirname env head ln mkdir readlink rm sed touch uname"
# Notes its name and command, and makes an environment whose Python agrees to everything.
MOCK_CONDA = """#!/bin/sh
echo "${0##*/} $1" >>calls
while [ "$1" != --prefix ]; do shift; done
mkdir -p "$2/bin" && echo '#!/bin/sh' >"$2/bin/python3" && chmod +x "$2/bin/python3"
[ ! -e break ] || { rm break; touch "$2/litter"; exit 1; }
"""


class Checkout:
    """The set-up's files on a machine with no Python, and with the given package managers."""

    def __init__(self, folder, *managers):
        self.folder, self.bin = folder, folder / "bin"
        for name in ("scripts", "pins", "docker"):
            shutil.copytree(ROOT / name, folder / name)
        for name in ("pyproject.toml", "requirements.txt"):
            shutil.copy(ROOT / name, folder)
        self.bin.mkdir()
        for tool in TOOLS.split():
            (self.bin / tool).symlink_to(shutil.which(tool))
        for manager in managers:
            self.add_program(manager, MOCK_CONDA)

    def add_program(self, name, text):
        (self.bin / name).write_text(text)
        (self.bin / name).chmod(0o755)

    def set_up(self, **env):
        env = {"PATH": str(self.bin), "HOME": str(self.folder)} | env
        command = [self.folder / "scripts/setup.sh"]
        return subprocess.run(command, env=env, capture_output=True, text=True, timeout=60)

    def choose(self, **env):
        return os.path.relpath(self.set_up(**env).stdout.strip(), self.folder)

    def list_calls(self):
        calls = self.folder / "calls"
        return calls.read_text().splitlines() if calls.exists() else []


@pytest.mark.parametrize("managers", [["micromamba", "conda"], ["mamba", "conda"], ["conda"]])
def test_any_conda_makes_the_environment_once(tmp_path, managers):
    checkout = Checkout(tmp_path, *managers)
    assert checkout.choose() == ".envs/mpich/bin/python3"
    assert (tmp_path / ".venv").samefile(tmp_path / ".envs/mpich")
    for manager in managers:
        (checkout.bin / manager).unlink()
    assert checkout.choose() == ".envs/mpich/bin/python3"
    assert checkout.list_calls() == [f"{managers[0]} create"]


def test_an_active_environment_comes_first(tmp_path):
    checkout = Checkout(tmp_path, "conda")
    checkout.add_program("python3", '#!/bin/sh\ncase "$2" in *sys.executable*) echo "$0";; esac')
    assert checkout.choose() == "bin/python3"
    assert checkout.list_calls() == []


def test_without_a_conda_it_turns_to_the_wheels(tmp_path):
    done = Checkout(tmp_path).set_up()
    assert done.returncode == 1
    assert re.search("No Python of 3.12|wheels for x86-64 Linux only", done.stderr)


def test_conda_is_not_used_where_its_compiler_would_fail(tmp_path):
    checkout = Checkout(tmp_path / "my work", "conda")
    assert "move the checkout. Until then the wheels are used" in checkout.set_up().stderr
    assert "move the checkout" in checkout.set_up(NMOM_BUILD="mpich").stderr
    assert checkout.list_calls() == []


def test_an_interrupted_environment_is_made_anew(tmp_path):
    checkout = Checkout(tmp_path, "conda")
    (tmp_path / "break").touch()
    assert checkout.set_up().returncode == 1
    assert checkout.choose() == ".envs/mpich/bin/python3"
    assert not (tmp_path / ".venv/litter").exists()


def test_new_pins_update_the_environment_in_place(tmp_path):
    checkout = Checkout(tmp_path, "conda")
    checkout.set_up()
    for name, line in [("pins/mpich.txt", "new=1=0"), ("docker/environment.yml", "  - new")]:
        with (tmp_path / name).open("a") as wishes:
            print(line, file=wishes)
    checkout.set_up()
    assert checkout.list_calls() == ["conda create", "conda install"]


def test_a_named_build_does_not_become_the_default(tmp_path):
    checkout = Checkout(tmp_path, "conda")
    checkout.set_up()
    assert checkout.choose(NMOM_BUILD="openmpi") == ".envs/openmpi/bin/python3"
    assert (tmp_path / ".venv").samefile(tmp_path / ".envs/mpich")
    assert "must be mpich, openmpi or wheels" in checkout.set_up(NMOM_BUILD="intel").stderr


def test_the_users_own_venv_is_left_alone(tmp_path):
    checkout = Checkout(tmp_path, "conda")
    (tmp_path / ".venv/mine").mkdir(parents=True)
    assert "Your .venv is left as it is" in checkout.set_up().stderr
    assert [path.name for path in (tmp_path / ".venv").iterdir()] == ["mine"]


def test_a_venv_without_pip_is_not_replaced_by_the_wheels(tmp_path):
    checkout = Checkout(tmp_path)
    (tmp_path / ".venv/mine").mkdir(parents=True)
    checkout.add_program("base", '#!/bin/sh\n[ "$2" != venv ] || echo "$5" >calls')
    (tmp_path / "scripts/find_python.sh").write_text(f"#!/bin/sh\necho {checkout.bin}/base")
    checkout.set_up()
    assert checkout.list_calls() == [str(tmp_path / ".envs/wheels")]
    assert [path.name for path in (tmp_path / ".venv").iterdir()] == ["mine"]


def test_the_users_own_link_stays(tmp_path):
    checkout = Checkout(tmp_path, "conda")
    (tmp_path / ".venv").symlink_to("bin")
    assert checkout.choose() == ".envs/mpich/bin/python3"
    assert (tmp_path / ".venv").samefile(checkout.bin)


@pytest.fixture
def scripts(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")


@pytest.mark.usefixtures("scripts")
def test_pip_is_kept_off_condas_packages(tmp_path, monkeypatch):
    from add_missing import hold_conda_packages, list_missing
    from requirements import list_requirements

    for name, installer in [("theirs", "conda"), ("ours", "pip")]:
        record = tmp_path / f"lib/{name}-1.5.dist-info"
        record.mkdir(parents=True)
        (record / "METADATA").write_text(f"Name: {name}\nVersion: 1.5\n")
        (record / "INSTALLER").write_text(installer)
    (tmp_path / "conda-meta").mkdir()
    (tmp_path / "conda-meta/gmsh-4.15.0-0.json").touch()
    monkeypatch.syspath_prepend(tmp_path / "lib")
    monkeypatch.setattr(sys, "prefix", str(tmp_path))
    monkeypatch.setattr(sys, "base_prefix", str(tmp_path))
    monkeypatch.setattr("add_missing.is_installed", lambda _: False)

    assert hold_conda_packages() == "theirs==1.5\n"
    assert "numpy>=2" in list_missing([])
    assert not [name for name in list_missing(["dev"]) if name.startswith("gmsh")]
    assert "gmsh" not in list_requirements("dev")


def read_names(path, pattern):
    return {name.lower() for name in re.findall(pattern, (ROOT / path).read_text(), re.M)}


@pytest.mark.usefixtures("scripts")
def test_every_list_of_packages_has_what_the_project_needs():
    from requirements import EXTRAS, list_conda_requirements, list_requirements

    assert set(list_requirements(*EXTRAS)) <= read_names("requirements.txt", r"^(.*)==")
    with_tools = set(list_conda_requirements(*(set(EXTRAS) - {"wheels"})))
    for mpi in ("mpich", "openmpi"):
        assert with_tools | {mpi} <= read_names(f"pins/{mpi}.txt", r"^([\w.-]+)=[^=/]+=[^=/]+$")
    for path in ("docker/environment.yml", "recipe/recipe.yaml"):
        listed = read_names(path, r"^ +- (.*)")
        wanted = map("".join, list_conda_requirements("gmsh").items())
        assert set(wanted) <= {line.replace(" ", "") for line in listed}, path


def test_the_recipe_has_the_packages_version():
    assert read_names("recipe/recipe.yaml", r"^  version: (.*)") == {nmom_fem.__version__}
