"""Measure the package beside its alternatives. This is what `make bench` runs.

Leave the machine otherwise idle. docs/performance.md explains the tables.
"""

import argparse
from pathlib import Path

from accuracy import accuracy
from defaults import defaults
from dynamics import dynamics
from methods import methods
from nonlocal_terms import nonlocal_terms
from reading import reading
from report import Report
from scaling import ranks, sizes
from speed import alternatives, headline, variants
from unstructured import unstructured
from waits import waits

PARTS = {
    part.__name__: part
    for part in (
        defaults,
        headline,
        waits,
        dynamics,
        nonlocal_terms,
        variants,
        alternatives,
        accuracy,
        methods,
        ranks,
        unstructured,
        sizes,
        reading,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="these parts")
    parser.add_argument("--rounds", type=int, choices=range(2, 10), default=5)
    parser.add_argument("--out", type=Path, default=Path("results/bench"), metavar="DIR")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.only:
        PARTS[name](Report(options.out, options.rounds))


if __name__ == "__main__":
    main()
