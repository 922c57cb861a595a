"""Refuse to build a form, with advice, on a machine that cannot."""

import sys
from importlib.util import find_spec

from nmom_fem.errors import SetupError
from nmom_fem.runtime import machine


def require_compiler() -> None:
    if not machine.compiler_works():
        raise SetupError(
            f"Forms are compiled as they are needed, and the C compiler "
            f"'{machine.compiler_command()[0]}' is missing or does not work. Install it (Debian "
            f"and Ubuntu: apt-get install {' '.join(machine.COMPILER_PACKAGES)}; conda: "
            "c-compiler), or name another in the variable CC."
        )
    if find_spec("setuptools") is None:
        raise SetupError(f"Compiling forms needs: {sys.executable} -m pip install setuptools")


def require_headers() -> None:
    if not machine.python_header().is_file():
        raise SetupError(
            f"Compiling forms needs Python's headers, and {machine.python_header()} is missing. "
            f"Install them (Debian and Ubuntu: apt-get install {machine.HEADER_PACKAGE})."
        )
