"""The Lane-Emden equation in an ellipsoid with a cavity, on curved tetrahedra from Gmsh.

    -Δu = u³ in the solid,  u = 0 on its outer wall and on the wall of the cavity

Run it as `mpirun -n 2 python demos/unstructured_3d.py`.
"""

from common import MESHES, arguments, report, say

import nmom_fem as nm

options = arguments(__doc__)

# Gmsh meshes the script, and its physical groups become named boundaries.
mesh = nm.read_mesh(MESHES / "ellipsoid_with_cavity.geo")
say(f"boundaries: {', '.join(mesh.boundaries)}")

# A boundary left out of `dirichlet` would get the natural condition ∂u/∂n = 0.
problem = nm.henon(mesh, p=3, l=0, dirichlet=["outer", "cavity"])

# No initial guess is needed: the search finds the roomiest part of the solid, opposite the cavity.
result = nm.solve(problem, out=options.out, force=True)
report("ellipsoid", result)
place = ", ".join(f"{x:.3f}" for x in result.peak)
say(f"  height {result.max_value:.4f} at ({place}), in a volume of {result.measure:.5f}")
