"""Every table and figure of the paper. This is what `make paper` runs.

    mpirun -n 2 python3 demos/paper/run_all.py

docs/paper.md sets the results beside the paper's.
"""

from pathlib import Path

import critical_curves
import fixed_step_table
import line_search_table
import profiles
from common import RESULTS, options, say


def main(out: Path, quick: bool = False, long: bool = False) -> None:
    say(f"Writing the paper's tables and figures to {out}")
    profiles.main(out / "profiles", quick)
    line_search_table.main(out / "tables", quick)
    fixed_step_table.main(out / "tables", quick, long)
    critical_curves.main(out / "critical", quick)


if __name__ == "__main__":
    main(**options(__doc__, RESULTS, has_long=True))
