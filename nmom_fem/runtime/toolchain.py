"""What building a form needs from the machine."""

import os
import shlex
import shutil
import sys
import sysconfig
from importlib.util import find_spec
from pathlib import Path

from nmom_fem.errors import SetupError


def require_compiler() -> str:
    """The path of the C compiler that CFFI will call."""
    command = os.environ.get("CC", "").strip() or sysconfig.get_config_var("CC") or "cc"
    name = shlex.split(command)[0]
    path = shutil.which(name)
    if path is None:
        raise SetupError(
            f"Forms are compiled as they are needed, and the C compiler '{name}' was not found. "
            "Install it (Debian and Ubuntu: apt-get install gcc libc6-dev; conda: c-compiler), "
            "or name another in the variable CC."
        )
    if find_spec("setuptools") is None:
        raise SetupError(f"Compiling forms needs: {sys.executable} -m pip install setuptools")
    return path


def require_headers() -> Path:
    """The path of Python.h."""
    header = Path(sysconfig.get_path("include")) / "Python.h"
    if not header.is_file():
        raise SetupError(
            f"Compiling forms needs Python's headers, and {header} is missing. Install them "
            f"(Debian and Ubuntu: apt-get install python{sysconfig.get_python_version()}-dev)."
        )
    return header
