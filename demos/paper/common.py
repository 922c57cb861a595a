"""What the demos share: their options, a way to divide work among ranks, and their tables."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from nmom_fem.runtime.parallel import on_root, shared_failure
from nmom_fem.storage.tables import write_csv

WORLD = MPI.COMM_WORLD
RESULTS = Path("results/paper")

type Row = dict[str, Any]


def options(description: str | None, out: Path, *, has_long: bool = False) -> dict[str, Any]:
    """The command line, as the keywords of a demo's `main`."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--out", type=Path, default=out, metavar="DIR", help=f"where to write (default: {out})"
    )
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true", help="a reduced version")
    if has_long:
        size.add_argument("--long", action="store_true", help="add runs of 10,000 steps and more")
    return vars(parser.parse_args())


def say(text: str) -> None:
    if WORLD.rank == 0:
        print(text, flush=True)


def divided[Job, Value](
    work: Callable[[Job], Value], jobs: Sequence[Job], cost: Callable[[Job], float]
) -> dict[Job, Value]:
    """Do each job on one rank, the dearest first, and give every rank all the values."""
    loads, mine = [0.0] * WORLD.size, []
    for job in sorted(jobs, key=cost, reverse=True):
        idlest = loads.index(min(loads))
        loads[idlest] += cost(job)
        if idlest == WORLD.rank:
            mine.append(job)
    with shared_failure(WORLD):
        done = [(job, work(job)) for job in mine]
    return dict(pair for part in WORLD.allgather(done) for pair in part)


def report(title: str, rows: Sequence[Row], path: Path) -> None:
    """Print a table, and save it as CSV with all its digits. Collective."""
    on_root(WORLD, lambda: write_csv(path, rows))
    names = list(rows[0])
    lines = [names, *([_text(row[name]) for name in names] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    table = "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)
    say(f"\n{title}\n{table}\nSaved as {path}")


def _text(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.1e}" if 0 < abs(value) < 1e-4 else f"{value:.7g}"
    return "" if value is None else str(value)
