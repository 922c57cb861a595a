"""The headline ratios, the alternatives, and where the time goes."""

import os
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

from cases import CUBE, SQUARE, START, alternative, henon, nmom, poisson_by_hypre
from report import Report, Row, figure_of
from timing import Command, Timing, in_turns, timed

_SMALL = ["solve", "henon", "--p", 3, "--l", 1, "--domain", "disk"]


def headline(report: Report) -> None:
    commands = {}
    for name, mesh in {"square": SQUARE, "cube": CUBE}.items():
        commands |= {
            name: henon(name, *mesh),
            f"{name}, verified": henon(name, *mesh, verify=True),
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
    general = [
        "solve",
        "general",
        *SQUARE,
        "--initial",
        START,
        "--abs-tol",
        1e-6,
        "--no-verify",
        "--potential",
    ]
    large = ["--domain", "square", "--cells", 1000]
    commands = {
        "plain": henon("square", *SQUARE),
        "fractional": henon("square", *SQUARE, p=2.7, l=1.9),
        "formula": nmom(*general, "r^2*u^4/4"),
        "two powers": nmom(*general, "r^2*u^4/4 + u^6/1000"),
        "one rank": henon("square", *large),
        "two ranks": henon("square", *large, ranks=2),
        # The best that two ranks could do on this machine, with no start-up and no messages.
        "side by side": [
            "bash",
            "-c",
            '"$@" >/dev/null & "$@" && wait $!',
            "bash",
            *henon("square", *SQUARE),
        ],
    }
    found = {name: timing.seconds for name, timing in in_turns(commands, report.rounds).items()}
    ratios = {
        "p = 2.7, l = 1.9, over p = 3, l = 2": found["fractional"] / found["plain"],
        "the same problem as a `--potential`, over `henon`": found["formula"] / found["plain"],
        "a potential that is no pure power, over `henon`": found["two powers"] / found["plain"],
        "two ranks over one, 4 M unknowns": found["two ranks"] / found["one rank"],
        "two separate runs side by side, over one after the other": found["side by side"]
        / found["plain"]
        / 2,
    }
    rows = [figure_of(*entry) for entry in ratios.items()]
    report.table("variants", [*rows, *_compiling(report)])


def _compiling(report: Report) -> list[Row]:
    pairs = []
    for _ in range(report.rounds):
        with tempfile.TemporaryDirectory() as cache:
            pairs.append([timed(_with_cache(cache, *_SMALL)).seconds for _ in "12"])
    first, second = map(min, zip(*pairs, strict=True))
    with tempfile.TemporaryDirectory() as cache:
        counts = []
        for k in (0.3, 0.7):
            formulas = ["--potential", f"(1 + {k}*x)*abs(u)^{3 + k} + {k}*u^6", "--a", f"{k}*r^2"]
            timed(_with_cache(cache, "solve", "general", *formulas, "--domain", "disk"))
            counts.append(len(list(Path(cache).rglob("*.so"))))
    return [
        figure_of("the first small solve, over the second", first / second),
        figure_of("forms compiled after the numbers in a formula change", counts[1] - counts[0]),
    ]


def _with_cache(folder: str, *arguments: object) -> Command:
    return ["env", f"XDG_CACHE_HOME={folder}", *nmom(*arguments)]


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
