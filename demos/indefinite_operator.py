"""A frequency above the first eigenvalue.

    -u″ + a u = u³ on (-1, 1),  u = 0 at the ends,  with a < -π²/4

Run it as `mpirun -n 2 python demos/indefinite_operator.py`.
"""

from common import arguments, report, say

import nmom_fem as nm

options = arguments(__doc__, cells=256)
mesh = nm.domains.interval(options.cells)

# The energy falls from 0 along each negative mode, so it is maximised over those too. The ground
# state then changes sign, and its Morse index is one more than their number.
for a in (-5, -30):
    result = nm.solve(nm.power(mesh, p=3, a=a), out=options.out / f"a_{a}", force=True)
    report(f"a = {a}", result)
    say(f"  {result.negative_modes} negative mode(s)")
