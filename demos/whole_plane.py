"""The Townes soliton.

    -Δu + u = u³ in the whole plane

Run it as `mpirun -n 2 python demos/whole_plane.py`.
"""

from common import arguments, report, say

import nmom_fem as nm

options = arguments(__doc__, cells=32)

# The solver chooses a box, grades it, and counts its walls in the error estimate.
problem = nm.power(nm.domains.plane(options.cells), p=3, a=1)
result = nm.solve(problem, accuracy=1e-6, out=options.out, force=True)
report("soliton", result)

# Its mass is the least at which a beam can collapse. The two null directions are translations.
say(f"  mass {result.mass:.5f}, nullity {result.nullity}, box ±{result.problem['box'][0]:.1f}")
