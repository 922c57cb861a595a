"""The setting of both comparison tables: Hénon on the square, from one lopsided start.

The paper solves on a sine grid of spacing 1/32; bilinear elements on 64 × 64 cells have the same
nodes. A run stops when the residual Δu + |x|^l u^p is below 1e-4 at every node.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

from common import divided
from mpi4py import MPI

import nmom_fem as nm

START = "(1 - x^2) * (1 - y^2) * (2*(x - 0.5)^2 + (y + 0.5)^2)"
FAILED = "failed"
LONG = 10_000  # iterations
_LEAST_LIMIT = 2000


@dataclass(frozen=True)
class Run:
    p: float
    ell: float
    method: str
    step: float | str = "bb"
    line_search: bool = True
    expected: int = 100  # iterations, roughly: it balances the ranks and says when to give up


@dataclass(frozen=True)
class Outcome:
    iterations: int | str  # or FAILED
    h_norm: float


def faster_methods(p: float, ell: float) -> dict[str, Run]:
    """The columns that the paper's tables lack."""
    methods = {"bb": "steepest", "cg": "cg", "lbfgs": "lbfgs"}
    return {column: Run(p, ell, method) for column, method in methods.items()}


def outcomes(runs: Sequence[Run]) -> dict[Run, Outcome]:
    """The problem is too small to split, so each rank takes whole runs. Collective."""
    mesh = nm.domains.square(64, cell_type="quadrilateral", comm=MPI.COMM_SELF)

    def solved(run: Run) -> Outcome:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", nm.NotConvergedWarning)  # the table says so
            result = nm.solve(
                nm.henon(mesh, run.p, run.ell, degree=1),
                method=run.method,
                step=run.step,
                line_search=run.line_search,
                initial=START,
                residual_tol=1e-4,
                max_iterations=max(_LEAST_LIMIT, 2 * run.expected),
                verify=False,
            )
        # The paper counts the start as iteration 1.
        outcome = Outcome(result.iterations + 1 if result.converged else FAILED, result.h_norm)
        if run.expected >= LONG:
            case = f"p = {run.p}, l = {run.ell}, {run.method}, step {run.step}"
            print(f"{case}: {outcome.iterations}", flush=True)
        return outcome

    return divided(solved, runs, cost=lambda run: run.expected)
