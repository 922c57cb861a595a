"""Time whole processes, in turns, so that the machine's noise falls on all alike."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from nmom_fem.runtime.job.launcher import OPEN_MPI_PERMISSIONS, own_mpirun

type Command = list[str]

_MOST_WARMED = 7.5  # GB
_WARMED = 2  # times the peak of each of a run's processes


@dataclass(frozen=True)
class Timing:
    seconds: float
    gigabytes: float  # the peak of the largest process
    record: dict[str, Any]  # the JSON that it printed, if any
    rounds: tuple[float, ...] = ()  # the seconds of every round


def python(*arguments: object, ranks: int = 1) -> Command:
    launcher = [own_mpirun() or "mpirun", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def _ranks_of(command: Command) -> int:
    return int(command[2]) if command[1] == "-n" else 1


def timed(command: Command) -> Timing:
    """Importing nmom_fem has limited the threads, and the command inherits that."""
    with tempfile.TemporaryFile("w+") as output:
        began = time.perf_counter()
        process = subprocess.Popen(command, stdout=output, env=os.environ | OPEN_MPI_PERMISSIONS)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        output.seek(0)
        text = output.read()
    record = json.loads(text) if text.startswith("{") else {}
    return Timing(seconds, usage.ru_maxrss * 1024 / 1e9, record)


def in_turns[Key: Hashable](commands: Mapping[Key, Command], rounds: int) -> dict[Key, Timing]:
    """The quickest of each. The first round fills the form cache."""
    found: dict[Key, list[Timing]] = {key: [] for key in commands}
    for _ in range(rounds):
        for key, command in commands.items():
            if found[key]:
                needed = _ranks_of(command) * found[key][-1].gigabytes
                _warm_memory(min(_WARMED * needed, _MOST_WARMED))
            found[key].append(timed(command))
            print(f"  {key}: {found[key][-1].seconds:.2f} s", file=sys.stderr, flush=True)
    return {key: _quickest(timings) for key, timings in found.items()}


def _warm_memory(gigabytes: float) -> None:
    """Write to memory and free it, or a run's time would depend on the size of the one before.

    A virtual machine gives idle pages back to its host, and is slow to get them again.
    """
    subprocess.run(
        python("-c", f"import numpy; numpy.ones({round(gigabytes * 1e9 / 8)})"), check=True
    )


def _quickest(timings: list[Timing]) -> Timing:
    best = min(timings, key=lambda timing: timing.seconds)
    return replace(best, rounds=tuple(timing.seconds for timing in timings))
