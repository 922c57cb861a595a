"""Killed builds, damaged files, rival jobs and missing tools, in real processes."""

import os
import sys
import time
from pathlib import Path

import pytest
from launch import finish, kill, run, start

from nmom_fem.runtime.forms.flags import describe_added_flags
from nmom_fem.runtime.machine import compiler_command

pytestmark = pytest.mark.serial

INTEGRATE = """
from nmom_fem.runtime.installation.stack import require_stack
require_stack()
import os, ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from nmom_fem.errors import SetupError
from nmom_fem.runtime.forms.jit import compile_form

comm = MPI.COMM_SELF if "ALONE" in os.environ else MPI.COMM_WORLD
x = ufl.SpatialCoordinate(mesh.create_unit_interval(comm, 4))
try:
    outcome = round(comm.allreduce(fem.assemble_scalar(compile_form(6 * x[0] * ufl.dx))), 9)
except SetupError as error:
    outcome = error
os.write(1, f"{outcome}\\n".encode())
"""


class Machine:
    """An empty form cache and temporary folder, and a compiler that the test can hold up."""

    def __init__(self, folder: Path):
        self.folder = folder
        (folder / "tmp").mkdir()
        self.env = {"XDG_CACHE_HOME": folder / "cache", "TMPDIR": folder / "tmp"}

    def integrate(self, ranks=1, prelude="", **env) -> list[str]:
        done = run(["-c", prelude + INTEGRATE], ranks, env=self.env | env)
        assert done.returncode == 0, done.stderr
        return done.stdout.splitlines()

    def compiler(self, before_compiling: str = ":") -> Path:
        """A compiler that signs in, and runs some shell code, each time it is given a form."""
        script = self.folder / "cc"
        script.write_text(
            f'#!/bin/sh\ncase "$*" in *"-c libffcx"*) touch {self.folder}/build.$$; '
            f'{before_compiling};; esac\nexec {" ".join(compiler_command())} "$@"\n'
        )
        script.chmod(0o755)
        return script

    def builds(self) -> int:
        return len(list(self.folder.glob("build.*")))

    def library(self) -> Path:
        (library,) = self.folder.glob("cache/fenics/nmom-fem/*/*.so")
        return library


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


def test_one_rank_builds_for_all_and_later_runs_need_no_compiler(machine):
    assert machine.integrate(ranks=2, CC=machine.compiler()) == ["3.0"] * 2
    assert machine.builds() == 1
    assert machine.integrate(CC="no-such-compiler") == ["3.0"]


def test_a_killed_build_does_not_hold_up_the_next_run(machine):
    job = start(["-c", INTEGRATE], env=machine.env | {"CC": machine.compiler("sleep 100")})
    while not machine.builds() and job.poll() is None:
        time.sleep(0.02)
    kill(job)
    assert finish(job).returncode == -9
    (litter,) = machine.folder.glob("cache/fenics/nmom-fem/building-*")
    os.utime(litter, (0, 0))
    assert machine.integrate() == ["3.0"]
    assert not litter.exists()


def test_damaged_entries_are_rebuilt(machine):
    machine.integrate()
    whole = machine.library().read_bytes()
    machine.library().write_bytes(whole[: len(whole) // 2])
    assert machine.integrate() == ["3.0"]
    next(machine.library().parent.glob("*.c.cached")).unlink()
    assert machine.integrate() == ["3.0"]
    assert machine.integrate(CC="no-such-compiler") == ["3.0"]


def test_rival_builds_do_not_wait_for_each_other(machine):
    # No compiler goes on before all three have begun: one job, and two ranks on COMM_SELF.
    meet = f"until [ $(ls {machine.folder}/build.* | wc -l) = 3 ]; do sleep 0.02; done"
    compiler = machine.compiler(meet)
    rival = start(["-c", INTEGRATE], env=machine.env | {"CC": compiler})
    try:
        assert machine.integrate(ranks=2, CC=compiler, ALONE=1) == ["3.0"] * 2
    finally:
        assert finish(rival, timeout=60).stdout == "3.0\n"
    assert machine.library().is_file()


def test_ranks_that_share_no_cache_each_build(machine):
    prelude = (
        "import os; from nmom_fem.runtime.job.launcher import launcher_rank\n"
        "os.environ['XDG_CACHE_HOME'] += str(launcher_rank())"
    )
    assert machine.integrate(ranks=2, prelude=prelude, CC=machine.compiler()) == ["3.0"] * 2
    assert machine.builds() == 2


def test_a_cache_that_cannot_be_written_falls_back_on_a_private_folder(machine):
    (machine.folder / "cache").write_text("A file in its place stops even root.")
    assert machine.integrate() == ["3.0"]
    (spare,) = machine.folder.glob("tmp/nmom-fem-forms-*")
    spare.chmod(0o777)
    assert "set XDG_CACHE_HOME" in machine.integrate()[0]


def test_a_missing_compiler_is_named_on_every_rank(machine):
    first, second = machine.integrate(ranks=2, CC="no-such-compiler")
    assert first == second
    assert "'no-such-compiler'" in first
    assert "apt-get install gcc" in first


def test_missing_headers_are_named(machine):
    prelude = (
        "import pathlib; from nmom_fem.runtime import machine\n"
        "machine.python_header = lambda: pathlib.Path('/nowhere/Python.h')"
    )
    (message,) = machine.integrate(prelude=prelude)
    assert "Python.h is missing" in message
    assert "-dev" in message


@pytest.mark.parametrize("variable", ["CFLAGS", "CPPFLAGS", "LDFLAGS", "CC"])
def test_the_environments_flags_are_part_of_the_key(monkeypatch, variable):
    described = set()
    for flags in ("gcc", "gcc -mavx", "gcc -mavx2"):
        monkeypatch.setenv(variable, flags)
        described.add(describe_added_flags())
    assert len(described) == 3


def test_a_form_built_for_one_processor_does_not_reach_another(machine):
    native = {"CFLAGS": "-mtune=native", "CC": machine.compiler()}
    other_node = "from nmom_fem.runtime.forms import flags; flags.describe_processor = lambda: 'x'"
    for prelude, env, builds in [
        ("", native, 1),
        ("", native, 1),
        (other_node, native, 2),
        ("", native | {"CFLAGS": None}, 3),
        (other_node, native | {"CFLAGS": None}, 3),
    ]:
        assert machine.integrate(prelude=prelude, **env) == ["3.0"]
        assert machine.builds() == builds


@pytest.mark.skipif(
    not Path(sys.executable).resolve().with_name("gcc").exists(), reason="needs conda's compiler"
)
def test_the_compiler_of_an_environment_that_is_not_active_is_found(machine):
    assert machine.integrate(PATH=machine.folder / "empty", CC=None) == ["3.0"]
