"""How long people wait for an accuracy or a study, in Poisson solves of the square."""

import shlex

from cases import SQUARE, alternative, nmom, poisson_by_hypre
from report import Report
from timing import in_turns

_RUNS = [
    "solve henon --p 3 --domain cube --accuracy 1e-6",
    "solve henon --p 3 --l 1 --domain ball --accuracy 1e-4",
    "solve henon --p 30 --domain disk --accuracy 1e-6",
    "solve power --p 3 --a 1e4 --accuracy 1e-5",
    "sweep henon --p 3 --l 0:1:200 --domain interval --out DIR",
    "states henon --p 3 --count 10",
    "solve gpe --interaction 500 --accuracy 1e-8",
    'branch general --potential "k*exp(u)" --set k=0.1:2 --stable --max-value 4 --accuracy 1e-7',
]


def waits(report: Report) -> None:
    commands = {
        "GAMG": alternative("poisson", *SQUARE),
        "hypre": poisson_by_hypre("square", *SQUARE),
    }
    for run in _RUNS:
        words = shlex.split(run)
        out = [report.folder / "sweep", "--force"]
        commands[run] = nmom(*words[:-1], *out) if words[-1] == "DIR" else nmom(*words)
    found = in_turns(commands, min(report.rounds, 2))
    units = {by: found.pop(by).seconds for by in ("hypre", "GAMG")}
    rows = [
        {"run": f"`{run}`", "seconds": timing.seconds}
        | {f"over {by}": timing.seconds / unit for by, unit in units.items()}
        for run, timing in found.items()
    ]
    report.table("waits", rows)
