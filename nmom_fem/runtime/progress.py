"""Progress on standard error: one live line on a terminal, plain lines in a log."""

import shutil
import sys
import time

from mpi4py import MPI

_TERMINAL_INTERVAL, _LOG_INTERVAL = 0.1, 2.0  # seconds between updates


class Progress:
    """Writes progress messages, on rank 0 only. No call is collective."""

    def __init__(self, comm: MPI.Comm, quiet: bool) -> None:
        self._silent = quiet or comm.rank != 0
        self._live = not self._silent and sys.stderr.isatty()
        self._shown = -float("inf")

    def say(self, text: str) -> None:
        """Write a line that stays."""
        if not self._silent:
            self._write(("\r\x1b[K" if self._live else "") + text + "\n")

    def update(self, text: str) -> None:
        """Write a line that the next one replaces, or that a log gets now and then."""
        interval = _TERMINAL_INTERVAL if self._live else _LOG_INTERVAL
        if self._silent or time.monotonic() - self._shown < interval:
            return
        self._shown = time.monotonic()
        width = shutil.get_terminal_size().columns - 1
        self._write(f"\r\x1b[K{text[:width]}" if self._live else text + "\n")

    def clear(self) -> None:
        if self._live:
            self._write("\r\x1b[K")

    def _write(self, text: str) -> None:
        sys.stderr.write(text)
        sys.stderr.flush()
