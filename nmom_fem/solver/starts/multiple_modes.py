"""Linear modes as starts. Within a multiple one, each symmetry class may have its own solution."""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from nmom_fem.analysis.assumptions import find_landscape
from nmom_fem.levels.eigen import Pencil, lowest_eigenpairs
from nmom_fem.levels.level import Level
from nmom_fem.mesh.domains.shapes import MIRROR_AXIS
from nmom_fem.mesh.measures import bounds, diameter
from nmom_fem.runtime.parallel import Array, Linear, dots, total


def find_lowest_modes(level: Level, mass: Linear, count: int) -> tuple[Array, list[Array]]:
    """Find the metric's lowest eigenfunctions against a mass, and their values up to a factor."""
    metric, x = level.riesz.inner, find_landscape(level)
    stiff, heavy = dots(level.comm, (x, metric(x)), (x, mass(x)))
    pencil = Pencil.of(level, lambda w: metric(w) - stiff / heavy * count * mass(w))
    pairs = lowest_eigenpairs(pencil, min(count, level.free_dofs), lambda _: 1e-4, spare=4)
    return 1 / np.maximum(1 - np.array(pairs.values), 1e-12), pairs.vectors


def align_modes(level: Level, group: Array) -> Array:
    """Choose a basis that depends neither on the eigensolver nor on the ranks.

    Its first member has the mirror symmetry of a built-in mesh.
    """
    mesh, (points, labels) = level.problem.mesh, level.assembler.nodes
    arms = (points - np.add(*bounds(mesh)) / 2) / diameter(mesh)
    slants = np.random.default_rng(0).normal(size=(len(group), 3))
    slants[0] = MIRROR_AXIS[2 if mesh.curving and mesh.geometry.dim == 2 else 3]
    probes = [level.functional.l2.mass(np.exp(6 * arms @ slant) / (1 + labels)) for slant in slants]
    axes, triangle = np.linalg.qr(total(level.comm, group @ np.array(probes).T))
    return (axes * np.where(np.diag(triangle) < 0, -1, 1)).T @ group


def combine_modes(level: Level, group: Array, rotations: int) -> Iterator[Array]:
    """Yield directions in a group of modes, up to sign and to so many independent rotations."""
    if len(group) == 1 or (rotations and len(group) <= (3 if rotations == 3 else 2)):
        yield group[0]
        return
    for first, second in combinations(group[:5], 2) if rotations < 3 else []:
        angles = np.linspace(0, math.pi, 8 if len(group) < 3 else 4, endpoint=False)
        yield from (math.cos(angle) * first + math.sin(angle) * second for angle in angles)
    # The most peaked combinations, which are also the most symmetric.
    for weights in (
        np.random.default_rng(1).normal(size=(len(group), len(group))) if len(group) > 2 else []
    ):
        yield weights @ group / np.linalg.norm(weights)
        for _ in range(30):
            weights = total(level.comm, group @ level.functional.l2.mass((weights @ group) ** 3))
            weights /= np.linalg.norm(weights)
        yield weights @ group
