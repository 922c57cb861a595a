"""The commands that are compared: Hénon, p = 3, l = 2, from the start of the paper's tables."""

import sys
from pathlib import Path

from timing import Command, python

HERE = Path(__file__).parent
SQUARE = ["--domain", "square", "--cells", 500]  # 1.0 M unknowns at degree 2
CUBE = ["--domain", "cube", "--cells", 40]  # 0.53 M
START = "(1 - x^2) * (1 - y^2) * (2*(x - 0.5)^2 + (y + 0.5)^2)"
_SOLIDS = ("cube", "ellipsoid")


def nmom(*arguments: object, ranks: int = 1) -> Command:
    return python("-m", "nmom_fem", *arguments, "--json", "--quiet", ranks=ranks)


def henon(
    shape: str, *options: object, p: float = 3, l: float = 2, verify: bool = False, ranks: int = 1
) -> Command:
    start = f"{START} * (1 - z^2)" if shape in _SOLIDS else START
    fixed = ["--initial", start, "--abs-tol", 1e-6, *([] if verify else ["--no-verify"])]
    return nmom("solve", "henon", "--p", p, "--l", l, *fixed, *options, ranks=ranks)


def alternative(name: str, *options: object, interpreter: str = sys.executable) -> Command:
    return [interpreter, str(HERE / "alternatives" / f"{name}.py"), *map(str, options)]


def poisson_by_hypre(shape: str, *options: object) -> Command:
    """With the quickest settings that were found."""
    threshold = 0.5 if shape in _SOLIDS else 0.25
    tuning = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "agg_nl": 1}
    tuning["strong_threshold"] = threshold
    flags = " ".join(f"-poisson_pc_hypre_boomeramg_{key} {value}" for key, value in tuning.items())
    return [
        "env",
        f"PETSC_OPTIONS=-poisson_pc_type hypre {flags}",
        *alternative("poisson", *options),
    ]
