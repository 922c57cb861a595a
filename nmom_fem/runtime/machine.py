"""What the system must supply, and which Debian package supplies it.

The set-up scripts import this file by itself before anything is installed, so it may use the
standard library only.
"""

import ctypes
import os
import shlex
import shutil
import subprocess
import sysconfig
from importlib.util import find_spec
from pathlib import Path

COMPILER_PACKAGES = ("gcc", "libc6-dev")
HEADER_PACKAGE = f"python{sysconfig.get_python_version()}-dev"

# Gmsh's wheel links its whole graphical interface, even when no window is opened.
_GMSH_LIBRARIES = {
    "libGL.so.1": "libgl1",
    "libGLU.so.1": "libglu1-mesa",
    "libXcursor.so.1": "libxcursor1",
    "libXft.so.2": "libxft2",
    "libXinerama.so.1": "libxinerama1",
    "libgomp.so.1": "libgomp1",
}


def compiler_command() -> list[str]:
    """The command by which CFFI will call the C compiler."""
    return shlex.split(os.environ.get("CC", "").strip() or sysconfig.get_config_var("CC") or "cc")


def python_header() -> Path:
    return Path(sysconfig.get_path("include")) / "Python.h"


def compiler_works() -> bool:
    """Whether the compiler runs and finds the C library's headers."""
    command = compiler_command()
    if shutil.which(command[0]) is None:
        return False
    source = b"#include <math.h>\n"
    trial = subprocess.run(
        [*command, "-fsyntax-only", "-xc", "-"], input=source, capture_output=True
    )
    return trial.returncode == 0


def missing_gmsh_packages() -> list[str]:
    return [package for library, package in _GMSH_LIBRARIES.items() if not _loads(library)]


def missing_packages(new_environment: bool) -> list[str]:
    """What apt must install for this Python, or for a virtual environment yet to be made of it."""
    missing = [] if compiler_works() else [*COMPILER_PACKAGES]
    if not python_header().is_file():
        missing.append(HEADER_PACKAGE)
    if new_environment and find_spec("ensurepip") is None:
        missing.append(f"python{sysconfig.get_python_version()}-venv")
    if new_environment or not _gmsh_loads():
        missing += missing_gmsh_packages()
    return missing


def _loads(library: str) -> bool:
    try:
        ctypes.CDLL(library)
    except OSError:
        return False
    return True


def _gmsh_loads() -> bool:
    try:
        import gmsh  # noqa: F401
    except (ImportError, OSError):
        return False
    return True
