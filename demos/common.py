"""What the demos share: their options, and printing from one rank."""

import argparse
import sys
from pathlib import Path

from mpi4py import MPI

import nmom_fem as nm
from nmom_fem.studies.branch.diagram import Diagram

MESHES = Path(__file__).resolve().parent.parent / "meshes"


def arguments(description: str | None, cells: int | None = None) -> argparse.Namespace:
    """`--out`, and `--cells` for a demo on a built-in domain."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    folder = Path("results") / Path(sys.argv[0]).stem
    parser.add_argument("--out", type=Path, default=folder, help="results go here (%(default)s)")
    if cells is not None:
        parser.add_argument("--cells", type=int, default=cells, help="cells across (%(default)s)")
    return parser.parse_args()


def say(text: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def report(case: str, result: nm.Result) -> None:
    error = "unknown" if result.error_estimate is None else f"{result.error_estimate:.1e}"
    say(
        f"{case}: energy {result.energy:.8g}, relative error {error}, "
        f"Morse index {result.morse_index}, {result.dofs:,} unknowns"
    )
    for warning in result.warnings:
        say(f"  warning: {warning}")


def report_events(diagram: Diagram) -> None:
    for number, branch in enumerate(diagram.branches):
        say(f"branch {number}, with {len(branch.points)} points: {branch.ended}")
        for event in branch.events:
            say(f"  {event.kind} at {event.value:.8f}, of multiplicity {event.multiplicity}")
