"""Nonlocal terms: Choquard's soliton, and the fold of Kirchhoff's equation.

    -Δu + u = φu with -Δφ = u² in space,  and  -(1 + B ∫u′²) u″ = u² on the interval

Run it as `mpirun -n 2 python demos/nonlocal_terms.py`.
"""

from common import arguments, report, report_events, say

import nmom_fem as nm

options = arguments(__doc__, cells=128)

# Among radial functions; the Morse index and the nullity still count every direction.
choquard = nm.general(nm.domains.space(options.cells, radial=3), "0", a=1, coulomb=-1)
result = nm.solve(choquard, accuracy=1e-8, out=options.out / "choquard", force=True)
report("Choquard", result)
say(f"  nullity {result.nullity}; solution.xdmf in {options.out / 'choquard'} has u and phi")

# Kirchhoff's term outgrows u², so the saddle meets a minimum, and beyond that only 0 is left.
interval = nm.domains.interval(options.cells)
diagram = nm.branch(
    lambda b: nm.henon(interval, p=2, kirchhoff=b),
    (0.004, 0.02),
    parameter="kirchhoff",
    out=options.out / "kirchhoff",
    force=True,
)
report_events(diagram)
