"""The guards on threads, the launcher and DOLFINx, and the doctor's report on them."""

import os
import shutil
import subprocess
import sys

import pytest
from launch import environment, run
from mpi4py import MPI

from nmom_fem.runtime.launcher import current_launch, own_mpirun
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


SRUN = {"SLURM_NTASKS": "4", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "3", "SLURM_STEP_ID": "0"}


@pytest.mark.parametrize(
    ("variables", "size", "rank"),
    [
        (SRUN, 4, 3),
        ({"SLURM_NTASKS": "4", "SLURM_PROCID": "0"}, 1, 0),
        (SRUN | {"SLURM_STEP_ID": "4294967290"}, 1, 0),
        (SRUN | {"SLURM_PTY_PORT": "40000"}, 1, 0),
        (SRUN | {"PMI_SIZE": "1", "PMI_RANK": "0"}, 1, 0),
        (SRUN | {"OMPI_COMM_WORLD_SIZE": "8", "OMPI_COMM_WORLD_RANK": "5"}, 8, 5),
    ],
    ids=["srun", "batch script", "salloc", "srun --pty", "MPICH in Slurm", "Open MPI in Slurm"],
)
def test_launches_are_told_apart(monkeypatch, variables, size, rank):
    monkeypatch.setattr(os, "environ", variables)
    launch = current_launch()
    assert (launch.size, launch.rank) == (size, rank)


def test_separate_one_rank_jobs_are_refused():
    (failure,) = failures(run(DOCTOR, env={"PMI_SIZE": 4, "PMI_RANK": 0}).stdout)
    assert "Wrong MPI launcher" in failure
    assert "mpirun -n 4" in failure


@pytest.mark.skipif(
    MPI.get_vendor()[0] != "MPICH" or not shutil.which("mpirun.openmpi"),
    reason="needs MPICH, and Open MPI's launcher beside it",
)
def test_open_mpis_launcher_is_refused_once_and_the_right_one_named():
    command = ["mpirun.openmpi", "--timeout", "100", "-n", "2", sys.executable, *DOCTOR]
    done = subprocess.run(command, env=environment(), capture_output=True, text=True)
    (failure,) = failures(done.stdout)
    assert f"{own_mpirun()} -n 2" in failure
    assert done.returncode == 1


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
    assert [line.split()[0] for line in done.stdout.splitlines()] == ["ok"] * 8 + ["Ready"]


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
