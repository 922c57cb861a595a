"""Do without a home folder, which many containers and compute nodes lack."""

import os
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

_NOWHERE = Path("/nonexistent")


def make_private_folder(purpose: str) -> Path | None:
    """Make a lasting temporary folder for this user; None if others could have written to it."""
    with suppress(OSError):
        folder = Path(tempfile.gettempdir()) / f"nmom-fem-{purpose}-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
            return folder
    return None


def replace_unusable_home() -> None:
    """Send DOLFINx, FFCx and matplotlib elsewhere for settings and caches that cannot be read.

    The first two allow for a missing file of settings, but for no other fault.
    """
    try:
        home = Path.home()
    except RuntimeError:  # neither HOME nor a user name
        home = _choose_spare_home()
        os.environ["HOME"] = str(home)
    settings = Path(os.environ.get("XDG_CONFIG_HOME") or home / ".config")
    if not _is_readable(settings):
        os.environ["XDG_CONFIG_HOME"] = str(_choose_spare_home() / ".config")
    if not os.environ.get("XDG_CACHE_HOME") and not _is_readable(home / ".cache"):
        os.environ["XDG_CACHE_HOME"] = str(_choose_spare_home() / ".cache")


def _choose_spare_home() -> Path:
    return make_private_folder("home") or _NOWHERE


def _is_readable(folder: Path) -> bool:
    """Whether the folder can be entered, or can be created if it is missing."""
    folder = folder.absolute()
    nearest = next(path for path in (folder, *folder.parents) if os.access(path, os.F_OK))
    return nearest.is_dir() and os.access(nearest, os.X_OK | (0 if nearest == folder else os.W_OK))
