"""What the Taylor tests share."""

import inspect

import numpy as np

from nmom_fem.runtime.parallel import dot

LENGTHS = 0.004 / 2.0 ** np.arange(4)


def smooth(owner, seed):
    """A positive state of a level or a functional, the same however the mesh is shared."""
    points, components = owner.assembler.nodes
    phases = points @ np.random.default_rng(seed).normal(size=(3, 4)) + components[:, None]
    waves = np.cos(phases + np.arange(4))
    return owner.assembler.constrained(np.prod(1 - points**2, axis=1) * np.exp(waves.sum(axis=1)))


def norm(manifold, x):
    return dot(manifold.comm, x, manifold.riesz.inner(x)) ** 0.5


def order(errors):
    """The power of `LENGTHS` with which the errors fall."""
    return np.polyfit(np.log(LENGTHS), np.log(np.abs(errors)), 1)[0]


def concrete_subclasses(base):
    """The names of those in the package."""
    names = set()
    for each in base.__subclasses__():
        is_ours = each.__module__.startswith("nmom_fem.") and not inspect.isabstract(each)
        names |= concrete_subclasses(each) | ({each.__name__} if is_ours else set())
    return names
