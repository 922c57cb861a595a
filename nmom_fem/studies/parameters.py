"""What the studies along a parameter share."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
from ufl.algorithms.analysis import extract_constants

from nmom_fem.discrete.assembly import Assembler
from nmom_fem.errors import InputError
from nmom_fem.levels.functional import Functional
from nmom_fem.mesh.measures import diameter, measure
from nmom_fem.mesh.tagged import global_cells
from nmom_fem.problem.problem import Problem
from nmom_fem.solver.settings import Settings
from nmom_fem.storage.journal import Record
from nmom_fem.storage.tables import plain

_WAVE = np.array([5.0, 3.1, 1.7])  # stored probes hold this state's energies, so it must stay
_HEIGHTS = (1e-6, 1e-3, 0.1, 1, 10, 1e3, 1e6, -1e-3, -1, -1e3)
_ROUNDING = 1e-10  # of a sum over a large mesh, on another number of ranks


def fingerprint(problem: Problem, settings: Settings) -> Record:
    """Collect what must be unchanged for a study to be resumed."""
    constants, mesh = list(problem.energy_form().constants()), problem.mesh
    for term in problem.nonlocal_terms:
        constants += [c for each in term.coefficients().values() for c in extract_constants(each)]
    constants = [np.asarray(constant.value).tolist() for constant in constants]
    options = settings.as_record() | {"restart": None, "memory_limit": None}
    if not settings.stable:  # a stored study may lack it
        del options["stable"]
    source = {k: v for k, v in mesh.labels.source.items() if k != "chosen"}  # likewise
    return {
        "problem": [problem.description, problem.degree, constants],
        "mesh": [source, global_cells(mesh), f"{measure(mesh):.9g}"],
        "settings": options,
    }


def probe(problem: Problem, values: Sequence[float], heights: Sequence[float] = _HEIGHTS) -> Record:
    """Record the energies of one fixed state at several heights. Collective.

    Unlike a form's signature, this sees into callables, and holds from one release to the next.
    """
    energies: list[float] = []
    with suppress(InputError), np.errstate(all="ignore"):
        problem = problem.with_present_data()
        assembler = Assembler(problem)
        functional, (points, components) = Functional(problem, assembler), assembler.nodes
        phases = points @ _WAVE / diameter(problem.mesh) + components
        state = assembler.constrained(1.5 + np.sin(phases))
        energies = [functional.energy(height * state) for height in heights]
    return plain({"values": values, "heights": heights, "energies": energies})


def still_holds(problem_at: Callable[..., Problem], old: Record) -> bool:
    """Tell whether a stored probe gives the same energies now. Collective."""
    try:
        new = probe(problem_at(*old["values"]), old["values"], old["heights"])
    except InputError:
        return False
    before, now = (np.array(each["energies"], float) for each in (old, new))
    return before.shape == now.shape and np.allclose(before, now, _ROUNDING, 0, equal_nan=True)


def title_without(problem: Problem, parameter: str) -> str:
    parts = problem.description["title"].split(", ")
    return ", ".join(part for part in parts if not part.startswith(f"{parameter} = "))
