"""The headline ratios, the alternatives, and where the time goes."""

import os
import sys
from importlib.util import find_spec

from cases import CUBE, SQUARE, alternative, henon, nmom
from report import Report, Row, against
from timing import Timing, in_turns, python, timed

_RATIOS = [
    ("square, over one Poisson solve", "square", "square, Poisson", 0.75),
    ("square, over the plain script", "square", "square, plain script", 0.25),
    ("cube, over one Poisson solve", "cube", "cube, Poisson", 1.0),
    ("p = 2.7, l = 1.9, over the integer case", "square, p = 2.7", "square", 1.5),
    ("square, verified over not", "square, verified", "square", 2.5),
    ("cube, verified over not", "cube, verified", "cube", 2.5),
    ("square, two ranks over one", "square, two ranks", "square", 0.67),
    ("cube, two ranks over one", "cube, two ranks", "cube", 0.67),
]


def headline(report: Report) -> None:
    commands = {"square, p = 2.7": henon("square", *SQUARE, p=2.7, l=1.9)}
    for name, mesh in {"square": SQUARE, "cube": CUBE}.items():
        commands |= {
            name: henon(name, *mesh),
            f"{name}, two ranks": henon(name, *mesh, ranks=2),
            f"{name}, verified": henon(name, *mesh, verify=True),
            f"{name}, Poisson": alternative("poisson", *mesh),
        }
    commands |= {
        "square, plain script": alternative("plain_script", *SQUARE),
        "small default solve": nmom("solve", "henon", "--p", 3, "--l", 1, "--domain", "disk"),
        "--help": python("-m", "nmom_fem", "--help"),
    }
    found = in_turns(commands, report.rounds) | _slow_alternatives()
    rows = [_ratio(text, found[a], found[b], target) for text, a, b, target in _RATIOS]
    limits = [
        against("square, peak memory in GB", found["square"].gigabytes, 0.9),
        against("a small default solve, in seconds", found["small default solve"].seconds, 3),
        against("`--help`, in seconds", found["--help"].seconds, 0.3),
    ]
    rows += [row | {"single rounds": ""} for row in limits]
    report.table("ratios", rows)
    report.table("runs", [_run(name, found[name]) for name in sorted(found) if found[name].record])
    report.table("phases", _phases({name: found[name] for name in found if "verified" in name}))


def _ratio(text: str, above: Timing, below: Timing, target: float) -> Row:
    each = [a / b for a, b in zip(above.rounds, below.rounds, strict=True)]
    spread = {"single rounds": f"{min(each):.2f} to {max(each):.2f}"}
    return against(text, above.seconds / below.seconds, target) | spread


def _slow_alternatives() -> dict[str, Timing]:
    """Once each, after a tiny run that compiles the forms."""
    scripts = {"square, Newton": ("newton", sys.executable)}
    if ngsolve := os.environ.get("NGSOLVE_PYTHON", find_spec("ngsolve") and sys.executable):
        scripts["square, NGSolve"] = "petviashvili", ngsolve
    found = {}
    for name, (script, interpreter) in scripts.items():
        timed(alternative(script, *SQUARE, "--cells", 16, interpreter=interpreter))
        found[name] = timed(alternative(script, *SQUARE, interpreter=interpreter))
    return found


def _run(name: str, timing: Timing) -> Row:
    energy = timing.record.get("energy")
    return {
        "run": name,
        "seconds": timing.seconds,
        "GB a rank": timing.gigabytes,
        "iterations": timing.record["iterations"],
        "energy": "" if energy is None else f"{energy:.10f}",
    }


def _phases(runs: dict[str, Timing]) -> list[Row]:
    spent = {}
    for name, timing in runs.items():
        seconds = dict(timing.record["seconds"])
        spent[name] = {"imports, mesh and space": timing.seconds - seconds.pop("total"), **seconds}
    phases = dict.fromkeys(phase for seconds in spent.values() for phase in seconds)
    return [{"seconds in": p, **{name: spent[name].get(p, 0.0) for name in runs}} for p in phases]
