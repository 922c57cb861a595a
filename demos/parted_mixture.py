"""Two condensates that repel each other more than themselves, in a round trap.

    the least of Σ ∫ ½|∇u_j|² + ½r²|u_j|² + ½ Σ B_jk |u_j|²|u_k|²,  with ∫|u_j|² = ½

Run it as `mpirun -n 2 python demos/parted_mixture.py`.
"""

from common import arguments, report, say

import nmom_fem as nm

options = arguments(__doc__, cells=48)
masses, interactions = [0.5, 0.5], [[200, 300], [300, 190]]

# Among radial functions one component must surround the other. The Morse index counts the
# angular modes too, and shows that this is no minimum.
radii = nm.domains.space(radial=2)
shells = nm.solve(nm.mixture(radii, masses, interactions), out=options.out / "shells", force=True)
report("shells", shells)

problem = nm.mixture(nm.domains.plane(options.cells), masses, interactions)
result = nm.solve(problem, out=options.out / "side_by_side", force=True)
report("side by side", result)
say(f"  nullity {result.nullity}: two phases, and the direction of the interface")
