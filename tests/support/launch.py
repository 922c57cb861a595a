"""Run Python in new processes, on one rank or several, apart from the suite's own MPI job."""

import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress

import psutil
import pytest

from nmom_fem.runtime.job.launcher import OPEN_MPI_PERMISSIONS, own_mpirun
from nmom_fem.runtime.threads import RESTFUL_WAITING

type Arguments = Sequence[object]
type Changes = Mapping[str, object] | None
type Folder = str | os.PathLike[str] | None

_JOB_VARIABLES = ("PMI_", "PMIX_", "OMPI_", "PRTE_", "ORTE_", "HYDI_", "MPI_LOCAL", "SLURM_STEP")


def environment(changes: Changes = None) -> dict[str, str]:
    """Ours without its MPI job, and with `changes`, in which None removes a variable."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(_JOB_VARIABLES)}
    # Other tests run beside this job, so its ranks may share cores.
    merged = {**inherited, **OPEN_MPI_PERMISSIONS, **RESTFUL_WAITING, **(changes or {})}
    return {name: str(value) for name, value in merged.items() if value is not None}


def start(
    args: Arguments, ranks: int = 1, env: Changes = None, cwd: Folder = None
) -> subprocess.Popen[str]:
    """Start `python ARGS` in its own process group, with its output piped as text.

    One rank runs without a launcher, so that a signal reaches Python itself.
    """
    launcher = [own_mpirun() or "mpirun", "-n", str(ranks)] if ranks > 1 else []
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, args)],
        env=environment(env),
        cwd=cwd,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def kill(process: subprocess.Popen[str]) -> None:
    """Kill a started job outright, with its ranks, which launchers put in groups of their own."""
    descendants = []
    with suppress(psutil.NoSuchProcess):
        descendants = psutil.Process(process.pid).children(recursive=True)
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    for descendant in descendants:
        with suppress(psutil.NoSuchProcess):
            descendant.kill()


def finish(
    process: subprocess.Popen[str], timeout: float = 200
) -> subprocess.CompletedProcess[str]:
    """Wait for a started job. One that overruns is killed, and fails the test."""
    try:
        stdout, stderr = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        kill(process)
        output = "\n".join(process.communicate())
        raise AssertionError(f"{process.args} ran for over {timeout} s:\n{output}") from None
    except BaseException:
        kill(process)
        raise
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def run(
    args: Arguments, ranks: int = 1, timeout: float = 200, env: Changes = None, cwd: Folder = None
) -> subprocess.CompletedProcess[str]:
    """Run `python ARGS` to its end."""
    return finish(start(args, ranks, env, cwd), timeout)


def cli(*args: object, **options) -> subprocess.CompletedProcess[str]:
    """Run `nmom-fem ARGS`, with the options of `run`."""
    return run(["-m", "nmom_fem", *args], **options)


def require_pvpython():
    found = shutil.which("pvpython")
    if found is None and os.environ.get("CI") == "true":
        pytest.fail("CI must have pvpython; install python3-paraview")
    return found or pytest.skip("pvpython is not installed")


def run_pvpython(*arguments):
    # Debian's pvpython takes its library from the first Python on PATH, which must not be ours.
    changes = {"PATH": os.defpath, "PYTHONPATH": None, "PYTHONHOME": None, "VIRTUAL_ENV": None}
    done = subprocess.run(
        [require_pvpython(), *arguments],
        env=environment(changes),
        capture_output=True,
        text=True,
        timeout=150,
    )
    assert done.returncode == 0, done.stderr
