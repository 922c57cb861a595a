"""The memory limit is that of the job's own control group, in trees laid out as Linux does."""

import pytest
from mpi4py import MPI

from nmom_fem.errors import TooLargeError
from nmom_fem.runtime.job import cgroups
from nmom_fem.runtime.memory import require_room

WORLD = MPI.COMM_WORLD
JOB = "/slurm/job_7"
TASK = f"{JOB}/step_0/task_{WORLD.rank}"
VERSION_1 = ("4:memory:", "cgroup cgroup rw,memory", "memory.limit_in_bytes", 2**63 - 4096)
VERSION_2 = ("0::", "cgroup2 cgroup2 rw", "memory.max", "max")


@pytest.fixture(params=[VERSION_1, VERSION_2], ids=["v1", "v2"])
def confine(request, shared_tmp, monkeypatch):
    """Put each rank in a group of its own below the job's, of which `top` is mounted."""
    hierarchy, file_system, name, unlimited = request.param
    tree, process = shared_tmp / "the tree", shared_tmp / f"process {WORLD.rank}"
    monkeypatch.setattr(cgroups, "PROCESS", process)

    def lay_out(job=unlimited, task=unlimited, top=""):
        (tree / TASK[1:]).mkdir(parents=True, exist_ok=True)
        (tree / TASK[1:] / name).write_text(f"{task}\n")
        if WORLD.rank == 0:
            (tree / JOB[1:] / name).write_text(f"{job}\n")
        process.mkdir()
        (process / "cgroup").write_text(f"3:cpu,cpuacct:/other\n{hierarchy}{TASK}\n")
        place = f"{tree}{top}".replace(" ", r"\040")
        (process / "mountinfo").write_text(
            "23 1 254:0 / / rw - ext4 /dev/vda rw\n"
            f"36 23 0:33 {top or '/'} {place} rw shared:9 - {file_system}\n"
        )
        WORLD.barrier()

    return lay_out


def assert_limit(gigabytes):
    with pytest.raises(TooLargeError, match=f"the limit is {0.85 * gigabytes:.3g} GB"):
        require_room(WORLD, "triangle", 10**9, 2)


@pytest.mark.parametrize("top", ["", JOB], ids=["on a node", "in a container"])
def test_the_ranks_share_the_jobs_limit(confine, top):
    confine(job=200_000_000, top=top)
    assert_limit(0.2)


def test_a_limit_on_each_task_is_not_shared(confine):
    confine(job=900_000_000, task=100_000_000)
    assert_limit(0.1 * WORLD.size)


def test_a_system_without_control_groups_has_no_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(cgroups, "PROCESS", tmp_path)
    assert cgroups.read_memory_limits() == {}
