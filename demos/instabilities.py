"""Growth rates: a soliton that loses its stability, and a doubly charged vortex that splits.

    i u_t = -u″ + u - |u|^(p-1) u  on the line,  and  i u_t = -½Δu + ½r²u + 20|u|²u - W L_z u

Run it as `mpirun -n 2 python demos/instabilities.py`.
"""

from common import arguments, report, say

import nmom_fem as nm

options = arguments(__doc__, cells=40)

# The Morse index is 1 at every p, but only above p = 5 does a perturbation grow.
line = nm.domains.line()
points = nm.sweep(
    lambda p: nm.power(line, p, a=1),
    [4, 4.5, 4.9, 5, 5.1, 5.5, 6, 7],
    parameter="p",
    dynamics="schrodinger",
    out=options.out / "soliton",
    force=True,
)
for point in points:
    say(f"p = {point.value:g}: growth rate {point.result.dynamics['growth_rate']:.6f}")

# This vortex is a saddle, which a verified run would leave. Its symmetry keeps the descent on it.
condensate = nm.gpe(nm.domains.plane(options.cells), interaction=20, rotation=0.5)
start = ["(x^2 - y^2) * exp(-r^2/2)", "2*x*y * exp(-r^2/2)"]
vortex = nm.solve(
    condensate,
    initial=start,
    verify=False,
    dynamics="schrodinger",
    out=options.out / "vortex",
    force=True,
)
report("doubly charged vortex", vortex)
for mode in vortex.dynamics["modes"]:
    say(f"  growth {mode['growth']:.5f}, frequency {mode['frequency']:.5f}")
say(f"  spectrum.png and modes.xdmf in {options.out / 'vortex'} show the modes")
