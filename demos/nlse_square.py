"""Ground states of the nonlinear Schrödinger equation in a harmonic trap.

    -Δu + (ω|x|² + λ) u = u³ in (-1, 1)²,  u = 0 on the boundary

Run it as `mpirun -n 2 python demos/nlse_square.py`.
"""

from common import arguments, report, say

import nmom_fem as nm

options = arguments(__doc__, cells=64)

# The mesh is shared among the ranks, and every call below is collective.
mesh = nm.domains.square(options.cells)

# A negative λ is allowed while -Δ + ω|x|² + λ stays positive. As λ grows, the state turns from
# the shape of that operator's first eigenfunction into a soliton of width 1/√λ.
for shift in (-4, 10):
    result = nm.solve(nm.nlse(mesh, omega=4, lambda_=shift))
    report(f"λ = {shift}", result)
    say(f"  height {result.max_value:.5f}, after {result.iterations} iterations on this mesh")

    # The folder gets result.json, pictures, and solution.xdmf for ParaView.
    result.write(options.out / f"lambda_{shift}", force=True)
