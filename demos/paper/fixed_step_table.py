"""The paper's second table: NMOM and the local minimax method, both with fixed steps.

    mpirun -n 2 python3 demos/paper/fixed_step_table.py

Runs that took the paper 10,000 iterations or more are skipped without --long. A run has failed
if it has not converged after 2000 steps, or after twice the paper's count if that is more.
A second table gives ‖u‖_H, and the counts of BB steps, conjugate gradients and L-BFGS.
"""

from pathlib import Path

from common import RESULTS, Row, options, report
from comparison import FAILED, LONG, START, Outcome, Run, faster_methods, outcomes
from published import FIXED_STEP_COUNTS, H_NORMS

import nmom_fem as nm

METHODS = {"nmom": "steepest", "lmm": "lmm"}
_FAILURE_COST = 1000  # half the limit on steps


def runs_of(p: float, ell: float, step: float) -> dict[str, Run]:
    return {
        column: Run(
            p, ell, METHODS[column], step, line_search=False, expected=count or _FAILURE_COST
        )
        for column, count in zip(METHODS, FIXED_STEP_COUNTS[p, ell][step], strict=True)
    }


def count_row(p: float, ell: float, step: float, found: dict[Run, Outcome]) -> Row:
    row: Row = {"p": p, "l": ell, "step": step}
    published = FIXED_STEP_COUNTS[p, ell][step]
    for (column, run), count in zip(runs_of(p, ell, step).items(), published, strict=True):
        row[column] = found[run].iterations if run in found else "skipped"
        row[f"{column}_paper"] = count or FAILED
    return row


def norm_row(p: float, ell: float, found: dict[Run, Outcome]) -> Row:
    """The norm on the table's grid has about three digits, so quartic cells add a sharper one."""
    runs = faster_methods(p, ell)
    quartic = nm.henon(nm.domains.square(64, cell_type="quadrilateral"), p, ell, degree=4)
    return {
        "p": p,
        "l": ell,
        "h_norm_paper": H_NORMS[p, ell],
        "h_norm_bilinear": found[runs["lbfgs"]].h_norm,
        "h_norm_quartic": nm.solve(quartic, initial=START, verify=False).h_norm,
        **{column: found[run].iterations for column, run in runs.items()},
    }


def main(out: Path, quick: bool = False, long: bool = False) -> None:
    cases = [(4, 3)] if quick else list(FIXED_STEP_COUNTS)
    lines = [(*case, step) for case in cases for step in FIXED_STEP_COUNTS[case]]
    if quick:
        lines = lines[:2]
    runs = [run for line in lines for run in runs_of(*line).values() if long or run.expected < LONG]
    found = outcomes(runs + [run for case in cases for run in faster_methods(*case).values()])
    counts = [count_row(*line, found) for line in lines]
    report("Iterations with fixed steps", counts, out / "fixed_step.csv")
    norms = [norm_row(*case, found) for case in cases]
    report("The norms, and the faster methods' iterations", norms, out / "norms.csv")


if __name__ == "__main__":
    main(**options(__doc__, RESULTS / "tables", has_long=True))
