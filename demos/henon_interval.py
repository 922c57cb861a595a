"""Symmetry breaking in the Hénon equation on an interval.

    -u″ = |x|^l u³ in (-1, 1),  u(±1) = 0

Run it as `mpirun -n 2 python demos/henon_interval.py`.
"""

from common import arguments, report, say

import nmom_fem as nm

options = arguments(__doc__, cells=200)
mesh = nm.domains.interval(options.cells)

# The weight rewards a peak near an end. Beyond l = 1.217 that wins, and the ground state is no
# longer even, although the equation is.
for l in (1, 2):
    result = nm.solve(nm.henon(mesh, p=3, l=l), out=options.out / f"l_{l}", force=True)
    report(f"l = {l}", result)
    say(f"  peak at x = {result.peak[0]:.4f}, asymmetry {result.asymmetry:.4f}")

# An even solution still exists, and an even start leads to it. `verify=False` skips the Morse
# index, which would show it to be a higher saddle and send the solver on to the ground state.
problem = nm.henon(mesh, p=3, l=2)
even = nm.solve(problem, initial="1 - x^2", verify=False, out=options.out / "even", force=True)
say(f"l = 2, even: energy {even.energy:.8g}")
