"""Nucleation: the barrier between a metastable phase and the stable one.

    E = ∫ ½|∇u|² + 25 (1 - u²)² - 20 u  on the square, with free walls

Run it as `mpirun -n 2 python demos/nucleation.py`.
"""

from common import arguments, report, say

import nmom_fem as nm

options = arguments(__doc__, cells=24)

# The phase near u = -1 is a minimum, and that near u = 1 a lower one. A droplet of the second
# costs least in a corner, where only a quarter of its edge lies within the square.
mesh = nm.domains.square(options.cells)
problem = nm.general(mesh, potential="20*u - 25*(1 - u^2)^2", degree=3, dirichlet="none")
result = nm.barrier(problem, between=(-1, 1), accuracy=1e-6, out=options.out, force=True)
report("critical nucleus", result)
say(f"  barrier {result.barrier:.7f}, at ({result.peak[0]:.2f}, {result.peak[1]:.2f})")
say(f"  path.png in {options.out} shows the path, and path.xdmf plays it in ParaView")
