"""The package's exceptions. Each is raised on every rank of the communicator."""


class NmomError(Exception):
    """Base of the errors that every rank raises together."""


class InputError(NmomError, ValueError):
    """The problem, the mesh or an option cannot be used; the message names the cause."""


class TooLargeError(InputError):
    """The discretisation would not fit in memory."""


class OutputError(NmomError):
    """A file could not be written; what was there before is untouched."""


class SetupError(NmomError, ImportError):
    """The installation cannot run; the message says what to install or change."""


class Stopped(NmomError):
    """SIGINT or SIGTERM ended the run, after a checkpoint if it had an output folder."""

    def __init__(self, message: str, signal: int = 2) -> None:
        super().__init__(message)
        self.signal = signal


class NotConvergedWarning(RuntimeWarning):
    """The result that is returned has `converged` false."""
