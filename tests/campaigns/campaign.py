"""What the campaigns share: a seeded case for each number, and one line of JSON for each."""

import argparse
import json
import sys
import warnings

import numpy as np
from mpi4py import MPI

import nmom_fem as nm


def run(description, count, check, summarise):
    """`check(number, random)` returns a dictionary, whose `fault` is None if all is well."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--cases", default=f"0:{count}", metavar="START:STOP[:STEP]")
    numbers = range(*map(int, parser.parse_args().cases.split(":")))
    warnings.simplefilter("ignore", nm.NotConvergedWarning)
    rows = []
    for number in numbers:
        try:
            row = check(number, np.random.default_rng(number))
        except nm.InputError as refusal:
            row = {"fault": f"refused: {refusal}"}
        rows.append({"case": number, "ranks": MPI.COMM_WORLD.size, **row})
        say(rows[-1])
    faults = [row["case"] for row in rows if row["fault"]]
    say({"cases": len(rows), "faults": faults, **summarise(rows)})
    sys.exit(bool(faults))


def say(row):
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(row, ensure_ascii=False, default=float), flush=True)


def log_uniform(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))
