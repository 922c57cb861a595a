"""`nmom-fem doctor`: check the installation, and say how to mend it."""

from collections.abc import Callable
from typing import Literal, NamedTuple

from nmom_fem.errors import SetupError
from nmom_fem.runtime.installation import probes
from nmom_fem.runtime.job.launcher import launcher_rank


class CheckResult(NamedTuple):
    verdict: Literal["ok", "FAIL", "skip"]
    detail: str


# Each check, with the earlier ones that must have passed before it can run.
_CHECKS: dict[str, tuple[Callable[[], str], tuple[str, ...]]] = {
    "C compiler": (probes.compiler, ()),
    "Python headers": (probes.headers, ()),
    "MPI": (probes.mpi, ()),
    "mpirun": (probes.launcher, ("MPI",)),
    "DOLFINx": (probes.dolfinx, ("MPI",)),
    "Gmsh": (probes.gmsh, ()),
    "form cache": (probes.form_cache, ("C compiler", "Python headers", "DOLFINx")),
}


def run_doctor() -> int:
    """Print the report once, however many processes run, and return the exit status."""
    results: dict[str, CheckResult] = {}
    for name, (check, needs) in _CHECKS.items():
        results[name] = _run_check(check, [need for need in needs if results[need].verdict != "ok"])
    if results["MPI"].verdict == "ok":
        results = _worst_of_all_ranks(results)
    if launcher_rank() != 0:
        # A launcher that sees a process fail kills the first one, maybe before it has printed.
        return 0
    for name, (verdict, detail) in results.items():
        print(f"{verdict:<5} {name:<15} {detail}")
    healthy = all(result.verdict == "ok" for result in results.values())
    print("Ready to solve." if healthy else "Mend the lines marked FAIL, then run this again.")
    return 0 if healthy else 1


def _run_check(check: Callable[[], str], unmet: list[str]) -> CheckResult:
    if unmet:
        return CheckResult("skip", f"needs {', '.join(unmet)}")
    try:
        return CheckResult("ok", check())
    except SetupError as error:
        return CheckResult("FAIL", str(error))


def _worst_of_all_ranks(results: dict[str, CheckResult]) -> dict[str, CheckResult]:
    """Merge the failures of all ranks, since other nodes may lack what the first one has."""
    from mpi4py import MPI

    worst = dict(results)
    for rank, theirs in enumerate(MPI.COMM_WORLD.allgather(results)):
        for name, (verdict, detail) in theirs.items():
            if verdict == "FAIL" and worst[name].verdict != "FAIL":
                worst[name] = CheckResult("FAIL", f"On rank {rank}: {detail}")
    return worst
