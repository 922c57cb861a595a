"""A pytest plugin for several ranks: one report, one verdict, and no waiting on a failed rank."""

import os
import time
from pathlib import Path

import pytest
from mpi4py import MPI

GRACE_SECONDS = float(os.environ.get("NMOM_TEST_GRACE_SECONDS", "15"))


class Lockstep:
    def __init__(self, config: pytest.Config, stderr: int):
        # A communicator of our own cannot be mistaken for a test's unfinished collective call.
        self.comm = MPI.COMM_WORLD.Dup()
        self.stderr = stderr
        if self.comm.rank > 0:
            _silence(config)

    def pytest_report_header(self):
        return f"MPI ranks: {self.comm.size}"

    def pytest_collection_modifyitems(self, config, items):
        serial = [item for item in items if item.get_closest_marker("serial")]
        items[:] = [item for item in items if not item.get_closest_marker("serial")]
        config.hook.pytest_deselected(items=serial)

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_make_collect_report(self):
        return self._agree((yield))

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_runtest_makereport(self):
        return self._agree((yield))

    def _agree(self, report):
        """Fail the report on every rank if it failed on any."""
        failure = f"On rank {self.comm.rank}:\n{report.longreprtext}" if report.failed else None
        self._wait_for_all(report.nodeid, failure)
        failures = [text for text in self.comm.allgather(failure) if text]
        if failures and not report.failed:
            report.outcome, report.longrepr = "failed", failures[0]
        return report

    def _wait_for_all(self, test: str, failure: str | None) -> None:
        arrived = self.comm.Ibarrier()
        deadline = time.monotonic() + GRACE_SECONDS
        while not arrived.Test():
            if failure and time.monotonic() > deadline:
                message = f"\nFAILED {test}, and the other ranks did not finish it. {failure}\n"
                os.write(self.stderr, message.encode())
                time.sleep(0.2)  # Lets the launcher pass the message on.
                self.comm.Abort(1)
            time.sleep(0.0005)


def _silence(config: pytest.Config) -> None:
    nowhere = Path(os.devnull).open("w")  # noqa: SIM115
    config.add_cleanup(nowhere.close)
    config.pluginmanager.unregister(name="terminalreporter")
    config.pluginmanager.register(pytest.TerminalReporter(config, nowhere), "terminalreporter")
