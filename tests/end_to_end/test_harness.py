"""The suite itself must not pass, or hang, when one rank fails."""

import re
import shutil
import tomllib
from pathlib import Path

import pytest
from launch import run
from mpi4py import MPI
from places import TESTS


def run_suite(folder: Path, body: str, *options: str):
    for name in ("conftest.py", "support/lockstep.py"):
        shutil.copy(TESTS / name, folder)
    (folder / "test_it.py").write_text(
        f"from mpi4py.MPI import COMM_WORLD as comm\ndef test_it():\n    {body}\n"
    )
    env = {
        "NMOM_TEST_GRACE_SECONDS": 1,
        "PYTEST_ADDOPTS": None,
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": 1,
    }
    args = ["-m", "pytest", "-q", "-p", "pytest_timeout", *options]
    return run(args, ranks=2, timeout=100, env=env, cwd=folder)


def test_shared_tmp_is_one_folder(shared_tmp):
    assert len(set(MPI.COMM_WORLD.allgather(shared_tmp))) == 1
    assert list(shared_tmp.iterdir()) == []


@pytest.mark.serial
@pytest.mark.parametrize("then", ["pass", "comm.Barrier()"], ids=["others go on", "others wait"])
def test_a_failure_on_one_rank_is_reported_and_fails_the_run(tmp_path, then):
    done = run_suite(tmp_path, f"assert comm.rank == 0; {then}")
    assert done.returncode != 0
    assert "On rank 1:" in done.stdout + done.stderr
    assert "assert 1 == 0" in done.stdout + done.stderr
    assert "passed" not in done.stdout


@pytest.mark.serial
def test_a_deadlock_times_out_and_shows_where(tmp_path):
    done = run_suite(tmp_path, "comm.recv()", "--timeout", "0.1")
    assert done.returncode != 0
    assert 'test_it.py", line 3 in test_it' in done.stderr


@pytest.mark.serial
def test_every_declared_dependency_is_pinned():
    project = tomllib.loads((TESTS.parent / "pyproject.toml").read_text())["project"]
    groups = [project["dependencies"], *project["optional-dependencies"].values()]
    declared = {re.match(r"[\w-]+", line)[0] for group in groups for line in group}
    pins = (TESTS.parent / "requirements.txt").read_text()
    assert declared <= set(re.findall(r"^([\w-]+)==", pins, re.MULTILINE))
