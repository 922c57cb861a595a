"""Run the manual's batch script under a real one-node Slurm, and the guard on its launcher."""

import json
import math
import os
import pty
import re
import signal
import subprocess
from pathlib import Path

import psutil
from sandbox import CHECKOUT, enter_sandbox, require, run, uses_open_mpi, wait_for, write_script

SMALL_CUBE = "--cells 16"
CONFIGURATION = """\
ClusterName=check
SlurmctldHost=localhost
SlurmUser=root
AuthInfo=socket=/run/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault={interface}
SlurmdParameters=config_overrides
LaunchParameters=use_interactive_step
NodeName=localhost CPUs=2
PartitionName=all Nodes=localhost Default=YES
"""


def start_daemon(*command: str) -> None:
    with Path(f"{command[0]}.log").open("w") as log:
        subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)


def start_slurm(interface: str) -> None:
    run("hostname", "localhost")
    # The C library resolves no name for Slurm while 127.0.0.1 is the only address.
    run("ip", "address", "add", "127.0.0.2/8", "dev", "lo")
    folder = Path.cwd()
    Path("slurm.conf").write_text(CONFIGURATION.format(folder=folder, interface=interface))
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    run("mungekey", "--create", "--keyfile=/run/munge.key")
    files = [f"--{kind}-file=/run/munge.{kind}" for kind in ("key", "pid", "seed")]
    start_daemon("munged", "--foreground", "--force", "--socket=/run/munge.socket", *files)
    wait_for("munged", Path("/run/munge.socket").exists)
    start_daemon("slurmctld", "-D")
    start_daemon("slurmd", "-D")
    wait_for("an idle node", lambda: "idle" in run("sinfo", must_pass=False))


def type_into_shell(opener: list[str], line: str) -> str:
    """What an interactive shell prints, on a terminal, when it is given one line."""
    ours, theirs = pty.openpty()
    shell = subprocess.Popen(
        ["setsid", "--ctty", *opener], stdin=theirs, stdout=theirs, stderr=theirs
    )
    os.write(ours, f"{{ {line}; }} >shell.log 2>&1; exit\n".encode())
    shell.wait(300)
    os.close(ours)
    os.close(theirs)
    return Path("shell.log").read_text()


def check_launcher_guard(unfit: list[str]) -> None:
    require("ranks: 2" in run("srun", "-n", 2, "nmom-fem", "doctor"), "srun made no job of two")
    refusal = "Wrong MPI launcher: this run was started by Slurm's srun"
    for interface in unfit:
        report = run("srun", "-n", 2, f"--mpi={interface}", "nmom-fem", "doctor", must_pass=False)
        require(refusal in report, report)
    for opener in (["salloc", "-n", "2"], ["srun", "-n", "2", "--mpi=none", "--pty", "sh"]):
        report = type_into_shell(opener, "nmom-fem doctor")
        require("Ready to solve" in report, report)
        report = type_into_shell(opener, "srun --overlap -n 2 --mpi=none nmom-fem doctor")
        require(refusal in report, report)
    print("The wrong launcher is refused, also from interactive shells.")


def copy_batch_script() -> Path:
    manual = (CHECKOUT / "docs/parallel.md").read_text()
    (script,) = re.findall(r"^```bash\n(#!.*?#SBATCH.*?)^```", manual, re.M | re.S)
    return write_script(Path("job.sh"), re.sub(r"--cells \d+", SMALL_CUBE, script))


def submit(script: Path) -> str:
    return run("sbatch", "--parsable", "--nodes=1", "--ntasks-per-node=2", script).strip()


def has_ended(job: str) -> bool:
    return job not in run("squeue", "--noheader", "--format=%i").split()


def finish(job: str, status: int) -> str:
    wait_for(f"the end of job {job}", lambda: has_ended(job))
    log = Path(f"slurm-{job}.out").read_text()
    require(f"ExitCode={status}:0" in run("scontrol", "show", "job", job), log)
    return log


def run_out_of_time(job: str) -> None:
    """Stop the tasks, so that no machine is too fast; Slurm wakes them as it sends its signal."""
    tasks = [task for task in psutil.process_iter() if task.name() == "nmom-fem"]
    require(len(tasks) == 2, f"expected two tasks, found {tasks}")
    for task in tasks:
        task.suspend()
    elapsed = run("squeue", "--noheader", "--format=%M", "--jobs", job)
    run("scontrol", "update", f"JobId={job}", f"TimeLimit={int(elapsed.split(':')[0]) + 3}")


def check_batch_script() -> None:
    script, out = copy_batch_script(), Path("results/cube")
    checkpoint, record = out / "checkpoint.h5", out / "result.json"
    finish(submit(script), 0)
    whole = json.loads(record.read_text())
    out.rename("results/uninterrupted")

    job = submit(script)
    wait_for("a checkpoint", lambda: checkpoint.exists() or has_ended(job))
    run_out_of_time(job)
    print(finish(job, 128 + signal.SIGTERM))
    require(checkpoint.exists() and not record.exists(), "the signal left no checkpoint")

    # Without --restart the script would refuse the folder, as it holds a checkpoint.
    print(finish(submit(script), 0))
    resumed = json.loads(record.read_text())
    require(resumed["converged"] and resumed["ranks"] == 2, resumed)
    energies = resumed["energy"], whole["energy"]
    require(math.isclose(*energies, rel_tol=1e-9), f"the energies differ: {energies}")
    print("Resumed and uninterrupted, the energies are {} and {}.".format(*energies))


def main() -> None:
    enter_sandbox("slurmctld", "slurmd", "slurm-client", "munge", "libpmix-dev")
    interface, unfit = ("pmix", ["none", "pmi2"]) if uses_open_mpi() else ("pmi2", ["none"])
    start_slurm(interface)
    check_launcher_guard(unfit)
    check_batch_script()
    print(f"It works under {run('sinfo', '--version').strip()} with --mpi={interface}.")


if __name__ == "__main__":
    main()
