"""Radial solutions in five dimensions, and at the critical power.

    -Δu + u = u² in ℝ⁵;  -Δu + a u = u⁵ in the unit ball of ℝ³

Run it as `mpirun -n 2 python demos/any_dimension.py`.
"""

from common import arguments, report, say

import nmom_fem as nm

options = arguments(__doc__, cells=128)

soliton = nm.power(nm.domains.space(options.cells, radial=5), p=2, a=1)
report("ℝ⁵", nm.solve(soliton, accuracy=1e-8, out=options.out / "space_5", force=True))

# Brezis and Nirenberg showed that a positive solution needs -π² < a < -π²/4.
ball = nm.domains.ball(options.cells, radial=3)
result = nm.solve(nm.power(ball, 5, a=-5), accuracy=1e-8, out=options.out / "critical", force=True)
report("a = -5", result)
try:
    nm.solve(nm.power(ball, 5, a=-2))
except nm.InputError as refusal:
    say(f"a = -2: {refusal}")
