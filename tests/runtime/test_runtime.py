"""The guards on threads and DOLFINx, and the doctor's report on them."""

import os
import platform
from pathlib import Path

import dolfinx
import pytest
from launch import run

from nmom_fem.runtime.installation.origin import describe_build
from nmom_fem.runtime.threads import THREAD_COUNTS

pytestmark = pytest.mark.serial

DOCTOR = ["-m", "nmom_fem", "doctor"]
NO_THREAD_COUNTS = dict.fromkeys(THREAD_COUNTS)


def failures(report: str) -> list[str]:
    return [line for line in report.splitlines() if line.startswith("FAIL")]


def shadow(folder, **modules: str) -> dict[str, str]:
    """The environment in which the given source texts stand in for installed modules."""
    for name, source in modules.items():
        (folder / f"{name}.py").write_text(source)
    return {"PYTHONPATH": os.pathsep.join([str(folder), os.environ.get("PYTHONPATH", "")])}


@pytest.mark.parametrize("first", ["os", "numpy"])
def test_blas_gets_one_thread_whatever_was_imported_first(first):
    program = f"""
import {first}
from nmom_fem.runtime.threads import default_to_one_thread
default_to_one_thread()
import numpy, threadpoolctl
print({{pool["num_threads"] for pool in threadpoolctl.threadpool_info()}})
"""
    assert run(["-c", program], env=NO_THREAD_COUNTS).stdout == "{1}\n"


def test_the_users_thread_count_is_not_overruled():
    program = """
import os
from nmom_fem.runtime.threads import default_to_one_thread
default_to_one_thread()
print(os.environ["OMP_NUM_THREADS"], os.environ.get("OPENBLAS_NUM_THREADS"))
"""
    assert run(["-c", program], env=NO_THREAD_COUNTS | {"OMP_NUM_THREADS": 2}).stdout == "2 None\n"


def test_petsc_does_not_read_the_command_line():
    program = """
from nmom_fem.runtime.installation.stack import require_stack
require_stack()
from petsc4py import PETSc
print(PETSc.Options().getAll())
"""
    done = run(["-c", program, "-ksp_view", "--p", "3"], env={"PETSC_OPTIONS": "-kept 1"})
    assert done.stdout.splitlines()[0] == "{'kept': '1'}"


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_doctor_reports_a_sound_installation_once(ranks):
    done = run(DOCTOR, ranks)
    assert done.returncode == 0, done.stdout + done.stderr
    assert [line.split()[0] for line in done.stdout.splitlines()] == ["ok"] * 7 + ["Ready"]
    assert describe_build(dolfinx.__file__) in done.stdout


def test_builds_are_told_apart(tmp_path, monkeypatch):
    packages = tmp_path / "lib/python3.13/site-packages"
    module = str(packages / "dolfinx/__init__.py")
    assert describe_build(module) == f"another build, in {Path(module).parent}"

    (tmp_path / "conda-meta").mkdir()
    (tmp_path / "conda-meta/fenics-dolfinx-0.11.0-py312_101.json").touch()
    assert describe_build(module) == "conda's build"
    assert describe_build(str(tmp_path / "src/dolfinx/__init__.py")).startswith("another")

    (packages / "dolfinx_solver_real-0.11.0.dist-info").mkdir(parents=True)
    monkeypatch.syspath_prepend(packages)
    assert describe_build(module).startswith("the wheels' build")


COMPLEX_PETSC = "import numpy\nclass PETSc: ScalarType = numpy.complex128"


@pytest.mark.parametrize(
    ("modules", "advice"),
    [
        ({"dolfinx": "raise ModuleNotFoundError('dolfinx')"}, 'pip install ".[wheels]"'),
        ({"mpi4py": "raise RuntimeError('cannot load MPI')"}, 'pip install ".[wheels]"'),
        ({"dolfinx": "__version__ = '0.9.0'"}, "0.11 is needed, but this is 0.9.0"),
        ({"dolfinx": "__version__ = '0.11.0'", "petsc4py": COMPLEX_PETSC}, "uses complex128"),
    ],
    ids=["no DOLFINx", "no MPI", "old DOLFINx", "complex"],
)
def test_the_doctor_says_what_to_install(tmp_path, modules, advice):
    done = run(DOCTOR, env=shadow(tmp_path, **modules))
    (failure,) = failures(done.stdout)
    assert advice in failure
    assert (done.returncode, done.stderr) == (1, "")


def test_the_doctor_reports_a_fault_of_another_rank(tmp_path):
    gmsh = """
from mpi4py import MPI
if MPI.COMM_WORLD.rank == 1:
    raise OSError("libGLU.so.1: cannot open shared object file")
__version__ = "4.15"
"""
    done = run(DOCTOR, ranks=2, env=shadow(tmp_path, gmsh=gmsh))
    (failure,) = failures(done.stdout)
    assert "On rank 1: Gmsh cannot be loaded (libGLU.so.1" in failure
    assert done.returncode == 1


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the settings are glibc's")
def test_freed_memory_is_used_again_without_page_faults():
    program = """
import resource
from nmom_fem.runtime.heap import keep_freed_memory

def faults():
    for _ in range(5):
        before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        len([bytearray(10**6) for _ in range(50)])
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

keep_freed_memory()
print(faults())
"""
    assert int(run(["-c", program]).stdout) < 50
