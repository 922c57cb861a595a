"""A condensate in a round trap in space, by the normalised gradient flow on a periodic grid.

The Laplacian is implicit, and the rest explicit with the usual stabilising shift. The chemical
potential stands in the flow, so that its fixed point does not depend on the time step.
"""

import argparse
import json

import numpy as np
from scipy import fft

HALF_WIDTH, TIME_STEP, TOLERANCE, MOST_STEPS = 7.0, 1.0, 1e-6, 10_000

parser = argparse.ArgumentParser()
parser.add_argument("--interaction", type=float, required=True)
parser.add_argument("--points", type=int, required=True, help="along each axis")
options = parser.parse_args()

line, width = np.linspace(-HALF_WIDTH, HALF_WIDTH, options.points, endpoint=False, retstep=True)
waves = 2 * np.pi * fft.fftfreq(options.points, width)
trap = sum(x**2 for x in np.ix_(line, line, line)) / 2
kinetic = sum(k**2 for k in np.ix_(waves, waves, waves[: options.points // 2 + 1])) / 2

u = np.exp(-trap / 3)
for steps in range(MOST_STEPS):  # noqa: B007
    u /= np.sqrt(np.vdot(u, u) * width**3)
    potential = trap + options.interaction * u * u
    image = fft.irfftn(kinetic * fft.rfftn(u), u.shape) + potential * u
    chemical_potential = np.vdot(u, image) * width**3
    residual = image - chemical_potential * u
    if np.vdot(residual, residual) * width**3 < TOLERANCE**2:
        break
    shift = (potential.max() + potential.min()) / 2
    u -= fft.irfftn(fft.rfftn(residual) / (1 / TIME_STEP + shift + kinetic), u.shape)
else:
    raise SystemExit("the flow did not converge")
energy = chemical_potential - options.interaction / 2 * np.vdot(u * u, u * u) * width**3
print(json.dumps({"dofs": u.size, "energy": energy, "iterations": steps}))
