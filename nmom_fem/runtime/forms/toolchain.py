"""Refuse to build a form, with advice, on a machine that cannot."""

import os
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

from nmom_fem.errors import SetupError
from nmom_fem.runtime import machine


def require_compiler() -> None:
    if not (machine.compiler_works() or _adopt_compiler_beside_python()):
        raise SetupError(
            f"Forms are compiled as they are needed, and the C compiler "
            f"'{machine.compiler_command()[0]}' is missing or does not work. Install it (Debian "
            f"and Ubuntu: apt-get install {' '.join(machine.COMPILER_PACKAGES)}; conda: "
            "c-compiler), or name another in the variable CC."
        )
    if find_spec("setuptools") is None:
        raise SetupError(f"Compiling forms needs: {sys.executable} -m pip install setuptools")


def _adopt_compiler_beside_python() -> bool:
    """Put an unactivated conda environment's compiler on PATH; returns whether it works."""
    folder = str(Path(sys.executable).resolve().parent)
    if shutil.which(machine.compiler_command()[0], path=folder) is None:
        return False
    os.environ["PATH"] = os.pathsep.join([folder, *os.get_exec_path()])
    return machine.compiler_works()


def require_headers() -> None:
    if not machine.python_header().is_file():
        raise SetupError(
            f"Compiling forms needs Python's headers, and {machine.python_header()} is missing. "
            f"Install them (Debian and Ubuntu: apt-get install {machine.HEADER_PACKAGE})."
        )
