"""Petviashvili's iteration with Anderson acceleration, in NGSolve, with its sparse Cholesky."""

import argparse
import json

import ngsolve as ng
import numpy as np
from ngsolve.meshes import MakeStructured2DMesh

DEPTH, TOLERANCE = 5, 1e-6

parser = argparse.ArgumentParser()
parser.add_argument("--domain", choices=("square",))
parser.add_argument("--cells", type=int)
cells = parser.parse_args().cells

mesh = MakeStructured2DMesh(
    quads=False,
    nx=cells,
    ny=cells,
    flip_triangles=True,
    mapping=lambda s, t: (2 * s - 1, 2 * t - 1),
)
space = ng.H1(mesh, order=2, dirichlet=".*")
trial, test = space.TnT()
stiffness = ng.BilinearForm(ng.grad(trial) * ng.grad(test) * ng.dx, symmetric=True).Assemble()
inverse = stiffness.mat.Inverse(space.FreeDofs(), inverse="sparsecholesky")
u, x, y = ng.GridFunction(space), ng.x, ng.y
load = ng.LinearForm(((x * x + y * y) * u * u * u).Compile() * test * ng.dx(bonus_intorder=2))
u.Set((1 - x * x) * (1 - y * y) * (2 * (x - 0.5) ** 2 + (y + 0.5) ** 2), dual=True)
values, psi, image = u.vec.FV().NumPy(), u.vec.CreateVector(), u.vec.CreateVector()

images, changes, last_energy = [], [], np.inf
for steps in range(500):  # noqa: B007
    load.Assemble()
    image.data = stiffness.mat * u.vec
    psi.data = inverse * load.vec
    square, quartic = ng.InnerProduct(image, u.vec), ng.InnerProduct(load.vec, u.vec)
    ratio, energy = square / quartic, square**2 / quartic / 4
    mapped = ratio**1.5 * psi.FV().NumPy()
    gradient = ratio**0.5 * values - mapped
    residual = ratio**0.5 * image.FV().NumPy() - ratio**1.5 * load.vec.FV().NumPy()
    if abs(gradient @ residual) < TOLERANCE**2:
        break
    # Anderson's mixing is drawn to any fixed point; plain steps lead down to the ground state.
    if energy > last_energy * (1 + 1e-10):
        values[:], images, changes, last_energy = images[-1], [], [], np.inf
        continue
    images, changes = [*images[-DEPTH:], mapped], [*changes[-DEPTH:], mapped - values]
    values[:], last_energy = mapped, energy
    if len(images) > 1:
        differences = np.diff(changes, axis=0)
        weights = np.linalg.lstsq(differences @ differences.T, differences @ changes[-1])[0]
        values -= weights @ np.diff(images, axis=0)
print(json.dumps({"dofs": space.ndof, "energy": energy, "iterations": steps}))
