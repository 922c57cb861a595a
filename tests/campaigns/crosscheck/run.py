"""Poses random problems in random units to the command line, and judges its answers.

Prints each fault with its command, then the counts. A case depends on its number alone.
It fails on a silent wrong answer, a crash or a time-out, or if under 99% are right.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import json
import shlex
import subprocess
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from cases import GROUPS, draw, family_of

NAMES = [family.__name__ for group in GROUPS.values() for family in group]
SECONDS = 60  # for a problem in one variable


def verdict_on(case, ranks):
    command = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    command += [sys.executable, "-m", "nmom_fem", *map(str, case.arguments), "--json", "--quiet"]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=SECONDS)
    except subprocess.TimeoutExpired:
        return "too slow", f"no answer in {SECONDS} s"
    said = (done.stderr.strip().splitlines() or [""])[-1][:200]
    if done.returncode not in (0, 2, 3) or "Traceback" in done.stderr:
        return "crashed", said
    if case.judge is None:
        return ("right", "") if done.returncode else ("silently wrong", "there is no such solution")
    if done.returncode:
        return "refused" if done.returncode == 2 else "gave up", said
    answer = json.loads(done.stdout)
    if not (fault := case.judge(answer)):
        return "right", ""
    parts = [answer, *answer.get("results", [])]
    if warnings := [warning for part in parts for warning in part.get("warnings", [])]:
        return "wrong, with a warning", f"{fault}; {warnings[0][:120]}"
    return "silently wrong", fault


def try_case(number, ranks=1):
    family, case = draw(number)
    verdict, why = verdict_on(case, ranks)
    if verdict != "right":
        command = shlex.join(map(str, case.arguments))
        print(f"{number} {family}: {verdict}: {why}\n    nmom-fem {command}", flush=True)
    return family, verdict


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", metavar="START:STOP", help="the families take turns among them")
    parser.add_argument("families", nargs="*", choices=NAMES, help="by default all")
    parser.add_argument("--ranks", type=int, default=1, help="of each run")
    options = parser.parse_args()
    wanted = options.families or NAMES
    numbers = range(*map(int, options.cases.split(":")))
    chosen = [number for number in numbers if family_of(number).__name__ in wanted]
    with ProcessPoolExecutor(max(os.cpu_count() // options.ranks, 1)) as pool:
        outcomes = list(pool.map(partial(try_case, ranks=options.ranks), chosen))
    for name in wanted:
        print(f"{name:8}", dict(Counter(verdict for family, verdict in outcomes if family == name)))
    counts = Counter(verdict for _, verdict in outcomes)
    print(f"{counts['right']} of {len(outcomes)} right; {counts['silently wrong']} silently wrong")
    is_grave = any(counts[verdict] for verdict in ("silently wrong", "crashed", "too slow"))
    return is_grave or counts["right"] < 0.99 * len(outcomes)


if __name__ == "__main__":
    sys.exit(main())
