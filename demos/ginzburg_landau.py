"""A thin superconducting disk in a uniform magnetic field B.

    the least of ∫ ½|(∇ - iA)u|² - 40 (|u|²/2 - |u|⁴/4),  with A = B (-y, x)/2 and a free wall

Run it as `mpirun -n 2 python demos/ginzburg_landau.py`.
"""

from common import arguments, report, say

import nmom_fem as nm

options = arguments(__doc__, cells=20)
superconductor = {
    "potential": "40*(u^2/2 - u^4/4)",
    "vector_potential": ["-B*y/2", "B*x/2"],
    "constants": {"B": 16},
    "dirichlet": "none",
}

problem = nm.general(nm.domains.disk(options.cells), **superconductor, degree=3)
result = nm.solve(problem, stable=True, out=options.out / "lowest", force=True)
report("lowest", result)
charge = sum(vortex["charge"] for vortex in result.vortices)
say(f"  {len(result.vortices)} vortices, of total charge {charge}")

# One giant vortex of that charge is a solution too. Its Morse index shows that it would split.
problem = nm.general(nm.domains.ball(radial=2), **superconductor, winding=charge)
report("giant", nm.solve(problem, stable=True, out=options.out / "giant", force=True))
