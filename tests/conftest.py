"""The suite runs as `pytest`, as `pytest -n 2` and as `mpirun -n 3 python -m pytest`."""

import faulthandler
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from nmom_fem.runtime.installation.stack import require_stack
from nmom_fem.runtime.job.launcher import current_launch
from nmom_fem.runtime.threads import default_to_one_thread

default_to_one_thread()

# Hypothesis also draws numbers from the modules that are loaded, and those differ between ranks.
# So its tests must not be collective.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")

REAL_STDERR = pytest.StashKey[int]()
WATCHDOG_DELAY_SECONDS = 2


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    config.stash[REAL_STDERR] = os.dup(2)
    # The workers of pytest-xdist must not inherit a running MPI from their controller.
    if not config.pluginmanager.has_plugin("dsession"):
        require_stack()
    if current_launch().size > 1:
        from lockstep import Lockstep

        config.pluginmanager.register(Lockstep(config, config.stash[REAL_STDERR]))


@pytest.hookimpl(tryfirst=True)
def pytest_timeout_set_timer(item, settings):
    """Back up pytest-timeout, whose handler cannot run while a rank waits inside MPI."""
    faulthandler.dump_traceback_later(
        settings.timeout + WATCHDOG_DELAY_SECONDS, exit=True, file=item.config.stash[REAL_STDERR]
    )


@pytest.hookimpl(tryfirst=True)
def pytest_timeout_cancel_timer():
    faulthandler.cancel_dump_traceback_later()


@pytest.fixture
def shared_tmp(tmp_path_factory) -> Path:
    """A new empty folder, the same on every rank."""
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    return comm.bcast(tmp_path_factory.mktemp("shared") if comm.rank == 0 else None)
