"""The two solutions of Bratu's problem on the unit disk.

    -Δu = exp(u) for |x| < 1,  u = 0 on the circle

Run it as `mpirun -n 2 python demos/two_solutions.py`.
"""

from common import arguments, report, say

import nmom_fem as nm

options = arguments(__doc__, cells=24)
problem = nm.general(nm.domains.disk(options.cells), potential="exp(u)")

# u = 0 is no solution here. Going down from it leads to the stable one, u₀, and the saddle is the
# lowest summit of the rays from u₀. A source, a boundary value or a sublinear term works alike.
for name, is_stable in {"stable": True, "saddle": False}.items():
    out = options.out / name
    result = nm.solve(problem, stable=is_stable, accuracy=1e-6, out=out, force=True)
    report(name, result)
    say(f"  height {result.max_value:.6f}")
