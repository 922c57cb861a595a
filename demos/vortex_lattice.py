"""A rotating condensate in a harmonic trap.

    the least of ∫ ½|∇u|² + ½r²|u|² + 250 |u|⁴ - 0.7 ū L_z u,  with ∫|u|² = 1

Run it as `mpirun -n 2 python demos/vortex_lattice.py`.
"""

from common import arguments, report, say

import nmom_fem as nm

options = arguments(__doc__, cells=40)

# Several lattices are minima, with energies that are nearly the same.
# The search imprints each, and keeps them until the error estimates tell them apart.
problem = nm.gpe(nm.domains.plane(options.cells), interaction=500, rotation=0.7, degree=4)
result = nm.solve(problem, out=options.out, force=True)
report("lattice", result)
say(f"  {len(result.vortices)} vortices, angular momentum {result.angular_momentum:.4f}")
say(f"  solution.png in {options.out} shows the density and the phase")
