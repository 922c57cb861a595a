"""The entry point: parse, run, and turn every ending into an exit status."""

import contextlib
import gc
import io
import os
import sys
import time
import traceback
from argparse import Namespace
from collections.abc import Sequence
from functools import cache
from typing import Any

from nmom_fem.cli.parser import parse
from nmom_fem.errors import InputError, NmomError, Stopped
from nmom_fem.runtime import signals
from nmom_fem.runtime.abort import abort
from nmom_fem.runtime.heap import keep_freed_memory
from nmom_fem.runtime.installation.stack import require_stack
from nmom_fem.runtime.job.launcher import launcher_rank

_BARRIER_TIMEOUT = 5  # seconds, for the other ranks to meet the same error


def main(arguments: Sequence[str] | None = None) -> int:
    is_root = launcher_rank() == 0
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with contextlib.redirect_stdout(sys.stdout if is_root else io.StringIO()):
            options = parse(sys.argv[1:] if arguments is None else arguments)
        if options.command == "doctor":
            from nmom_fem.runtime.installation.doctor import run_doctor

            return run_doctor()
        with signals.deferred(raise_late=False):
            require_stack()
            return _run(options)
    except NmomError as error:
        if is_root:
            _report(error)
        else:
            time.sleep(0.5)  # a launcher may end the job at the first exit, before rank 0 prints
        return _exit_status(error)
    except KeyboardInterrupt:
        return 130


@cache
def _prepare_process() -> Any:
    """Set the allocator, freeze what was imported, and make the communicator for errors.

    Done for each command, it would use up MPI's communicators: frozen meshes are never freed.
    """
    from mpi4py import MPI

    keep_freed_memory()
    gc.freeze()  # or each full collection walks through all that was imported
    # A rank that fails alone must not meet the others in a collective call of theirs.
    return MPI.COMM_WORLD.Dup()


def _run(options: Namespace) -> int:
    from nmom_fem.cli.commands import run

    errors = _prepare_process()
    try:
        return run(options)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if errors.size > 1 and not (isinstance(error, NmomError) and _all_ranks_failed(errors)):
            failure = error
            abort(lambda: _report(failure), _exit_status(error))
        if errors.rank == 0:
            for note in getattr(options, "mesh_notes", ()):
                print(f"nmom-fem: warning: {note}", file=sys.stderr)
            _report(error)
        return _exit_status(error)


def _all_ranks_failed(errors: Any) -> bool:
    """Whether every rank reaches the barrier on `errors` before the timeout."""
    request, deadline = errors.Ibarrier(), time.monotonic() + _BARRIER_TIMEOUT
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True


def _report(error: Exception) -> None:
    if isinstance(error, NmomError):
        print(
            f"nmom-fem: {'' if isinstance(error, Stopped) else 'error: '}{error}", file=sys.stderr
        )
    elif isinstance(error, MemoryError):
        print("nmom-fem: error: out of memory; use fewer cells or a lower degree", file=sys.stderr)
    else:
        traceback.print_exception(error)


def _exit_status(error: Exception) -> int:
    if stop := error.signal if isinstance(error, Stopped) else signals.pending():
        return 128 + stop
    return 2 if isinstance(error, InputError) else 1
