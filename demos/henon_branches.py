"""The paper's symmetry breaking as a bifurcation diagram.

    -Δu = |x|^l u³ for |x| < 1,  u = 0 on the circle

Run it as `mpirun -n 2 python demos/henon_branches.py`.
"""

from common import arguments, report_events

import nmom_fem as nm

options = arguments(__doc__, cells=40)
mesh = nm.domains.disk(options.cells)

# At l = 0.6005 the radial solution sheds a circle of lopsided ones, which counts as one branch.
# At l = 3.2010 it sheds solutions with two peaks.
diagram = nm.branch(
    lambda l: nm.henon(mesh, p=3, l=l),
    (0, 4),
    parameter="l",
    accuracy=1e-6,
    out=options.out,
    force=True,
)
report_events(diagram)
