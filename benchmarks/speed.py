"""The headline ratios, the alternatives, and where the time goes."""

import os
import sys
import tempfile
from importlib.util import find_spec

from cases import CUBE, SQUARE, START, alternative, henon, nmom, poisson_by_hypre
from report import Report, Row, figure_of
from timing import Timing, in_turns, timed

_SMALL = ["solve", "henon", "--p", 3, "--l", 1, "--domain", "disk"]


def headline(report: Report) -> None:
    commands = {}
    for name, mesh in {"square": SQUARE, "cube": CUBE}.items():
        commands |= {
            name: henon(name, *mesh),
            f"{name}, verified": henon(name, *mesh, verify=True),
            f"{name}, two ranks": henon(name, *mesh, ranks=2),
            f"{name}, Poisson by hypre": poisson_by_hypre(name, *mesh),
            f"{name}, Poisson by GAMG": alternative("poisson", *mesh),
        }
    found, rows = in_turns(commands, report.rounds), []
    for name, timing in found.items():
        units = {by: found[f"{name.split(',')[0]}, Poisson by {by}"] for by in ("hypre", "GAMG")}
        ratios = {f"over {by}": timing.seconds / unit.seconds for by, unit in units.items()}
        rows.append(_run(name, timing) | ratios)
    report.table("headline", rows)
    report.table("phases", _phases({name: found[name] for name in found if "verified" in name}))


def variants(report: Report) -> None:
    """Each beside the run that it should cost no more than."""
    formula = ["solve", "general", "--potential", "r^2*u^4/4", *SQUARE, "--initial", START]
    large = ["--domain", "square", "--cells", 1000]
    pairs = {
        "p = 2.7, l = 1.9, over p = 3, l = 2": (
            henon("square", *SQUARE, p=2.7, l=1.9),
            henon("square", *SQUARE),
        ),
        "the same problem as a `--potential`, over `henon`": (
            nmom(*formula, "--abs-tol", 1e-6, "--no-verify"),
            henon("square", *SQUARE),
        ),
        "two ranks over one, 4 M unknowns": (
            henon("square", *large, ranks=2),
            henon("square", *large),
        ),
    }
    rows = []
    for text, pair in pairs.items():
        above, below = in_turns(dict(enumerate(pair)), report.rounds).values()
        rows.append(figure_of(text, above.seconds / below.seconds))
    with tempfile.TemporaryDirectory() as cache:
        first, second = (timed(["env", f"XDG_CACHE_HOME={cache}", *nmom(*_SMALL)]) for _ in "12")
    rows.append(figure_of("the first small solve, over the second", first.seconds / second.seconds))
    report.table("variants", rows)


def alternatives(report: Report) -> None:
    commands = {
        "square": henon("square", *SQUARE),
        "square, plain script": alternative("plain_script", *SQUARE),
    }
    found = in_turns(commands, report.rounds) | _slow_alternatives()
    report.table("alternatives", [_run(name, timing) for name, timing in found.items()])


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
