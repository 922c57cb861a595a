"""The methods side by side, where the Hessian is nearly singular."""

from cases import START, nmom
from report import Report
from timing import in_turns

_METHODS = ("lbfgs", "cg", "newton")
_CASES = {
    "square, l = 2": ["--l", 2, "--domain", "square"],
    "square, l = 0.595, just past the bifurcation": ["--l", 0.595, "--domain", "square"],
    "disk, l = 1, in the rotation valley": ["--l", 1, "--domain", "disk", "--cells", 40],
}


def methods(report: Report) -> None:
    rows = []
    for name, case in _CASES.items():
        solve = ["solve", "henon", "--p", 3, *case, "--initial", START, "--tol", 1e-10]
        commands = {method: nmom(*solve, "--no-verify", "--method", method) for method in _METHODS}
        row = {"case, p = 3": name}
        for method, timing in in_turns(commands, report.rounds).items():
            steps, seconds = timing.record["iterations"], timing.record["seconds"]["iteration"]
            row[f"`{method}`"] = f"{steps} steps, {seconds:.2f} s"
        rows.append(row)
    report.table("methods", rows)
