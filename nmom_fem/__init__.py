"""Unstable solutions of semilinear elliptic PDEs by Nehari manifold optimization."""

from importlib import import_module
from typing import TYPE_CHECKING

from nmom_fem.errors import (
    InputError,
    NmomError,
    NotConvergedWarning,
    OutputError,
    SetupError,
    Stopped,
)
from nmom_fem.runtime.installation.home import replace_unusable_home as _replace_unusable_home
from nmom_fem.runtime.installation.import_order import load_mpi_first as _load_mpi_first
from nmom_fem.runtime.threads import default_to_one_thread as _default_to_one_thread

__version__ = "0.3.0"
__all__ = [
    "InputError",
    "NmomError",
    "NotConvergedWarning",
    "OutputError",
    "Problem",
    "Result",
    "SetupError",
    "Stopped",
    "asymmetry",
    "barrier",
    "branch",
    "critical",
    "domains",
    "general",
    "gpe",
    "henon",
    "load",
    "mixture",
    "nlse",
    "power",
    "read_mesh",
    "refine",
    "solve",
    "states",
    "sweep",
    "terms",
]

_replace_unusable_home()
_default_to_one_thread()
_load_mpi_first()

if TYPE_CHECKING:
    from nmom_fem import domains, terms
    from nmom_fem.analysis.symmetry.asymmetry import asymmetry
    from nmom_fem.mesh.files import read_mesh
    from nmom_fem.mesh.refinement import refine
    from nmom_fem.problem.named.condensates import gpe, mixture
    from nmom_fem.problem.named.equations import general, henon, nlse, power
    from nmom_fem.problem.problem import Problem
    from nmom_fem.solver.result import Result, load
    from nmom_fem.studies.barrier.study import barrier
    from nmom_fem.studies.branch.study import branch
    from nmom_fem.studies.critical.curve import critical
    from nmom_fem.studies.solve import solve
    from nmom_fem.studies.states.study import states
    from nmom_fem.studies.sweep import sweep

# Imported on first use: DOLFINx takes most of a second, and `doctor` must run without it.
_HOMES = {
    "Problem": "problem.problem",
    "Result": "solver.result",
    "asymmetry": "analysis.symmetry.asymmetry",
    "barrier": "studies.barrier.study",
    "branch": "studies.branch.study",
    "critical": "studies.critical.curve",
    "domains": "domains",
    "general": "problem.named.equations",
    "gpe": "problem.named.condensates",
    "henon": "problem.named.equations",
    "load": "solver.result",
    "mixture": "problem.named.condensates",
    "nlse": "problem.named.equations",
    "power": "problem.named.equations",
    "read_mesh": "mesh.files",
    "refine": "mesh.refinement",
    "solve": "studies.solve",
    "states": "studies.states.study",
    "sweep": "studies.sweep",
    "terms": "terms",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'nmom_fem' has no attribute {name!r}")
    from nmom_fem.runtime.abort import end_all_ranks_on_uncaught_errors
    from nmom_fem.runtime.installation.stack import require_stack

    require_stack()
    end_all_ranks_on_uncaught_errors()
    home = import_module(f"nmom_fem.{_HOMES[name]}")
    globals()[name] = home if name == _HOMES[name] else getattr(home, name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
