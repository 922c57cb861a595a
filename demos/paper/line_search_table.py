"""The paper's first table: NMOM and the local minimax method, both with the nonmonotone search.

    mpirun -n 2 python3 demos/paper/line_search_table.py

Each column of iteration counts is named for its method and trial step, and is followed by the
paper's. The last three add BB trial steps, conjugate gradients and L-BFGS.
"""

from pathlib import Path

from common import RESULTS, Row, options, report
from comparison import Run, faster_methods, outcomes
from published import LINE_SEARCH_COUNTS

COLUMNS = {
    "nmom_1": ("steepest", 1),
    "lmm_1": ("lmm", 1),
    "nmom_0.1": ("steepest", 0.1),
    "lmm_0.1": ("lmm", 0.1),
}


def runs_of(p: float, ell: float) -> dict[str, Run]:
    cells = zip(COLUMNS.items(), LINE_SEARCH_COUNTS[p, ell], strict=True)
    runs = {column: Run(p, ell, *how, expected=count) for (column, how), count in cells}
    return runs | faster_methods(p, ell)


def main(out: Path, quick: bool = False) -> None:
    table = {case: runs_of(*case) for case in ([(3, 2)] if quick else LINE_SEARCH_COUNTS)}
    found = outcomes([run for runs in table.values() for run in runs.values()])
    rows = []
    for (p, ell), runs in table.items():
        row: Row = {"p": p, "l": ell}
        for column, run in runs.items():
            row[column] = found[run].iterations
            if column in COLUMNS:
                row[f"{column}_paper"] = run.expected
        rows.append(row)
    report("Iterations with the nonmonotone search", rows, out / "line_search.csv")


if __name__ == "__main__":
    main(**options(__doc__, RESULTS / "tables"))
