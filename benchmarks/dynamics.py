"""What six modes cost, over the solve itself."""

import shlex

from cases import nmom
from report import Report
from timing import in_turns

_RUNS = [
    ("gpe --interaction 100", "schrodinger"),
    ("gpe --interaction 500 --accuracy 1e-8", "schrodinger"),
    ("gpe --interaction 100 --rotation 0.7", "schrodinger"),
    ("henon --p 3 --domain disk", "heat"),
]


def dynamics(report: Report) -> None:
    rows = []
    for problem, kind in _RUNS:
        words = ["solve", *shlex.split(problem)]
        commands = {"alone": nmom(*words), kind: nmom(*words, "--dynamics", kind)}
        alone, both = (timing.seconds for timing in in_turns(commands, report.rounds).values())
        times = {"solve, seconds": alone, "with the modes": both, "ratio": both / alone}
        rows.append({"run": f"`{problem} --dynamics {kind}`", **times})
    report.table("dynamics", rows)
