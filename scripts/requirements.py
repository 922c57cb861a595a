"""What pyproject.toml asks for. Only the standard library, as nothing may be installed yet."""

import re
import tomllib
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
_PROJECT = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
_CONDA_NAMES = {"gmsh": "python-gmsh", "matplotlib": "matplotlib-base"}

EXTRAS = tuple(_PROJECT["optional-dependencies"])


def list_requirements(*extras: str) -> dict[str, str]:
    """The bounds on the version of each package, by its normal name."""
    lines = [line for extra in extras for line in _PROJECT["optional-dependencies"][extra]]
    parts = (
        re.split(r"(?=[^\w.-])|$", line, maxsplit=1) for line in _PROJECT["dependencies"] + lines
    )
    bounds = {re.sub(r"[_.]", "-", name.lower()): rest.partition(";")[0] for name, rest in parts}
    bounds.pop(_PROJECT["name"], None)
    return bounds


def list_conda_requirements(*extras: str) -> dict[str, str]:
    required = list_requirements(*extras)
    return {_CONDA_NAMES.get(name, name): bounds for name, bounds in required.items()}
