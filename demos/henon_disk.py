"""Symmetry breaking in the Hénon equation on the unit disk.

    -Δu = |x|^l u³ for |x| < 1,  u = 0 on the circle

Run it as `mpirun -n 2 python demos/henon_disk.py`.
"""

from common import arguments, report, say

import nmom_fem as nm

options = arguments(__doc__, cells=48)

# The cells along the wall are curved, so the circle costs no order of accuracy.
mesh = nm.domains.disk(options.cells)

# The ground state is radial up to l = 0.6005. Beyond that its peak leaves the centre, and each
# rotation of it is a ground state too: the Hessian has a null direction, which `nullity` counts.
for l in (0.5, 1):
    result = nm.solve(nm.henon(mesh, p=3, l=l), out=options.out / f"l_{l}", force=True)
    report(f"l = {l}", result)
    say(f"  asymmetry {result.asymmetry:.4f}, nullity {result.nullity}")
