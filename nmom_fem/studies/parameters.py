"""What the studies along a parameter share."""

import numpy as np
from ufl.algorithms.analysis import extract_constants

from nmom_fem.mesh.measures import measure
from nmom_fem.mesh.tagged import global_cells
from nmom_fem.problem.problem import Problem
from nmom_fem.solver.settings import Settings
from nmom_fem.storage.journal import Record


def fingerprint(problem: Problem, settings: Settings) -> Record:
    """Collect what must be unchanged for a study to be resumed."""
    constants, mesh = list(problem.energy_form().constants()), problem.mesh
    for term in problem.nonlocal_terms:
        constants += [c for each in term.coefficients().values() for c in extract_constants(each)]
    constants = [np.asarray(constant.value).tolist() for constant in constants]
    options = settings.as_record() | {"restart": None, "memory_limit": None}
    if not settings.stable:  # a stored study may lack it
        del options["stable"]
    return {
        "problem": [problem.description, problem.degree, constants],
        "mesh": [mesh.labels.source, global_cells(mesh), f"{measure(mesh):.9g}"],
        "settings": options,
    }


def title_without(problem: Problem, parameter: str) -> str:
    parts = problem.description["title"].split(", ")
    return ", ".join(part for part in parts if not part.startswith(f"{parameter} = "))
