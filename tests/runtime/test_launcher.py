"""Who started this process is told from its environment, and the wrong launcher is refused."""

import os
import pty
import shutil
import subprocess
import sys

import pytest
from launch import cli, environment
from mpi4py import MPI

from nmom_fem.runtime.job.launcher import _wrong_launcher, current_launch, own_mpirun
from nmom_fem.runtime.job.network import avoid_ucx, spans_nodes

pytestmark = pytest.mark.serial

SRUN = {"SLURM_NTASKS": "4", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "3", "SLURM_STEP_ID": "0"}
PMI2 = SRUN | {"PMI_SIZE": "4", "PMI_RANK": "3"}
FROM_A_SHELL = SRUN | {"SLURM_PTY_PORT": "40000", "SLURM_PROCID": "0"}
LAUNCHES = {
    "srun": (SRUN, "Slurm", 4, 3),
    "srun --mpi=pmi2": (PMI2, "Slurm", 4, 3),
    "srun from a shell": (FROM_A_SHELL | {"SLURM_PROCID": "3"}, "Slurm", 4, 3),
    "batch script": ({"SLURM_NTASKS": "4", "SLURM_PROCID": "0"}, "None", 1, 0),
    "salloc": (SRUN | {"SLURM_STEP_ID": "4294967290"}, "None", 1, 0),
    "MPICH in a task": (SRUN | {"PMI_SIZE": "1", "PMI_RANK": "0"}, "MPICH", 1, 0),
    "MPICH on four nodes": (PMI2 | {"MPI_LOCALNRANKS": "1"}, "MPICH", 4, 3),
    "Open MPI": (SRUN | {"OMPI_COMM_WORLD_SIZE": "8", "OMPI_COMM_WORLD_RANK": "5"}, "Open", 8, 5),
}


@pytest.mark.parametrize(("variables", "name", "size", "rank"), LAUNCHES.values(), ids=LAUNCHES)
def test_launches_are_told_apart(monkeypatch, variables, name, size, rank):
    monkeypatch.setattr(os, "environ", variables)
    launch = current_launch()
    assert str(launch.launcher).startswith(name)
    assert (launch.size, launch.rank) == (size, rank)


@pytest.mark.parametrize(
    ("terminal", "script", "size"),
    [(True, '"$@"; :', 1), (False, '"$@"; :', 4), (False, 'exec "$@"', 4), (True, 'exec "$@"', 4)],
    ids=["typed in the shell", "a script under srun", "under srun", "under srun --pty"],
)
def test_only_the_interactive_shell_itself_runs_alone(terminal, script, size):
    program = (
        "from nmom_fem.runtime.job.launcher import current_launch; print(current_launch().size)"
    )
    # The leader of a session takes the first terminal that it opens for its own.
    ours, theirs = pty.openpty()
    task = f"exec <{os.ttyname(theirs) if terminal else os.devnull}; export SLURM_TASK_PID=$$; "
    printed = subprocess.check_output(
        ["sh", "-c", task + script, "sh", sys.executable, "-c", program],
        env=environment(FROM_A_SHELL),
        start_new_session=True,
        timeout=60,
    )
    os.close(ours)
    os.close(theirs)
    assert int(printed) == size


@pytest.mark.parametrize(("library", "option"), [("Open MPI", "pmix"), ("MPICH", "pmi2")])
def test_sruns_refusal_names_srun_and_the_option_for_the_library(monkeypatch, library, option):
    monkeypatch.setattr(os, "environ", PMI2)
    message = _wrong_launcher(current_launch(), library)
    assert f"started by Slurm's srun, but this Python uses {library}" in message
    assert f"srun --mpi={option}" in message


@pytest.mark.parametrize("variables", [{"PMI_SIZE": 4, "PMI_RANK": 0}, FROM_A_SHELL])
def test_separate_one_rank_jobs_are_refused(variables):
    done = cli("doctor", env=variables)
    assert done.stdout.count("Wrong MPI launcher") == 1
    assert "mpirun -n 4" in done.stdout
    assert done.returncode == 1


@pytest.mark.skipif(
    MPI.get_vendor()[0] != "MPICH" or not shutil.which("mpirun.openmpi"),
    reason="needs MPICH, and Open MPI's launcher beside it",
)
def test_open_mpis_launcher_is_refused_once_and_the_right_one_named():
    command = ["mpirun.openmpi", "--timeout", "100", "-n", "2", sys.executable, "-m", "nmom_fem"]
    done = subprocess.run([*command, "doctor"], env=environment(), capture_output=True, text=True)
    assert done.stdout.count(f"{own_mpirun()} -n 2") == 1
    assert done.returncode == 1


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, False),
        ({"PMI_SIZE": "4", "MPI_LOCALNRANKS": "2"}, True),
        ({"PMI_SIZE": "4", "MPI_LOCALNRANKS": "4", "SLURM_STEP_NUM_NODES": "2"}, False),
        (PMI2 | {"SLURM_STEP_NUM_NODES": "2"}, True),
        (PMI2 | {"SLURM_STEP_NUM_NODES": "1"}, False),
    ],
)
def test_a_job_on_several_nodes_is_recognised(monkeypatch, variables, expected):
    monkeypatch.setattr(os, "environ", variables)
    assert spans_nodes() is expected


@pytest.mark.parametrize(
    ("version", "device", "chosen", "expected"),
    [
        ("5.0.1", "ch4:ucx ofi", None, "ofi"),
        ("5.0.1", "ch4:ucx ofi", "ucx", "ucx"),
        ("5.0.1", "ch4:ucx", None, None),
        ("4.3.0", "ch4:ucx ofi", None, None),
    ],
)
def test_ucx_is_avoided_only_where_it_can_be(monkeypatch, version, device, chosen, expected):
    monkeypatch.setattr(os, "environ", {"MPIR_CVAR_CH4_NETMOD": chosen} if chosen else {})
    avoid_ucx(f"MPICH Version:      {version}\nMPICH Device:       {device}\nMPICH CC: cc\n")
    assert os.environ.get("MPIR_CVAR_CH4_NETMOD") == expected
