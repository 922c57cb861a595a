"""States to try a manifold on."""

import numpy as np

from nmom_fem.problem.spaces import nodes
from nmom_fem.runtime.parallel import dot


def smooth(manifold, seed):
    """A positive function that is the same however the mesh is shared."""
    level = manifold.level
    points, components = nodes(level.problem.space)
    phases = points @ np.random.default_rng(seed).normal(size=(3, 4)) + components[:, None]
    waves = np.cos(phases + np.arange(4))
    return level.assembler.constrained(np.prod(1 - points**2, axis=1) * np.exp(waves.sum(axis=1)))


def norm(manifold, x):
    return dot(manifold.comm, x, manifold.riesz.inner(x)) ** 0.5
