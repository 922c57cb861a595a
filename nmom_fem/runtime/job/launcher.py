"""Start MPI, and refuse a launcher that belongs to another MPI library.

Importing this module does not start MPI: under a foreign launcher MPI_Init itself may abort.
"""

import os
import shutil
import sys
import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from nmom_fem.errors import SetupError
from nmom_fem.runtime.advice import HOW_TO_INSTALL, first_line
from nmom_fem.runtime.job.network import avoid_ucx, spans_nodes
from nmom_fem.runtime.threads import rest_if_crowded

_OPEN_MPI = "Open MPI's mpirun"
_HYDRA = "MPICH's mpirun"
_SLURM = "Slurm's srun"

# Each launcher's variables for the number of processes and for the rank. Slurm comes last, as
# an mpirun may run inside it. SLURM_NTASKS would not do: it is set in the whole allocation.
_VARIABLES = {
    _OPEN_MPI: ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    _HYDRA: ("PMI_SIZE", "PMI_RANK"),
    _SLURM: ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
}

# Open MPI refuses to run as root, or on more ranks than cores, unless told otherwise.
OPEN_MPI_PERMISSIONS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


@dataclass(frozen=True)
class Launch:
    """How this process was started, according to its environment."""

    launcher: str | None = None
    size: int = 1
    rank: int = 0


def current_launch() -> Launch:
    open_mpi, hydra, slurm = map(_read_launch, _VARIABLES)
    # srun --mpi=pmi2 sets the variables of MPICH's mpirun too, all but this one.
    alike = hydra and slurm and (hydra.size, hydra.rank) == (slurm.size, slurm.rank)
    if alike and "MPI_LOCALNRANKS" not in os.environ:
        hydra = None
    if slurm and _in_shell_step(slurm):
        slurm = None
    return open_mpi or hydra or slurm or Launch()


def _read_launch(launcher: str) -> Launch | None:
    size, rank = (os.environ.get(name, "") for name in _VARIABLES[launcher])
    return Launch(launcher, int(size), int(rank)) if size.isdecimal() and rank.isdecimal() else None


def _in_shell_step(launch: Launch) -> bool:
    """Whether the Slurm step is the shell of salloc or srun --pty, and so no parallel launch."""
    step = os.environ.get("SLURM_STEP_ID", "0")
    reserved_steps_begin = 0xFFFFFFF0
    if not step.isdecimal() or int(step) >= reserved_steps_begin:
        return True
    # The tasks that such a shell starts with srun inherit its variables, but not its terminal.
    return "SLURM_PTY_PORT" in os.environ and launch.rank == 0 and _task_is_a_terminals_shell()


def _task_is_a_terminals_shell() -> bool:
    task = os.environ.get("SLURM_TASK_PID", "self")
    if task == str(os.getpid()):
        return False
    for process in (task, "self"):  # a container may hide the task
        with suppress(OSError):
            after_name = Path("/proc", process, "stat").read_bytes().rpartition(b")")[2]
            _state, _parent, _group, _session, terminal, *_ = after_name.split()
            return int(terminal) != 0
    return False


def launcher_rank() -> int:
    """This process's number among those started together, known even where MPI cannot start."""
    return current_launch().rank


def own_mpirun() -> str | None:
    """The launcher installed beside this Python, or else the first on PATH."""
    beside_python = str(Path(sys.executable).parent)
    return shutil.which("mpirun", path=beside_python) or shutil.which("mpirun")


def check_launcher() -> None:
    """Start MPI. Raise SetupError if the processes started together do not form one job."""
    launch = current_launch()
    rest_if_crowded()
    _load_mpi(initialize=launch.launcher != _OPEN_MPI and not spans_nodes())
    from mpi4py import MPI

    library = MPI.get_vendor()[0]
    if not MPI.Is_initialized():
        if launch.launcher == _OPEN_MPI and library == "MPICH":  # MPI_Init would abort.
            raise SetupError(_wrong_launcher(launch, library))
        if spans_nodes():
            avoid_ucx(MPI.Get_library_version())
        MPI.Init_thread()
    if launch.size > 1 and MPI.COMM_WORLD.size == 1:
        raise SetupError(_wrong_launcher(launch, library))


def _load_mpi(initialize: bool) -> None:
    try:
        import mpi4py

        if not initialize:
            mpi4py.rc(initialize=False, finalize=True)
        with warnings.catch_warnings():
            # Our own message follows, once instead of once a process.
            warnings.filterwarnings("ignore", message="suspicious MPI execution environment")
            import mpi4py.MPI
    except (ImportError, RuntimeError) as error:
        raise SetupError(f"MPI cannot be loaded ({first_line(error)}). {HOW_TO_INSTALL}") from error


def _wrong_launcher(launch: Launch, library: str) -> str:
    advice = f"Use {_right_mpirun(library)} -n {launch.size} ..."
    if launch.launcher == _SLURM:
        interface = "pmix" if library == "Open MPI" else "pmi2"
        advice += f", or srun --mpi={interface} if srun --mpi=list offers it."
    return (
        f"Wrong MPI launcher: this run was started by {launch.launcher}, but this Python uses "
        f"{library}, so each process would work alone and write the same files. {advice}"
    )


def _right_mpirun(library: str) -> str:
    beside_python = Path(sys.executable).with_name("mpirun")
    is_hydra = beside_python.with_name("mpiexec.hydra").exists()
    if beside_python.exists() and is_hydra == (library != "Open MPI"):
        return str(beside_python)
    return f"the launcher that came with {library}, as in: mpirun"
