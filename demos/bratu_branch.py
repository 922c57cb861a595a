"""The fold of Bratu's problem on the unit disk, at λ = 2.

    -Δu = λ exp(u) for |x| < 1,  u = 0 on the circle

Run it as `mpirun -n 2 python demos/bratu_branch.py`.
"""

from common import arguments, report_events

import nmom_fem as nm

options = arguments(__doc__, cells=32)
mesh = nm.domains.disk(options.cells)


def problem_at(value: float) -> nm.Problem:
    return nm.general(mesh, potential="lambda*exp(u)", constants={"lambda": value})


# It starts on the stable solution, turns at the fold, and comes back on the unstable one.
diagram = nm.branch(
    problem_at,
    (0.1, 4),
    parameter="lambda",
    stable=True,
    max_value=5,
    accuracy=1e-6,
    out=options.out,
    force=True,
)
report_events(diagram)
